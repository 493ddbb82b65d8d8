"""`method = "autoregression"`: each condition is a vector autoregression with Student's noise.

    y − mean = Σₖ weightsₖ · (y₋ₖ − mean) + r
    ln p(r) = −ln det(scale)/2 − (ν + d)/2 · ln(1 + rᵀ scale⁻¹ r/ν) + a constant

With no lags it tells conditions apart by their levels and spreads, and with many by their spectra.
A missing value is integrated out of its own sample, and stands as its prediction in later ones.
"""

import math
from functools import cached_property
from typing import Annotated, Self

import numpy as np
from pydantic import Field, NonNegativeInt, model_validator

from sigstream_hardware.jit.kernels import kernel
from sigstream_pipelines.block import Floats
from sigstream_pipelines.detection.detector import saved, saved_array
from sigstream_pipelines.detection.evidence import Evidence, EvidenceSource
from sigstream_pipelines.errors import ConfigError
from sigstream_pipelines.stage import Settings, State

DEGREES = 8.0  # The ν: near a Gaussian in the middle, but unmoved by outliers.
_STRONGEST = 4.0  # The most that a sample weighs. Learnt models are never surer than 50 to 1.
_LARGEST = 1e40  # Values are held to this size, so that no product overflows.

_Row = tuple[Annotated[float, Field(ge=-1e80, le=1e80)], ...]


class Law(Settings):
    """One condition. A row of `weights` has all channels one sample back, then two, and so on."""

    mean: _Row
    weights: tuple[_Row, ...] = ()
    scale: tuple[_Row, ...]

    @model_validator(mode="after")
    def _check(self) -> Self:
        count = len(self.mean)
        if not count or [len(row) for row in self.scale] != [count] * count:
            raise ConfigError("scale", "should have a row and a column for each entry of `mean`")
        scale = np.array(self.scale)
        if not (scale == scale.T).all() or not _is_definite(scale):
            raise ConfigError("scale", "should be symmetric and positive definite")
        lengths = {len(row) for row in self.weights} or {0}
        if len(self.weights) not in (0, count) or len(lengths) > 1 or max(lengths) % count:
            raise ConfigError(
                "weights", "should have a row for each channel, with all channels at each lag"
            )
        return self

    @cached_property
    def arrays(self) -> tuple[Floats, Floats, Floats]:
        weights = np.array(self.weights or [()] * len(self.mean), dtype=np.float64)
        return np.array(self.mean), weights, np.array(self.scale)


def _is_definite(scale: Floats) -> bool:
    if not (np.diag(scale) > 1e-100).all():
        return False
    size = np.sqrt(np.diag(scale))
    return bool(np.linalg.eigvalsh(scale / size / size[:, np.newaxis]).min() > 1e-12)


class Autoregression(Settings):
    """The `autoregression` table. `channels` are those that it reads, counted from 0."""

    channels: Annotated[tuple[NonNegativeInt, ...], Field(min_length=1)]
    h1: Law
    h2: Law

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key, law in (("h1", self.h1), ("h2", self.h2)):
            if len(law.mean) != len(self.channels):
                raise ConfigError(f"{key}.mean", "should have an entry for each of `channels`")
        return self


@kernel
def _loglik(
    samples: Floats, mean: Floats, weights: Floats, scale: Floats, past: Floats, out: Floats
) -> None:
    """A term a sample. `past` is the samples before, less the mean, as `weights` reads them."""
    count = len(mean)
    now, error, left = np.empty(count), np.empty(count), np.empty((count, count))
    for row in range(len(samples)):
        for i in range(count):
            predicted = 0.0
            for k in range(len(past)):
                predicted += weights[i, k] * past[k]
            value = predicted if math.isnan(samples[row, i]) else samples[row, i] - mean[i]
            now[i] = min(max(value, -_LARGEST), _LARGEST)
            error[i] = now[i] - predicted
            for j in range(count):
                left[i, j] = scale[i, j]
        # Elimination over the channels that are there gives their own determinant and distance.
        volume = distance = seen = 0.0
        for j in range(count):
            if not math.isnan(samples[row, j]):
                seen += 1
                volume += math.log(left[j, j])
                distance += error[j] ** 2 / left[j, j]
                for i in range(j + 1, count):
                    share = left[i, j] / left[j, j]
                    error[i] -= share * error[j]
                    for k in range(j + 1, i + 1):
                        left[i, k] -= share * left[k, j]
        out[row] = -(volume + (DEGREES + seen) * math.log1p(min(distance, 1e300) / DEGREES)) / 2
        for k in range(len(past) - 1, -1, -1):
            past[k] = past[k - count] if k >= count else now[k]


class Autoregressions(EvidenceSource):
    """One stream's run under both conditions. The first samples only fill the lags."""

    def __init__(self, table: Autoregression) -> None:
        self._channels, self._laws = table.channels, (table.h1.arrays, table.h2.arrays)
        self._pasts = [np.zeros(weights.shape[1]) for _, weights, _ in self._laws]
        self._unfilled = max(map(len, self._pasts)) // len(self._channels)

    def weigh(self, samples: Floats) -> Evidence:
        chosen, loglik = samples.take(self._channels, axis=1), np.empty((2, len(samples)))
        for law, past, out in zip(self._laws, self._pasts, loglik, strict=True):
            _loglik(chosen, *law, past, out)
        llr = np.minimum(np.maximum(loglik[0] - loglik[1], -_STRONGEST), _STRONGEST)
        llr[: self._unfilled] = 0.0
        self._unfilled = max(self._unfilled - len(samples), 0)
        return Evidence.without_grid(llr)

    def save(self) -> State:
        h1, h2 = self._pasts
        return {"past_h1": h1.copy(), "past_h2": h2.copy(), "unfilled": self._unfilled}

    def restore(self, state: State) -> None:
        h1, h2 = self._pasts
        self._pasts = [
            saved_array(state, "past_h1", len(h1)),
            saved_array(state, "past_h2", len(h2)),
        ]
        self._unfilled = saved(state, "unfilled")
