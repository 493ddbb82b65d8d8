"""The command line."""

import os
import sys
from pkgutil import resolve_name

import typer

from sigstream.errors import UserError
from sigstream_pipelines import BadInput, ConfigError

COMMANDS = ("serve", "cancel")


def main() -> None:
    app = typer.Typer(
        help="Echo cancellation, estimation, smoothing and detection for MQTT streams and files.",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
    )
    app.callback()(lambda: None)
    # Only the command in use is imported, which keeps starts quick.
    for name in [word for word in sys.argv[1:2] if word in COMMANDS] or COMMANDS:
        app.command(name)(resolve_name(f"sigstream.commands.{name}:{name}"))
    try:
        app(prog_name="sigstream")
    except (UserError, ConfigError, BadInput) as error:
        sys.exit(f"error: {error}")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
