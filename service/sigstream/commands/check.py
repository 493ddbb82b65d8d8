"""`sigstream check`: finds a config's mistakes without starting anything."""

import asyncio
from collections.abc import Sequence
from typing import Annotated

import typer

from sigstream.commands.options import ConfigFile
from sigstream.commands.terminal import WarningMeter, counted, printable
from sigstream.config.credentials import load_credentials
from sigstream.config.file import load_config
from sigstream.config.mqtt import MqttSettings
from sigstream.errors import UserError
from sigstream.home_assistant import Discovery
from sigstream.mqtt.probe import Probe
from sigstream.mqtt.subscriptions import Filters
from sigstream.mqtt.topics import STREAM, output_topic
from sigstream.mqtt.wire.errors import LinkError
from sigstream.streams.route import build_routes


def check(
    config: ConfigFile,
    connect: Annotated[
        bool,
        typer.Option("--connect", help="Also try the broker, with a client id of its own."),
    ] = False,
) -> None:
    """Check a config and the files that it names. Compiles nothing.

    With --connect it tries the subscriptions and a publication, and says what the broker can't do.
    A running service is not disturbed.
    """
    settings = load_config(config)
    if settings.mqtt:
        load_credentials(settings.mqtt)
    meter = WarningMeter()
    routes = build_routes(settings, lambda _: meter)
    lines = [
        f"{config} is valid",
        f"broker: {settings.mqtt.address if settings.mqtt else 'embedded'}",
    ]
    for name, route in routes.items():
        stages = " -> ".join(step.type for step in route.pipeline.steps)
        fields = ", ".join(route.pipeline.fields)
        lines.append(f"pipeline {name}: {route.describe_input()} ({fields}) -> {stages}")
    print(*map(printable, lines), sep="\n", flush=True)
    if connect and settings.mqtt:
        optional = [route.control_filter for route in routes.values() if route.control_filter]
        required = [f for route in routes.values() for f in route.filters if f not in optional]
        if settings.home_assistant.discovery:
            optional.append(Discovery(settings.home_assistant.prefix, "").birth_topic)
        templates = [output_topic(name, "_check", STREAM) for name in routes]
        templates += filter(None, (route.settings.audio_topic for route in routes.values()))
        asyncio.run(_try_broker(settings.mqtt, Filters.covering(required, optional), templates))
    elif connect:
        print("there is no broker to try: the embedded one starts with the service")


async def _try_broker(mqtt: MqttSettings, filters: Filters, templates: Sequence[str]) -> None:
    failures = 0
    try:
        async for finding in Probe(mqtt).findings(filters, templates):
            print(printable(f"{finding.verdict}: {finding.text}"), flush=True)
            failures += finding.verdict == "failed"
    except LinkError as error:
        raise UserError(f"{mqtt.address}: {error}") from None
    if failures:
        raise UserError(f"the broker at {mqtt.address} refused {counted(failures, 'request')}")
