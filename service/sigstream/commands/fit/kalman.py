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
            help="level (the default), trend, constant-velocity, constant-acceleration, gps, or"
            " auto to choose among them.",
        ),
    ] = None,
    wrap: Annotated[
        float | None,
        typer.Option(metavar="PERIOD", help="The fields are angles with this period, such as 360."),
    ] = None,
    std_field: Annotated[
        str | None,
        typer.Option(metavar="KEY", help="Where each reading states its own standard deviation."),
    ] = None,
    config: Basis = None,
    pipeline: Name = None,
) -> None:
    """Learn a Kalman filter's noise levels by maximum likelihood, leaving out wild readings."""
    from sigstream_pipelines.kalman.fit import fit_recording

    if file.suffix.lower() == ".gpx" and not (config or fields):
        fields, time, model = "lat,lon", time or "time", model or "gps"
    draft = open_draft("kalman", config, pipeline, fields, time)
    given = {"wrap": wrap, "std_field": std_field}
    draft.table |= {key: value for key, value in given.items() if value is not None}
    if model or "F" not in draft.table:
        draft.table["model"] = model or draft.table.get("model", "level")
    with announcing_compilation(say):
        block, names = draft.read(file)
        try:
            fitted, notes = fit_recording(block, draft.table, names)
        except ConfigError as error:
            raise error.under(draft.key if config else "") from None
    for note in notes:
        say(note)
    print(draft.toml(fitted), end="")
