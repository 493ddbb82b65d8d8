"""`sigstream check`: finds a config's mistakes without starting anything."""

from sigstream.commands.options import ConfigFile
from sigstream.commands.terminal import WarningMeter, printable
from sigstream.config.credentials import load_credentials
from sigstream.config.file import load_config
from sigstream.streams.route import build_routes


def check(config: ConfigFile) -> None:
    """Check a config and the files that it names. Connects to nothing and compiles nothing."""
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
        lines.append(f"pipeline {name}: {route.settings.input} ({fields}) -> {stages}")
    print(*map(printable, lines), sep="\n")
