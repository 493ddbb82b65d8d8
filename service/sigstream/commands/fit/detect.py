"""`sigstream fit detect`."""

from pathlib import Path
from typing import Annotated

import typer

from sigstream.commands.fit.draft import Basis, Fields, Name, Time, open_draft
from sigstream.commands.options import split_names
from sigstream.commands.terminal import say
from sigstream.errors import UserError
from sigstream.monitoring.compiling import announcing_compilation

# What a user chooses about a detector, as opposed to what is learnt.
_CHOSEN = ("source", "false_alarm", "miss", "false_alarm_interval")


def detect(
    h1: Annotated[Path, typer.Argument(metavar="H1", help="A recording of what is to be found.")],
    h2: Annotated[Path, typer.Argument(metavar="H2", help="A recording of its absence.")],
    fields: Fields = None,
    time: Time = None,
    names: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="Names for the two; else the config's, or the files'."),
    ] = None,
    method: Annotated[
        str | None, typer.Option(metavar="NAME", help="zakai (the default), quadratic or network.")
    ] = None,
    config: Basis = None,
    pipeline: Name = None,
) -> None:
    """Learn a detector from one recording of each condition."""
    from sigstream_pipelines.detection.fitting.table import fit_table

    draft = open_draft("detect", config, pipeline, fields, time)
    table = draft.table
    labels = split_names(names) or [_label(table.get("h1"), h1), _label(table.get("h2"), h2)]
    if len(labels) != 2 or labels[0] == labels[1]:
        raise UserError("give the conditions two different names, as in --names faulty,healthy")
    with announcing_compilation(say):
        first, second = draft.read(h1)[0], draft.read(h2)[0]
        method = method or str(table.get("method", "zakai"))
        fitted = fit_table(first, second, (labels[0], labels[1]), method)
    print(draft.toml(fitted | {key: table[key] for key in _CHOSEN if key in table}), end="")


def _label(hypothesis: object, recording: Path) -> str:
    name = hypothesis.get("name") if isinstance(hypothesis, dict) else None
    return str(name or recording.stem)
