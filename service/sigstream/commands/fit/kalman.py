"""`sigstream fit kalman`."""

from typing import Annotated

import typer

from sigstream.commands.fit.draft import Basis, Fields, Name, Time, open_draft
from sigstream.commands.options import Recording
from sigstream.commands.terminal import say
from sigstream.monitoring.compiling import announcing_compilation
from sigstream_pipelines import ConfigError


def kalman(
    file: Recording,
    fields: Fields = None,
    time: Time = None,
    model: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="level (the default), trend, constant-velocity, constant-acceleration or gps.",
        ),
    ] = None,
    config: Basis = None,
    pipeline: Name = None,
) -> None:
    """Learn a Kalman filter's noise levels by maximum likelihood."""
    from sigstream_pipelines.kalman.fit import fit_table

    draft = open_draft("kalman", config, pipeline, fields, time)
    if model or "F" not in draft.table:
        draft.table["model"] = model or draft.table.get("model", "level")
    with announcing_compilation(say):
        block, names = draft.read(file)
        try:
            fitted = fit_table(block, draft.table, names)
        except ConfigError as error:
            raise error.under(draft.key if config else "") from None
    print(draft.toml(fitted), end="")
