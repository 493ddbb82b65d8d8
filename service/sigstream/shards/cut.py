"""Brings the sessions of all replicas, old and new, to one point in the broker's traffic.

Every replica subscribes to all inputs, so all sessions hold the same messages in the same order,
and differ only in how far they have been read. A marker is published to them. Each is then read up
to the marker as its replica would have done under the old N: its own streams' messages go into its
journal, and the rest are passed over. What follows the marker stays queued, for the new N.

Nothing here changes who owns a stream, so it may be interrupted and begun again with a new marker.
"""

import asyncio
import sys
from collections.abc import Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass

from sigstream.config.keys import Config
from sigstream.config.mqtt import MqttSettings
from sigstream.delivery.driver import Driver
from sigstream.delivery.store import Store
from sigstream.errors import UserError
from sigstream.monitoring.metrics import Metrics
from sigstream.mqtt.client import connected
from sigstream.mqtt.listener import Message
from sigstream.mqtt.negotiation import taken_over
from sigstream.mqtt.topics import status_topic
from sigstream.mqtt.wire.errors import LinkError
from sigstream.shards.claim import filters_for
from sigstream.shards.shard import Shard
from sigstream.streams.route import build_routes

# A marker is empty, so no pipeline takes it for input, and lies where subscribers expect no output.
MARKERS = status_topic("_reshard/+")


@dataclass(frozen=True)
class Replica:
    """`shard` is under the old N, so that of a replica which is joining owns nothing."""

    store: Store
    shard: Shard
    client_id: str


async def cut(
    config: Config, mqtt: MqttSettings, replicas: Sequence[Replica], token: str, timeout_s: float
) -> int:
    """Returns how many queued messages went into journals. Raises `UserError`."""
    marker = MARKERS.replace("+", token)
    readers = [_Reader(config, mqtt, replica, marker) for replica in replicas]
    try:
        async with (
            AsyncExitStack() as links,
            asyncio.timeout(timeout_s),
            asyncio.TaskGroup() as group,
        ):
            writers = [group.create_task(reader.driver.run()) for reader in readers]
            for reader in readers:
                links.push_async_callback(reader.driver.link.hang_up)
                await reader.subscribe()
            async with connected(mqtt) as client:
                await client.publish(marker, b"", qos=1)
            for reader in readers:
                await reader.finish()
            for writer in writers:
                writer.cancel()
    except TimeoutError:
        troubles = [cause for reader in readers if (cause := reader.driver.delivery.unwritable)]
        late = f"the marker didn't come within {timeout_s:g} s, so either much is queued or the"
        cause = troubles[0] if troubles else f"{late} broker doesn't let us use {MARKERS}"
        raise UserError(f"{cause}. Nothing is lost or moved; run this again") from None
    except ExceptionGroup as failures:
        error: Exception = failures
        while isinstance(error, ExceptionGroup):
            error = error.exceptions[0]
        if isinstance(error, LinkError):
            rival = "another client has a replica's id; stop every replica"
            cause = rival if taken_over(error) else str(error)
            raise UserError(f"{cause}. Nothing is lost or moved; run this again") from None
        raise error from None
    return sum(len(reader.driver.delivery.journal) for reader in readers)


async def end_session(mqtt: MqttSettings, client_id: str) -> None:
    """Connect cleanly, which makes the broker forget the session, and clear its status."""
    async with connected(mqtt, client_id) as client:
        await client.publish(status_topic(client_id), b"", qos=1, retain=True)


class _Reader:
    """A replica's intake and journal, with nothing behind them to process the messages."""

    def __init__(self, config: Config, mqtt: MqttSettings, replica: Replica, marker: str) -> None:
        # These limits wait for processing to make room. Entries don't stay in memory here.
        unlimited = dict.fromkeys(("backlog_bytes", "streams"), sys.maxsize)
        config = config.model_copy(update={"limits": config.limits.model_copy(update=unlimited)})
        metrics, store = Metrics(), replica.store
        routes = build_routes(config, metrics.meter)
        self.driver = Driver(
            config, routes, store, metrics, replica.shard, (mqtt, replica.client_id)
        )
        self.driver.on_received = self._up_to_marker
        self.driver.delivery.start_journal_only()
        filters = filters_for(routes.values(), store)
        self._known = sorted({*filters.known, *filters.required, *filters.optional, MARKERS})
        self._filters = filters._replace(required=[*filters.required, MARKERS])
        self._marker = marker
        self._reached = False

    async def subscribe(self) -> None:
        await self.driver.note(filters=self._known)
        await self.driver.link.open(self._filters)

    async def finish(self) -> None:
        """Wait until all up to the marker is on disk, and the broker knows."""
        async with asyncio.TaskGroup() as group:
            watching = group.create_task(self.driver.link.ended())
            await self.driver.until(lambda: self._reached)
            await self.driver.note()
            watching.cancel()
        # The answer comes after the acknowledgements have been read.
        await self.driver.link.unsubscribe(MARKERS)

    def _up_to_marker(self, messages: list[Message]) -> list[Message]:
        if self._reached:
            return []
        for count, message in enumerate(messages, 1):
            if message.topic == self._marker and not message.payload:
                self._reached = True
                return messages[:count]
        return messages
