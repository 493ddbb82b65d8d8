"""`sigstream fit`: learns a stage's table from recordings."""

import typer

from sigstream.commands.fit.detect import detect
from sigstream.commands.fit.kalman import kalman

fit = typer.Typer(
    help="Learn a model from recordings. Prints a config, to run as it is or to paste from.",
    no_args_is_help=True,
)

fit.command()(kalman)
fit.command()(detect)
