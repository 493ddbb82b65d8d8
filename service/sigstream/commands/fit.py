"""`sigstream fit`: learns a stage's table from recordings."""

from pathlib import Path
from typing import Annotated

import typer

from sigstream.commands.options import Recording, split_names
from sigstream.compiling import announcing_compilation
from sigstream.config_file import check_config, load_config
from sigstream.errors import UserError
from sigstream.fitting import Draft
from sigstream.offline import choose_pipeline
from sigstream.terminal import say
from sigstream_pipelines import ConfigError

fit = typer.Typer(
    help="Learn a model from recordings. Prints a config, to run as it is or to paste from.",
    no_args_is_help=True,
)

Fields = Annotated[
    str | None, typer.Option(metavar="A,B", help="The columns or keys to read; `value` if none.")
]
Time = Annotated[
    str | None, typer.Option(metavar="KEY", help="The column or key of the timestamps.")
]
Basis = Annotated[
    Path | None,
    typer.Option(
        "--config",
        metavar="FILE",
        help="Fit the stage in this config's pipeline, on what the stages before it give.",
    ),
]
Name = Annotated[
    str | None,
    typer.Option("--pipeline", metavar="NAME", help="The config's pipeline, or a new one's name."),
]

# What a user chooses about a detector, as opposed to what is learnt.
_CHOSEN = ("source", "false_alarm", "miss", "false_alarm_interval")


@fit.command()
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

    draft = _draft("kalman", config, pipeline, fields, time)
    if model or "F" not in draft.table:
        draft.table["model"] = model or draft.table.get("model", "level")
    with announcing_compilation(say):
        block, names = draft.read(file)
        try:
            fitted = fit_table(block, draft.table, names)
        except ConfigError as error:
            raise error.under(draft.key if config else "") from None
    print(draft.toml(fitted), end="")


@fit.command()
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
    from sigstream_pipelines.detection.fit import fit_table

    draft = _draft("detect", config, pipeline, fields, time)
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


def _draft(
    kind: str, path: Path | None, name: str | None, fields: str | None, time: str | None
) -> Draft:
    if path:
        config = load_config(path)
        name = choose_pipeline(config, name)
        pipeline, limits = config.pipelines[name].model_dump(), config.limits.model_dump()
    else:
        name = name or "fitted"
        pipeline, limits = {"input": "sensors/+", "stages": []}, {}
    if fields:
        pipeline["fields"] = split_names(fields)
    if time:
        pipeline["time"] = time
    return Draft(check_config({"limits": limits, "pipelines": {name: pipeline}}), name, kind)
