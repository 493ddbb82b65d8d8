"""The `autoregression` table, by least squares reweighted for Student's noise.

Each round weighs a sample by (ν + d)/(ν + its squared distance), which is a step of expectation and
maximisation.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sigstream_pipelines.block import Floats
from sigstream_pipelines.detection.autoregression import DEGREES
from sigstream_pipelines.detection.learning.normal import without_glitches
from sigstream_pipelines.errors import BadInput

_ROUNDS = 3  # The first is plain least squares. More would shrink a quantised channel's scale to 0.
_RIDGE = 1e-6  # Of a channel's variance, so that one that stands still or is a copy has a scale.
_SAMPLES_A_WEIGHT = 10  # The fewest complete samples for each weight of a row.


def fit_autoregression(
    h1: Floats, h2: Floats, channels: Sequence[int], lags: int
) -> dict[str, Any]:
    """Raises `BadInput` if there are too few samples for so many lags."""
    first, second = (_cleaned(values[:, channels]) for values in (h1, h2))
    if np.isnan(first).all(axis=0).any() or np.isnan(second).all(axis=0).any():
        raise BadInput("a channel is missing throughout")
    unit = np.maximum(np.nanstd(np.concatenate((first, second)), axis=0), 1e-30)
    return {"channels": [*channels], "h1": _law(first, unit, lags), "h2": _law(second, unit, lags)}


def _cleaned(values: Floats) -> Floats:
    for column in values.T:
        if (there := ~np.isnan(column)).any():
            column[there] = without_glitches(column[there])
    return values


def _law(values: Floats, unit: Floats, lags: int) -> dict[str, Any]:
    count, mean = values.shape[1], np.nanmean(values, axis=0)
    y = (values - mean) / unit
    starts = np.arange(lags, len(y))[:, np.newaxis]
    rows = y[starts - np.arange(lags + 1)].reshape(len(starts), (lags + 1) * count)
    rows = rows[~np.isnan(rows).any(axis=1)]
    if len(rows) < _SAMPLES_A_WEIGHT * (lags * count + 1):
        raise BadInput(f"there are too few complete samples for {lags} lags")
    now, past, trust = rows[:, :count], rows[:, count:], np.ones(len(rows))
    for _ in range(_ROUNDS):
        weighed = past.T * trust
        ridge = _RIDGE * len(rows) * np.eye(lags * count)
        weights = np.linalg.solve(weighed @ past + ridge, weighed @ now).T
        errors = now - past @ weights.T
        # With lags, the errors say little of the mean, and the plain one stands.
        shift = np.average(errors, axis=0, weights=trust) * (lags == 0)
        errors -= shift
        scale = (errors.T * trust) @ errors / len(rows) + _RIDGE * np.eye(count)
        distance = (errors @ np.linalg.inv(scale) * errors).sum(axis=1)
        trust = (DEGREES + count) / (DEGREES + distance)
    law = {"mean": _short(mean + unit * shift, 12)}
    if lags:
        law["weights"] = _short(weights * unit[:, np.newaxis] / np.tile(unit, lags), 6)
    return law | {"scale": _short((scale + scale.T) / 2 * np.outer(unit, unit), 9)}


def _short(values: Floats, digits: int) -> Any:
    rounded = [float(f"{value:.{digits}g}") for value in values.flat]
    return np.reshape(rounded, values.shape).tolist()
