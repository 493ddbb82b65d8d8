"""Publishes messages as a device would: in order, and on time."""

import asyncio
import json
import threading
import time
from collections import deque
from collections.abc import AsyncIterator, Iterator
from contextlib import suppress
from typing import Self, TypeVar

import aiomqtt
import msgpack

from sigstream.files.record import Record
from sigstream.mqtt.client import MOST_IN_FLIGHT

Item = TypeVar("Item")

_MOST_READ_AHEAD = 32
_LONGEST_CATCH_UP_S = 1.0


def payload_of(record: Record) -> bytes:
    """MessagePack for audio, and JSON for the rest."""
    if isinstance(record.content, bytes):
        return record.content
    if record.seconds:
        return bytes(msgpack.packb(record.content))
    return json.dumps(record.content, ensure_ascii=False, separators=(",", ":")).encode()


class Device:
    """A context for publishing to one topic. It ends when the broker has acknowledged everything.

    Until then acknowledgements are awaited in the background, so that distance doesn't slow it.
    """

    def __init__(self, client: aiomqtt.Client, topic: str) -> None:
        self._client, self._topic = client, topic
        self._in_flight: deque[asyncio.Task[None]] = deque()
        self._due: float | None = None
        self.sent = 0

    async def publish(self, payload: bytes, seconds: float) -> float:
        """Send once the last message's `seconds` have passed. Returns when, in monotonic time."""
        now = time.monotonic()
        due = max(self._due or now, now - _LONGEST_CATCH_UP_S)
        await asyncio.sleep(due - now)
        in_flight = self._in_flight
        while in_flight and (in_flight[0].done() or len(in_flight) == MOST_IN_FLIGHT):
            await in_flight.popleft()
        in_flight.append(asyncio.create_task(self._client.publish(self._topic, payload, qos=1)))
        self._due = due + seconds
        self.sent += 1
        return time.monotonic()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            while self._in_flight and not failure:
                await self._in_flight.popleft()
        finally:
            for task in self._in_flight:
                task.cancel()
            await asyncio.gather(*self._in_flight, return_exceptions=True)


async def read_aside(items: Iterator[Item]) -> AsyncIterator[Item]:
    """Iterate in another thread, so that waiting on a pipe doesn't stall the connection."""
    loop = asyncio.get_running_loop()
    ready: asyncio.Queue[tuple[Item] | Exception | None] = asyncio.Queue()
    room = threading.Semaphore(_MOST_READ_AHEAD)

    def hand_over(news: tuple[Item] | Exception | None) -> None:
        room.acquire()
        with suppress(RuntimeError):  # The loop has closed.
            loop.call_soon_threadsafe(ready.put_nowait, news)

    def read() -> None:
        try:
            for item in items:
                hand_over((item,))
            hand_over(None)
        except Exception as error:
            hand_over(error)

    # Unlike an executor's thread, a daemon doesn't hold up Ctrl-C.
    threading.Thread(target=read, daemon=True).start()
    while (news := await ready.get()) is not None:
        if isinstance(news, Exception):
            raise news
        room.release()
        yield news[0]
