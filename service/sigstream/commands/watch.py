"""`sigstream watch`: prints what passes through a broker."""

import asyncio
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Annotated

import aiomqtt
import typer

from sigstream.commands.display import as_json, describe, unpack
from sigstream.commands.options import Broker, BrokerConfig
from sigstream.commands.terminal import printable, say
from sigstream.config.mqtt import MqttSettings
from sigstream.errors import UserError
from sigstream.mqtt import topics
from sigstream.mqtt.client import BrokerLost, choose_broker, connected, subscribe

_RETRY_S = 1.0


def watch(
    topic_filter: Annotated[
        str, typer.Argument(metavar="FILTER", help="The topics to show.")
    ] = f"{topics.ROOT}/#",
    json: Annotated[
        bool, typer.Option("--json", help="Print every message whole, as JSON Lines.")
    ] = False,
    count: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Stop after this many lines.")
    ] = None,
    broker: Broker = None,
    config: BrokerConfig = None,
) -> None:
    """Print the service's outputs, or any other messages, until Ctrl-C.

    Each audio topic gets one line a second, unless --json is given.
    """
    try:
        topics.check_filter(topic_filter)
    except ValueError as error:
        raise UserError(f"FILTER: {error}") from None
    asyncio.run(_watch(choose_broker(broker, config), topic_filter, json, count))


async def _watch(mqtt: MqttSettings, topic_filter: str, json: bool, count: int | None) -> None:
    printed, second = 0, 0
    heard_this_second: set[str] = set()
    async with aclosing(_messages(mqtt, topic_filter)) as messages:
        async for message in messages:
            topic = message.topic.value
            kind = _kind(topic)
            if kind == "audio" and not json:
                if second != (second := int(time.monotonic())):
                    heard_this_second.clear()
                if topic in heard_this_second:
                    continue
                heard_this_second.add(topic)
            document = unpack(message.payload)
            if json:
                print(as_json(topic, document), flush=True)
            else:
                clock = time.strftime("%H:%M:%S")
                print(f"{clock}  {printable(topic)}  {describe(kind, document)}", flush=True)
            printed += 1
            if printed == count:
                return


def _kind(topic: str) -> str | None:
    levels = topic.split("/")
    return levels[2] if levels[0] == topics.ROOT and len(levels) > 3 else None


async def _messages(mqtt: MqttSettings, topic_filter: str) -> AsyncGenerator[aiomqtt.Message, None]:
    """Once it has connected, this outlasts the broker's restarts."""
    connected_before = False
    while True:
        subscribed = False
        try:
            async with connected(mqtt) as client:
                await subscribe(client, topic_filter)
                subscribed = connected_before = True
                say(f"watching {topic_filter} at {mqtt.address}")
                async for message in client.messages:
                    yield message
        except BrokerLost:
            if not connected_before:
                raise
            if subscribed:
                say(f"lost the connection to {mqtt.address}; trying again")
        await asyncio.sleep(_RETRY_S)
