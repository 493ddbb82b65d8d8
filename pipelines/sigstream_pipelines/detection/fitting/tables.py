"""Each family's `detect` table for a pair of recordings, and the evidence that a table finds."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from sigstream_pipelines.block import Floats
from sigstream_pipelines.detection.fitting.families import Table, fit_channel
from sigstream_pipelines.detection.fitting.mixture import fit_mixture
from sigstream_pipelines.detection.fitting.recordings import Recordings
from sigstream_pipelines.detection.fitting.regression import fit_autoregression
from sigstream_pipelines.detection.keys import MAX_INPUTS
from sigstream_pipelines.detection.networks.training import train
from sigstream_pipelines.detection.stage import DetectConfig
from sigstream_pipelines.errors import BadInput, ConfigError
from sigstream_pipelines.registry import configure
from sigstream_pipelines.stage import Context

MOST_WEIGHED = 50_000  # Samples of a recording on which a table is tried.

_WINDOWS = {"quadratic": 64, "network": 16}
# Two recordings of one condition differ by chance: by a χ² with a degree for each parameter.
_CHANCE = 25.0
_CHANCE_HELD_OUT = 5.0  # On samples that were not fitted to, it is a plain likelihood ratio.


def family_table(
    recordings: Recordings, method: str, channels: Sequence[int] = (), lags: int = 0
) -> Table:
    """`channels` and `lags` are an autoregression's. Raises `BadInput` if it can't be fitted."""
    h1, h2, names, dt = recordings
    table: dict[str, Any] = {"type": "detect", "dt": dt, "false_alarm": 0.01, "miss": 0.01}
    if method != "zakai":
        table["method"] = method
    if method in _WINDOWS:
        table["window"] = min(_WINDOWS[method], MAX_INPUTS // h1.shape[1] or 1)
    table |= {"h1": {"name": names[0]}, "h2": {"name": names[1]}}
    if method == "autoregression":
        return table | {"autoregression": fit_autoregression(h1, h2, channels, lags)}
    recordings.require_noise()
    if method == "network":
        return table | {"network": train(h1, h2, table["window"])}
    table["h1"] |= fit_hypothesis(h1, dt, gaussian=method == "quadratic")
    table["h2"] |= fit_hypothesis(h2, dt, gaussian=method == "quadratic")
    return table


def fit_hypothesis(values: Floats, dt: float, gaussian: bool) -> Table:
    return (fit_channel if values.shape[1] == 1 else fit_mixture)(values, dt, gaussian)


def evidence(table: Table, *recordings: Floats) -> list[Floats]:
    """Each sample's log-likelihood ratio, as the stage itself will compute it."""
    context = Context(("value",) * recordings[0].shape[1])
    try:
        config = cast(DetectConfig, configure(table))
        return [config.evidence(context).weigh(values[:MOST_WEIGHED]).llr for values in recordings]
    except ConfigError as error:
        raise BadInput(f"the fitted model can't be used: {error}") from None


def cautious_table(recordings: Recordings, method: str) -> Table:
    """A family's table, scaled so that Wald's error rates hold on the recordings themselves."""
    table, (h1, h2, _, _) = family_table(recordings, method), recordings
    if method == "network":  # Only what it was not taught can show how good it is.
        h1, h2 = h1[len(h1) * 3 // 4 :], h2[len(h2) * 3 // 4 :]
    for_h1, for_h2 = evidence(table, h1, h2)
    totals = float(for_h1.sum()), -float(for_h2.sum())
    if min(totals) <= 0 or sum(totals) < (_CHANCE_HELD_OUT if method == "network" else _CHANCE):
        raise recordings.alike()
    return scaled(table, min(deserved_scale(for_h1), deserved_scale(-for_h2)))


def scaled(table: Table, scale: float) -> Table:
    return table | {"evidence_scale": scale} if scale < 1 else table


def deserved_scale(support: Floats) -> float:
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
