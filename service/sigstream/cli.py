"""The command line."""

import atexit
import gc
import io
import os
import sys
from pkgutil import resolve_name
from typing import Annotated

import typer

from sigstream.errors import UserError
from sigstream.monitoring.compiling import showing_progress
from sigstream_hardware.jit.frames import with_room

# Each is the function, or group, of that name in sigstream.commands.<name>. With their summaries
# here, only the command in use is imported, and `--help` imports none.
COMMANDS = {
    "demo": "See it work on a simulated intercom, with nothing to set up.",
    "init": "Write a config: a starter, or one that fits your devices.",
    "check": "Check a config, and the files that it names.",
    "serve": "Run the service.",
    "send": "Play a file to a topic, as a device would.",
    "watch": "Print the service's outputs as they come.",
    "run": "Run one pipeline over a file, with no broker.",
    "cancel": "Cancel the echo in a recording.",
    "fit": "Learn a model from recordings, and print its TOML.",
    "plan": "Report what a config costs, here and on the emulated machines.",
    "undelivered": "List the outputs that the broker refused, or queue them again.",
    "reshard": "Move the stored streams when the number of replicas changes.",
}

INTERRUPTED = 130


def main() -> None:
    # Imports make many lasting objects. Looking them over, now or at the exit, would take a
    # quarter of a short command's time.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # It would search every package.
    # A name that the terminal's encoding lacks is no reason to fail.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.unraisablehook = _on_unraisable
    try:
        with showing_progress():
            with_room(lambda: _build_app("".join(sys.argv[1:2]))(prog_name="sigstream"))
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        sys.exit(_explain(error))


def _on_unraisable(unraisable: "sys.UnraisableHookArgs") -> None:
    """Ctrl-C may land in a callback from the compiler, where Python would print and ignore it."""
    if unraisable.exc_type is KeyboardInterrupt:
        os._exit(INTERRUPTED)
    sys.__unraisablehook__(unraisable)


def _build_app(chosen: str) -> typer.Typer:
    app = typer.Typer(
        help="Echo cancellation, estimation, smoothing and detection for MQTT streams and files.",
        epilog="New here? Try `sigstream demo`, then `sigstream init`.",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_options)
    for name, summary in COMMANDS.items():
        command = resolve_name(f"sigstream.commands.{name}:{name}") if name == chosen else _unused
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name, short_help=summary)(command)
    return app


def _unused() -> None:
    """Holds the place of a command that is only listed."""
    raise UserError("put the command first, as in `sigstream run CONFIG FILE`")


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"sigstream {version('sigstream')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version and exit.", callback=_print_version),
    ] = False,
) -> None:
    pass


def _explain(error: Exception) -> str:
    """The line to end with, if the user can put the error right. Otherwise it is raised again."""
    from sigstream.commands.terminal import printable
    from sigstream_pipelines import BadInput, ConfigError

    if isinstance(error, UserError | ConfigError | BadInput):
        text = str(error)
    elif isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    elif isinstance(error, MemoryError):
        text = "out of memory"
    else:
        raise error
    return f"error: {printable(text)}"
