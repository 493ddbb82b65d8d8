"""The options that every kind of fit takes, and the pipeline that they describe."""

from pathlib import Path
from typing import Annotated

import typer

from sigstream.commands.options import split_names
from sigstream.config.file import check_config, load_config
from sigstream.offline.fitting import Draft
from sigstream.offline.replay import choose_pipeline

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


def open_draft(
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
