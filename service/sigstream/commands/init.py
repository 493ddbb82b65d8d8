"""`sigstream init`: writes a config to start from."""

import os
import shlex
from pathlib import Path
from typing import Annotated

import typer

from sigstream.commands.options import Broker, BrokerConfig
from sigstream.commands.terminal import say
from sigstream.errors import UserError

_SUFFIXES = {".csv", ".tsv", ".txt", ".json", ".jsonl", ".gpx", ".cbor", ".wav", ".flac"}

STARTER = """\
# Without an [mqtt] table, `sigstream serve` starts a broker of its own on this machine.
# [mqtt]
# url = "mqtt://127.0.0.1:1883"   # or mqtts://, with ca_file, cert_file and key_file
# username = "sigstream"
# password_file = "password.txt"

[http]
listen = "127.0.0.1:9464"   # the live page, /metrics, /healthz and /readyz

[state]
dir = "state"               # relative to this file

# Follows a noisy reading. Each matching topic is a stream with a filter of its own:
# 21.5 or {"value": 21.5} on sensors/kitchen is answered on sigstream/sensors/estimate/kitchen.
[pipelines.sensors]
input = "sensors/+"
fields = ["value"]          # keys, dotted paths or CSV columns
# time = "t"                # the key of the timestamp, if there is one

[[pipelines.sensors.stages]]
type = "kalman"
F = 1                       # the true value wanders,
H = 1                       # and the sensor reads it directly
Q = 0.01                    # the variance of one step's wander
R = 1.0                     # the variance of the sensor's noise
# `sigstream fit kalman FILE` learns Q and R from a recording.

# Cancels a loudspeaker's echo in messages of {"rate": 16000, "far": ..., "mic": ...}.
# [pipelines.calls]
# input = "calls/+"
#
# [[pipelines.calls.stages]]
# type = "echo"
"""


def init(
    config: Annotated[
        Path, typer.Argument(metavar="CONFIG", help="The file to write, or its folder.")
    ] = Path("sigstream.toml"),
    source: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar="SOURCE",
            help="A recording, or a topic filter to listen to. The config is made to fit it.",
        ),
    ] = None,
    seconds: Annotated[
        float | None,
        typer.Option(
            min=0.1, help="How long to listen. Otherwise 10 s, or up to 60 s for a first reading."
        ),
    ] = None,
    broker: Broker = None,
    access: BrokerConfig = None,
) -> None:
    """Write a starter config, or one for your devices. An existing file is never overwritten."""
    if config.is_dir():
        config /= "sigstream.toml"
    if config.exists():
        raise UserError(f"{config} exists and was left alone; name another file")
    name = shlex.quote(str(config))
    steps = [f"sigstream serve {name}", "sigstream watch"]
    if source is None:
        text = STARTER
        steps.append("echo 21.5 | sigstream send - sensors/kitchen")
    elif _is_file(source):
        text = _from_recording(source)
        steps = [f"sigstream run {name} {shlex.quote(source)}"]
    else:
        text = _from_broker(source, seconds, broker, access)
        steps[1] += f" --config {name}"
    _write(config, text)
    advice = "these, each in a terminal of its own" if steps[1:] else "this"
    say(f"wrote {config}. Now try {advice}:")
    for step in steps:
        say(f"  {step}")


def _is_file(source: str) -> bool:
    """A name that ends like a file's is one even if it is absent, so that a slip is reported."""
    path = Path(source)
    exists = os.path.exists(source) and not path.is_dir()  # noqa: PTH110 (a filter may be too long)
    return source == "-" or exists or (path.suffix.lower() in _SUFFIXES and "+" not in source)


def _from_recording(source: str) -> str:
    from sigstream.monitoring.compiling import announcing_compilation
    from sigstream.survey import config, pipelines, sources

    found = sources.read(Path(source))
    with announcing_compilation(say):
        return config.write_out(pipelines.propose(found, None), source, None)


def _from_broker(source: str, seconds: float | None, url: str | None, access: Path | None) -> str:
    from sigstream.monitoring.compiling import announcing_compilation
    from sigstream.mqtt.client import choose_broker
    from sigstream.mqtt.topics import check_filter
    from sigstream.survey import config, pipelines, sources

    try:
        check_filter(source)
    except ValueError as error:
        raise UserError(
            f"--from: there is no such file, and as a filter it is wrong: {error}"
        ) from None
    mqtt = choose_broker(url, access)
    found = sources.listen(mqtt, source, seconds)
    with announcing_compilation(say):
        return config.write_out(pipelines.propose(found, source), source, mqtt)


def _write(config: Path, text: str) -> None:
    try:
        config.parent.mkdir(parents=True, exist_ok=True)
        with config.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError as error:
        raise UserError(f"{error.filename} exists and was left alone; name another file") from None
    except OSError as error:
        raise UserError(f"can't write {config}: {error.strerror}") from None
