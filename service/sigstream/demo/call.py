"""Runs the demo: the broker and the service, with an intercom on one side and a listener on the
other."""

import asyncio
import signal
import socket
import time
import tomllib
from collections.abc import Iterable
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory

import aiomqtt
import msgpack

from sigstream.commands.terminal import say
from sigstream.config.file import check_config
from sigstream.config.keys import Config, HttpSettings
from sigstream.demo.scorecard import Scorecard
from sigstream.errors import UserError
from sigstream.files.record import Record
from sigstream.mqtt.client import connected, subscribe
from sigstream.mqtt.device import Device, payload_of
from sigstream.mqtt.embedded import HOST
from sigstream.mqtt.topics import output_topic
from sigstream.server import Service

INPUT = "intercoms/door/audio"
OUTPUTS = output_topic("intercom", "+", "door")
USUAL_HTTP_PORT = HttpSettings().port

_HELD_BACK_S = 0.1  # More than the canceller keeps while it waits for a block to fill.
_LONGEST_SILENCE_S = 10.0
_LAST_OUTPUTS_S = 0.2


async def hold_call(records: Iterable[Record], scorecard: Scorecard, started: float) -> None:
    """Play the records through a new service, until they end or the user interrupts."""
    with TemporaryDirectory(prefix="sigstream-demo-") as folder:
        service = Service(_config(Path(folder)))
        stop = asyncio.Event()
        serving = asyncio.create_task(service.run(stop))
        calling = asyncio.create_task(_call(service, records, scorecard, started))
        with suppress(NotImplementedError):  # On Windows, Ctrl-C ends it without a summary.
            for number in (signal.SIGINT, signal.SIGTERM):
                asyncio.get_running_loop().add_signal_handler(number, calling.cancel)
        try:
            await asyncio.wait((serving, calling), return_when=asyncio.FIRST_COMPLETED)
        finally:
            calling.cancel()
            await asyncio.wait([calling])
            stop.set()
            await serving
        if not calling.cancelled():
            calling.result()


def _config(folder: Path) -> Config:
    tables = tomllib.loads((files("sigstream.demo") / "intercom.toml").read_text("utf-8"))
    port = USUAL_HTTP_PORT
    try:
        socket.create_server((HOST, port)).close()
    except OSError:
        port = 0
    tables["http"] = {"listen": f"{HOST}:{port}"}
    return check_config(tables, folder)


async def _call(
    service: Service, records: Iterable[Record], scorecard: Scorecard, started: float
) -> None:
    await service.ready.wait()
    async with connected(service.mqtt) as listener, connected(service.mqtt) as intercom:
        await subscribe(listener, OUTPUTS)
        say(f"Ready in {time.monotonic() - started:.1f} s. Ctrl-C ends the call early.")
        say(f"  live page  {service.http_url}/")
        say(f"  messages   sigstream watch --broker {service.mqtt.address}")
        try:
            async with asyncio.TaskGroup() as group:
                listening = group.create_task(_listen(listener, scorecard))
                await _speak(intercom, records, scorecard)
                listening.cancel()
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None


async def _speak(client: aiomqtt.Client, records: Iterable[Record], scorecard: Scorecard) -> None:
    async with Device(client, INPUT) as device:
        for record in records:
            scorecard.sent(record, await device.publish(payload_of(record), record.seconds))
    last_news = time.monotonic()
    while (awaited := scorecard.seconds_awaited) > _HELD_BACK_S:
        await asyncio.sleep(0.05)
        if scorecard.seconds_awaited < awaited:
            last_news = time.monotonic()
        elif time.monotonic() - last_news > _LONGEST_SILENCE_S:
            raise UserError(f"the last {awaited:.1f} s of audio never came back from the service")
    await asyncio.sleep(_LAST_OUTPUTS_S)


async def _listen(client: aiomqtt.Client, scorecard: Scorecard) -> None:
    verdict = None
    async for delivery in client.messages:
        kind = delivery.topic.value.split("/")[2]
        message = msgpack.unpackb(delivery.payload)
        if kind == "error" and message.get("code") == "warning":
            say(f"warning: {message['reason']}")
            continue
        if kind == "error":
            raise UserError(f"the service refused the audio: {message['reason']}")
        scorecard.heard(kind, message, time.monotonic())
        if kind == "decision" and verdict != (verdict := message["decision"]):
            say(f"{message['t']:6.1f} s  near end: {verdict}")
