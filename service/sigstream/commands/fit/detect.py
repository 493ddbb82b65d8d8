"""`sigstream fit detect`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sigstream.commands.fit.draft import Basis, Fields, Name, Time, open_draft
from sigstream.commands.options import split_names
from sigstream.commands.terminal import say
from sigstream.errors import UserError
from sigstream.monitoring.compiling import announcing_compilation
from sigstream.offline.fitting import Draft, Table
from sigstream_pipelines.stage import Names

if TYPE_CHECKING:  # The detectors are imported only by the command that fits one.
    from sigstream_pipelines.detection.fitting.choice import Choice

# What a user chooses about a detector, as opposed to what is learnt.
_CHOSEN = ("source", "false_alarm_interval", "trace")
_CHOSEN_FOR_ONE = (*_CHOSEN, "dt", "learn")
_CHOSEN_FOR_TWO = (*_CHOSEN, "false_alarm", "miss")


def detect(
    h1: Annotated[
        Path,
        typer.Argument(
            metavar="NORMAL|H1",
            help="A recording of normal running; or, with H2, of what is to be found.",
        ),
    ],
    h2: Annotated[
        Path | None, typer.Argument(metavar="[H2]", help="A recording of its absence.")
    ] = None,
    fields: Fields = None,
    time: Time = None,
    names: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="Names for the two; else the config's, or the files'."),
    ] = None,
    method: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="For two: auto (the default), autoregression, zakai, quadratic or network.",
        ),
    ] = None,
    config: Basis = None,
    pipeline: Name = None,
) -> None:
    """Learn a detector from a recording of normal running, or from one of each condition."""
    draft = open_draft("detect", config, pipeline, fields, time)
    if h2 is None and (names or method not in (None, "auto", "baseline")):
        raise UserError("--names and --method are for two recordings; give one of each condition")
    with announcing_compilation(say):
        fitted = _from_one(draft, h1) if h2 is None else _from_two(draft, h1, h2, names, method)
    kept = _CHOSEN_FOR_ONE if h2 is None else _CHOSEN_FOR_TWO
    chosen = {key: draft.table[key] for key in kept if key in draft.table}
    print(draft.toml(fitted | chosen), end="")


def _from_one(draft: Draft, recording: Path) -> Table:
    from sigstream_pipelines.detection import fit_baseline
    from sigstream_pipelines.detection.learning.normal import Normal, shortcomings

    block, fields = draft.read(recording)
    table = fit_baseline(block, fields)
    if problems := shortcomings(fields, [Normal(**keys) for keys in table["normal"]]):
        say(f"warning: {recording} looks too short: {problems}")
    return table


def _from_two(draft: Draft, h1: Path, h2: Path, names: str | None, method: str | None) -> Table:
    from sigstream_pipelines.detection.fitting import choice, fit, recordings

    table = draft.table
    labels = split_names(names) or [_label(table.get("h1"), h1), _label(table.get("h2"), h2)]
    if len(labels) != 2 or labels[0] == labels[1]:
        raise UserError("give the conditions two different names, as in --names faulty,healthy")
    (first, fields), (second, _) = draft.read(h1), draft.read(h2)
    method = method or (str(table["method"]) if table.get("method") in fit.METHODS else "auto")
    if method not in fit.CHOOSING:
        return fit.fit_table(first, second, (labels[0], labels[1]), method)
    interval = table.get("false_alarm_interval")
    if interval is not None and not (isinstance(interval, int | float) and interval > 0):
        raise UserError(f"{draft.key}.false_alarm_interval: should be a number of seconds")
    checked = recordings.checked(first, second, (labels[0], labels[1]))
    chosen = choice.choose(checked, interval, every=method == "auto")
    _tell(chosen, fields)
    return chosen.table


def _tell(chosen: "Choice", fields: Names) -> None:
    """Say what was chosen, and the error to expect."""
    family, trial = chosen.family, chosen.trial
    what = f"chose {family.method}"
    if family.channels:
        read = ", ".join(fields[channel] for channel in family.channels)
        what += f" on {read}, with {family.lags or 'no'} lag{'s' * (family.lags != 1)}"
    say(what)
    if trial is None:
        say(
            f"warning: no family told the conditions apart within {chosen.stretch:,} held-out "
            "samples; expect slow decisions, and record for longer"
        )
        return
    say(
        f"expect an error of {trial.error:.1%}: the share of held-out samples at which the last "
        f"decision was wrong, with a change of condition every {chosen.stretch:,} samples"
    )
    say(
        f"false changes in {trial.samples:,} held-out samples, with false_alarm_interval = "
        f"{chosen.interval * chosen.table['dt']:g}: {trial.false_changes}"
    )


def _label(hypothesis: object, recording: Path) -> str:
    name = hypothesis.get("name") if isinstance(hypothesis, dict) else None
    return str(name or recording.stem)
