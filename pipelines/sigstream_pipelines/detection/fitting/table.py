"""A whole `detect` table from one recording of each condition."""

from typing import Any, cast

import numpy as np

from sigstream_pipelines.block import Block, Floats
from sigstream_pipelines.detection.fitting.families import Table, fit_channel
from sigstream_pipelines.detection.fitting.mixture import fit_mixture
from sigstream_pipelines.detection.networks.training import train
from sigstream_pipelines.detection.stage import DetectConfig
from sigstream_pipelines.errors import BadInput, ConfigError, suggest
from sigstream_pipelines.registry import configure
from sigstream_pipelines.stage import Context

METHODS = ("zakai", "quadratic", "network")
_WINDOWS = {"quadratic": 64, "network": 16}
_FEWEST = 50
_MOST = 200_000  # Samples read from each recording.
_LONGEST_GAP = 500  # Missing samples that stand for any longer break in a recording.
# Two recordings of one condition differ by chance: by a χ² with a degree for each parameter.
_CHANCE = 25.0


def fit_table(
    h1: Block, h2: Block, names: tuple[str, str], method: str = "zakai"
) -> dict[str, Any]:
    """The stage table, of plain values, that tells the condition in `h1` from that in `h2`.

    Raises `BadInput` if the recordings can't support one.
    """
    if method not in METHODS:
        raise BadInput(f"there is no method {method!r}; {suggest(method, METHODS)}")
    if names[0] == names[1] or not all(names):
        raise BadInput("the two conditions need different names")
    if h1.values.shape[1] != h2.values.shape[1]:
        raise BadInput("the two recordings have different numbers of channels")
    (dt, first), (other_dt, second) = _evenly(h1, names[0]), _evenly(h2, names[1])
    if not 0.95 < dt / other_dt < 1.05:
        raise BadInput(
            f"the samples of {names[0]!r} are {dt:g} s apart and those of {names[1]!r} "
            f"{other_dt:g} s; record both at one rate"
        )
    table: dict[str, Any] = {"type": "detect", "dt": dt, "false_alarm": 0.01, "miss": 0.01}
    if method != "zakai":
        table |= {"method": method, "window": min(_WINDOWS[method], 1024 // first.shape[1] or 1)}
    models: dict[str, Any] = {"h1": {"name": names[0]}, "h2": {"name": names[1]}}
    if method == "network":
        models["network"] = train(first, second, table["window"])
        # Only what it was not taught can show how good it is.
        first, second = first[len(first) * 3 // 4 :], second[len(second) * 3 // 4 :]
    else:
        models["h1"] |= fit_hypothesis(first, dt, gaussian=method == "quadratic")
        models["h2"] |= fit_hypothesis(second, dt, gaussian=method == "quadratic")
    try:
        support = [_evidence(table | models, first), -_evidence(table | models, second)]
    except ConfigError as error:
        raise BadInput(f"the fitted model can't be used: {error}") from None
    totals = [float(evidence.sum()) for evidence in support]
    if min(totals) <= 0 or sum(totals) < (5 if method == "network" else _CHANCE):
        raise BadInput(
            f"the recordings of {names[0]!r} and {names[1]!r} can't be told apart; record for "
            "longer, or try another method"
        )
    if (scale := min(map(_deserved_scale, support))) < 1:
        table["evidence_scale"] = scale
    return table | models


def fit_hypothesis(values: Floats, dt: float, gaussian: bool) -> Table:
    return (fit_channel if values.shape[1] == 1 else fit_mixture)(values, dt, gaussian)


def _evenly(recording: Block, name: str) -> tuple[float, Floats]:
    """The usual time between samples, and the samples with missing ones put into the breaks."""
    values, steps = recording.values[:_MOST], np.diff(recording.t[:_MOST])
    complete = values[~np.isnan(values).any(axis=1)]
    if len(complete) < _FEWEST:
        raise BadInput(f"{name!r} has {len(complete)} complete samples; a fit needs {_FEWEST}")
    if np.nanmax(abs(values)) > 1e30:
        raise BadInput(f"{name!r} has values beyond 1e30; remove them, or change the units")
    if not (complete.std(axis=0) > 1e-30 + 1e-12 * abs(complete).max(axis=0)).all():
        raise BadInput(f"a channel of {name!r} never changes, so its noise can't be measured")
    if recording.rate:
        return 1 / recording.rate, values
    if not (steps > 0).any():
        raise BadInput(f"the timestamps of {name!r} never advance")
    dt = float(f"{np.median(steps[steps > 0]):.5g}")
    slots = np.where(steps > 1.75 * dt, np.minimum(steps / dt, _LONGEST_GAP).round(), 1)
    rows = np.append(0, np.cumsum(slots)).astype(np.int64)
    if rows[-1] > 10 * len(values):
        raise BadInput(f"the samples of {name!r} are too unevenly spaced; resample them")
    spaced = np.full((rows[-1] + 1, values.shape[1]), np.nan)
    spaced[rows] = values
    return dt, spaced


def _evidence(table: dict[str, Any], values: Floats) -> Floats:
    """Each sample's log-likelihood ratio, as the stage itself will compute it."""
    config = cast(DetectConfig, configure(table))
    return config._witness(Context(("value",) * values.shape[1])).weigh(values[:50_000]).llr


def _deserved_scale(support: Floats) -> float:
    """How far to trust a model, given the evidence that it finds for the true condition.

    The error rates rest on E exp(−S) = 1, for S the evidence in any stretch. A model that misses
    some of the samples' memory counts the same news many times, and breaks this. The answer is the
    largest scale of S at which it holds, within sampling error, for stretches of every length.
    """
    total = np.append(0, np.cumsum(support))
    lengths = [2**power for power in range(20) if 2**power <= len(support) / 10]
    stretches = [total[length:] - total[:-length] for length in lengths]

    def holds(scale: float, stretch: Floats, length: int) -> bool:
        odds = np.exp(np.minimum(-scale * stretch, 50))
        return bool(odds.mean() <= 1 + min(1.0, odds.std() * np.sqrt(length / len(support))))

    for scale in 0.8 ** np.arange(30):
        if all(holds(scale, *pair) for pair in zip(stretches, lengths, strict=True)):
            break
    return float(f"{scale:.2g}")
