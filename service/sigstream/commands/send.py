"""`sigstream send`: plays a file to a broker."""

import asyncio
import math
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Annotated

import typer

from sigstream.commands.options import Broker, BrokerConfig, FarFile, Recording, split_names
from sigstream.commands.terminal import counted, say
from sigstream.config.mqtt import MqttSettings
from sigstream.errors import UserError
from sigstream.files.record import Record
from sigstream.files.recording import read_recording
from sigstream.messages.refusal import BadMessage
from sigstream.mqtt.client import choose_broker, connected
from sigstream.mqtt.device import Device, payload_of, read_aside


def send(
    file: Recording,
    topic: Annotated[str, typer.Argument(metavar="TOPIC", help="Where to publish.")],
    far: FarFile = None,
    fields: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="The columns to send, or names for audio's channels."),
    ] = None,
    rate: Annotated[
        float, typer.Option(metavar="N", help="Messages a second, unless they are audio.")
    ] = 1000,
    speed: Annotated[
        float, typer.Option(metavar="X", help="Play this many times faster; 0 doesn't wait at all.")
    ] = 1,
    broker: Broker = None,
    config: BrokerConfig = None,
) -> None:
    """Play a file to a topic, as a device would.

    Audio goes in real time, as MessagePack messages of 10 ms. Rows and GPX points go as JSON.
    """
    if not topic or not topic.isprintable() or {"+", "#"} & {*topic} or len(topic.encode()) >> 16:
        raise UserError("the topic should name one device, without + or #, as in gauges/nile/flow")
    if not (0 < rate < math.inf and 0 <= speed < math.inf):
        raise UserError("--rate should be above 0, and --speed 0 or more")
    mqtt = choose_broker(broker, config)
    records = read_recording(file, split_names(fields), far=far, warn=_warn)
    payloads = _paced(records, rate, speed)
    if (first := next(payloads, None)) is None:
        raise UserError(f"{file} has nothing to send")
    count = asyncio.run(_send(mqtt, topic, chain([first], payloads)))
    say(f"sent {counted(count, 'message')} to {topic} at {mqtt.address}")


def _warn(text: str) -> None:
    say(f"warning: {text}")


def _paced(records: Iterable[Record], rate: float, speed: float) -> Iterator[tuple[bytes, float]]:
    for record in records:
        if isinstance(record.content, BadMessage):
            _warn(f"skipped line {record.line and record.line.number}: {record.content}")
        else:
            yield payload_of(record), (record.seconds or 1 / rate) / speed if speed else 0.0


async def _send(mqtt: MqttSettings, topic: str, payloads: Iterator[tuple[bytes, float]]) -> int:
    async with connected(mqtt) as client, Device(client, topic) as device:
        async for payload, seconds in read_aside(payloads):
            await device.publish(payload, seconds)
    return device.sent
