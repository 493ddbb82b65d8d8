"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="The TOML config.")]
Recording = Annotated[
    Path,
    typer.Argument(
        metavar="FILE",
        help="CSV, JSON Lines, GPX, audio or the pipeline's payload; - is the standard input.",
    ),
]
PipelineName = Annotated[
    str | None,
    typer.Option("--pipeline", metavar="NAME", help="Which one, if the config has several."),
]
FarFile = Annotated[
    Path | None,
    typer.Option(
        "--far", metavar="FILE", help="What the loudspeaker played, beside a microphone's file."
    ),
]
Topic = Annotated[
    str | None,
    typer.Option(
        "--topic",
        metavar="TOPIC",
        help="The topic that the file's messages came on. It names the stream.",
    ),
]
Broker = Annotated[
    str | None,
    typer.Option(
        "--broker",
        metavar="URL",
        help="The broker. Otherwise SIGSTREAM_MQTT__URL, the config's, or mqtt://127.0.0.1:1883.",
    ),
]
BrokerConfig = Annotated[
    Path | None,
    typer.Option("--config", metavar="FILE", help="Take the broker, password and TLS from here."),
]


def split_names(text: str | None) -> list[str]:
    """The names in an option's value, such as `east,north`."""
    return [name.strip() for name in (text or "").split(",") if name.strip()]
