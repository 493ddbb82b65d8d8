"""Chooses a Kalman stage's noise levels: fitted where there are enough readings, else guessed."""

from typing import Any, NamedTuple

import numpy as np

from sigstream.survey.proposal import Table
from sigstream_pipelines import BadInput, Block
from sigstream_pipelines.block import Floats
from sigstream_pipelines.kalman.fit import fit_table

FEWEST = 20  # Readings. A fit to fewer is no better than a guess.
_LONGEST = 5_000  # Readings of a stream that are fitted. More would change only the third digit.
_MOST_STREAMS = 12
_GATE = 5
_UNLIKE = 5.0  # The ratio of two streams' noise from which they deserve a pipeline each.
_USUAL_GAP_S = 60.0  # Between a sensor's readings, where only one was seen.
_FIX = (5.0, 0.5)  # A phone's error in metres, and a walker's change of speed in m/s each √s.


class Series(NamedTuple):
    """A stream's readings, a column for each field. `t` counts them if they have no time."""

    values: Floats
    t: Floats


class _Levels(NamedTuple):
    measurement_std: float
    process_std: float
    fitted: bool = False


def choose_levels(stage: Table, streams: list[Series], fields: list[str], timed: bool) -> None:
    """Set the noise levels of a stage that already has its `model`."""
    streams = sorted(streams, key=lambda series: -len(series.t))[:_MOST_STREAMS]
    if stage.keys["model"] == "gps":
        found = [[_fit(series, {"model": "gps"}, fields) or _Levels(*_FIX) for series in streams]]
    else:
        wrap = stage.keys.get("wrap", {})
        found = [
            _of_field(streams, i, name, wrap.get(name), timed) for i, name in enumerate(fields)
        ]
    found = [[each for each in levels if each.fitted] or levels for levels in found]
    # Streams share the levels. With the largest noise and the quickest pace, none is overrated.
    noise = [max(each.measurement_std for each in levels) for levels in found]
    pace = [max(each.process_std / each.measurement_std for each in levels) for levels in found]
    fitted = all(levels[0].fitted for levels in found)
    basis = "fitted" if fitted else "a guess, from few readings; `sigstream fit kalman` learns it"
    if any(max(each)[0] > _UNLIKE * min(each)[0] for each in found):
        basis += ". The streams differ, and this suits the noisiest: give each sort a pipeline"
    stage.set("measurement_std", _brief(noise), f"the sensor's noise: {basis}")
    wander = [std * ratio for std, ratio in zip(noise, pace, strict=True)]
    stage.set("process_std", _brief(wander), "how fast the truth moves: likewise")
    if fitted:
        stage.set("gate", _GATE, "refuses a wild reading, and takes up a jump that lasts")


def _of_field(
    streams: list[Series], column: int, name: str, wrap: float | None, timed: bool
) -> list[_Levels]:
    found = []
    for values, t in streams:
        known = ~np.isnan(values[:, column])
        if known.any():
            series = Series(values[known, column, np.newaxis], t[known])
            table = {"model": "level", **({"wrap": wrap} if wrap else {})}
            fit = _fit(series, table, [name])
            found.append(_with_floors(fit, series) if fit else _guess(series, wrap, timed))
    return found or [_Levels(1.0, 1.0)]


def _with_floors(fit: _Levels, series: Series) -> _Levels:
    """Rounding is noise too, and a short calm recording doesn't show that the signal stays put."""
    noise = max(fit.measurement_std, _resolution(series.values) / 12**0.5)
    count = min(len(series.t), _LONGEST)
    gap = float(np.ptp(series.t)) / len(series.t) or 1.0
    # A walk that is any slower would hide in the noise of this many readings.
    hidden = 3 * noise / count / gap**0.5
    return _Levels(noise, max(fit.process_std, hidden), fitted=True)


def _fit(series: Series, table: dict[str, Any], names: list[str]) -> _Levels | None:
    if len(series.t) < FEWEST:
        return None
    block = Block.of(series.values[:_LONGEST], series.t[:_LONGEST])
    try:
        fitted = fit_table(block, table, names)
    except BadInput:
        return None
    noise, wander = (float(np.sqrt(np.max(fitted[key]))) for key in "RQ")
    if table["model"] == "gps":
        noise = max(noise, 1.0)  # A receiver smooths its own fixes, which hides their error.
    return _Levels(noise, wander, fitted=True)


def _guess(series: Series, wrap: float | None, timed: bool) -> _Levels:
    """Half of each change is put down to the sensor, and half to the signal."""
    values = series.values[:, 0]
    changes = np.diff(np.unwrap(values, period=wrap) if wrap else values)
    typical = float(np.median(abs(changes))) if len(changes) else 0.0
    noise = max(typical, _resolution(values))
    gaps = np.diff(series.t)
    gap = float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else _USUAL_GAP_S if timed else 1.0
    return _Levels(noise, noise / gap**0.5)


def _resolution(values: Floats) -> float:
    """The last decimal place in use, down to a millionth of the values' size."""
    size = float(abs(values).max()) or 1.0
    step = min(1.0, 10 ** np.floor(np.log10(size)))
    while step > 1e-6 * size and not np.allclose(values / step, np.rint(values / step), 0, 1e-6):
        step /= 10
    return float(step)


def _brief(levels: list[float]) -> float | list[float]:
    rounded = [float(f"{level:.3g}") for level in levels]
    return rounded[0] if len(rounded) == 1 else rounded
