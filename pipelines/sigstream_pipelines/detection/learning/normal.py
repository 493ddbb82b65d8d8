"""What `baseline` learns of one field, and how that sets up its tests.

A field whose readings wander throughout the learning, as a warming machine's do, has shown no level
to hold it to. Its centre follows quickly, and it is held to the error that this leaves.
"""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Annotated, Self

import numpy as np
from pydantic import Field

from sigstream_pipelines.block import Floats
from sigstream_pipelines.detection.learning import page
from sigstream_pipelines.detection.learning.records import Record
from sigstream_pipelines.stage import Settings

FEWEST_READINGS = 50  # Fewer leave the noise uncertain by over a tenth.

_PARTS = 20  # Of the learning. `wander` is the share of the variance that their means hold.
_DRIFTING = 0.75  # A `wander` above this. A random walk's is about 0.95.
_CHANCE = 0.2  # A `wander` that steady noise seldom passes, even if correlated.
_GAIN, _DRIFTING_GAIN = 0.01, 0.1  # A fault must come quicker than the centre follows.
_UNIT_BY_WANDER = 2.5  # A unit of shift is the error's deviation, and more if the level wandered.
_DRIFTING_UNIT = 6.0  # The same for a drift, which may quicken with no fault.
_FOLLOWED = 4.0  # Deviations. The centre ignores a larger error, or it would absorb a fault.
_LEASH, _LEASH_BY_WANDER = 2.0, 30.0  # Deviations: a steady field can't drift away unnoticed.
_START = 3.0  # Deviations of the wandering part, within which a new stream finds its centre.
_CREEP = 2.0  # Deviations in the length of the learning: the pace of the drift that it showed.
_HIGHEST_SUM = 8.0  # In the learning. Above this a test is counting the same news many times.
_REPEATS = 0.3  # A share of repeated readings above which a field is coarse, and may stand still.
_ROUNDING = 0.35  # Of a coarse field's least step: the least deviation that it is credited with.
_LARGEST = 1e100  # Readings are held to this size, so that their squares are finite.

_Size = Annotated[float, Field(ge=1e-150, le=1e150)]
_ByTest = Field(min_length=page.TESTS, max_length=page.TESTS)


class Normal(Settings):
    """One table of `normal`. `error` is the deviation from the centre; `noise`, once whitened."""

    field: str
    readings: int = Field(ge=1, lt=2**53)
    mean: float = Field(ge=-1e150, le=1e150)
    std: _Size
    wander: float = Field(ge=0, le=1)
    error: _Size
    lags: tuple[Annotated[float, Field(ge=-2, le=2)], Annotated[float, Field(ge=-1, le=1)]]
    noise: _Size
    offsets: Annotated[tuple[Annotated[float, Field(ge=0)], ...], _ByTest] = (0.0,) * page.TESTS
    weights: Annotated[tuple[Annotated[float, Field(ge=0, le=1)], ...], _ByTest] = (
        1.0,
    ) * page.TESTS

    @classmethod
    def of(cls, field: str, values: Floats) -> Self | None:
        """Learn from a field's samples. None if too few of them are there."""
        y = values[~np.isnan(values)].clip(-_LARGEST, _LARGEST)
        if len(y) < FEWEST_READINGS:
            return None
        y = without_glitches(y)
        mean = float(y.mean())
        least = 1e-9 * abs(mean) + 1e-100  # A field that never changed is abnormal if it does.
        std = max(float(y.std()), least)
        parts = np.array([part.mean() for part in np.array_split(y, min(_PARTS, len(y) // 10))])
        wander = min(float(parts.var()) / std**2, 1.0)
        errors = _followed(y) if wander > _DRIFTING else y - mean
        steps = abs(np.diff(y))
        stands_still = bool((steps == 0).mean() > _REPEATS)
        if stands_still and steps.any():
            least = max(least, _ROUNDING * float(steps[steps > 0].min()))
        error = max(_rms(errors), least)
        lags = _lags(errors / error)
        whitened = errors[2:] - lags[0] * errors[1:-1] - lags[1] * errors[:-2]
        noise = max(_rms(whitened), 1e-3 * error, least)
        plain = cls(
            field=field, readings=len(y), mean=mean, std=std, wander=wander,
            error=error, lags=lags, noise=noise,
        )  # fmt: skip
        return plain._calibrated(whitened / noise, stands_still)

    @property
    def drifts(self) -> bool:
        return self.wander > _DRIFTING

    @property
    def _room(self) -> float:
        return _DRIFTING_UNIT if self.drifts else 1 + _UNIT_BY_WANDER * self.wander

    @property
    def _whitened_unit(self) -> float:
        """What is left in z of a lasting shift by one unit."""
        left = self.error * (1 - sum(self.lags)) / self.noise
        return self._room * min(max(left, 0.01), 1.0)

    def _calibrated(self, z: Floats, stands_still: bool) -> Self:
        """With offsets and weights at which the learning itself gives no cause for alarm."""
        evidence = np.empty((page.TESTS, len(z)))
        page.log_ratios(z, self._whitened_unit, evidence)
        offsets = np.log(np.exp(evidence).mean(axis=1).clip(min=1))
        sums = np.cumsum(evidence - offsets[:, np.newaxis], axis=1)
        highest = (sums - np.minimum.accumulate(sums.clip(max=0), axis=1)).max(axis=1)
        weights = _HIGHEST_SUM / highest.clip(min=_HIGHEST_SUM)
        weights[page.STUCK] *= not stands_still
        found = {"offsets": offsets, "weights": weights}
        return self.model_copy(update={k: tuple(v.round(3).tolist()) for k, v in found.items()})

    def set_up(self, record: Record) -> None:
        """Fill in one of `page.FIELD`."""
        record["watched"], record["mean"], record["centre"] = 1, self.mean, self.mean
        record["noise"], record["lags"] = self.noise, self.lags
        record["unit"], record["whitened_unit"] = self._room * self.error, self._whitened_unit
        record["gain"] = _DRIFTING_GAIN if self.drifts else _GAIN
        record["followed"] = _FOLLOWED * (record["unit"] if self.drifts else self.error)
        record["leash"] = self.std * (_LEASH + _LEASH_BY_WANDER * self.wander)
        record["start"] = min(self.std * _START * math.sqrt(self.wander), record["leash"])
        record["creep"] = self.std * _CREEP * max(self.wander - _CHANCE, 0) / self.readings
        record["offsets"], record["weights"] = self.offsets, self.weights


def shortcomings(fields: Sequence[str], normal: Sequence[Normal | None]) -> str:
    """What a user should know of the fields that the learning didn't settle, if there are any."""
    learnt = dict(zip(fields, normal, strict=True))
    absent = ", ".join(repr(name) for name, table in learnt.items() if table is None)
    drifting = ", ".join(repr(name) for name, table in learnt.items() if table and table.drifts)
    problems = (
        absent and f"{absent} had fewer than {FEWEST_READINGS} readings, and can't be watched",
        drifting and f"{drifting} kept drifting, so only a sudden or very large change will show",
    )
    return "; ".join(filter(None, problems))


def without_glitches(y: Floats) -> Floats:
    """Readings far outside the range of nearly all the others are replaced by their neighbours."""
    low, high = np.quantile(y, [0.02, 0.98], method="nearest")
    wild = (y < 2 * low - high) | (y > 2 * high - low)
    if low == high or not wild.any():
        return y
    kept = np.flatnonzero(~wild)
    return np.where(wild, np.interp(np.arange(len(y)), kept, y[kept]), y)


def _followed(y: Floats) -> Floats:
    """Each reading's error from a centre that follows as a drifting field's does."""
    first = float(y[: round(1 / _DRIFTING_GAIN)].mean())
    centres = accumulate(y[:-1].tolist(), lambda c, v: c + _DRIFTING_GAIN * (v - c), initial=first)
    errors: Floats = y - np.fromiter(centres, float)
    return errors


def _lags(e: Floats) -> tuple[float, float]:
    """Burg's estimate of two lags, which is always stable."""
    forward, backward, reflections = e[1:], e[:-1], []
    for _ in range(2):
        power = float((forward**2 + backward**2).sum())
        k = min(max(2 * float((forward * backward).sum()) / power, -1.0), 1.0) if power else 0.0
        forward, backward = (forward - k * backward)[1:], (backward - k * forward)[:-1]
        reflections.append(k)
    return reflections[0] * (1 - reflections[1]), reflections[1]


def _rms(values: Floats) -> float:
    return math.sqrt(float((values**2).mean()))
