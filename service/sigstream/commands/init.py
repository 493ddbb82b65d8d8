"""`sigstream init`: writes a config to start from."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from sigstream.commands.terminal import say
from sigstream.errors import UserError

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
) -> None:
    """Write a starter config. An existing file is never overwritten."""
    if config.is_dir():
        config /= "sigstream.toml"
    try:
        config.parent.mkdir(parents=True, exist_ok=True)
        with config.open("x", encoding="utf-8") as file:
            file.write(STARTER)
    except FileExistsError as error:
        raise UserError(f"{error.filename} exists and was left alone; name another file") from None
    except OSError as error:
        raise UserError(f"can't write {config}: {error.strerror}") from None
    say(f"wrote {config}. Now try these, each in a terminal of its own:")
    say(f"  sigstream serve {shlex.quote(str(config))}")
    say("  sigstream watch")
    say("  echo 21.5 | sigstream send - sensors/kitchen")
