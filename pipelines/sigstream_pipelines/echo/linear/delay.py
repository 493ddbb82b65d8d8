"""Finds how late the echo is, from the peaks of a running cross-correlation."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Singles
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.linear.correlator import SEGMENT, Correlator, correlate
from sigstream_pipelines.echo.part import Part

SEARCH_EVERY = SEGMENT  # Blocks.

# A peak's height in standard deviations of the correlation: chance alone gives about 4.
_WORTH_NOTING, SURE_IF_REPEATED, _SURE = 5.0, 6.5, 10.0
_SHAPE = 48  # Lags either side of the peak by which an echo is recognised.
# Segments to pass over when the echo is plainly where it was, and when it is being cancelled too.
_SHORT_REST, _LONG_REST = 2, 7


class Arrival(NamedTuple):
    """Lags in samples: of the echo's strongest part, and of its first."""

    peak: int
    onset: int


class DelaySearch(Part, Compiled):
    """Its lags are the correlator's, which are `_step` samples apart."""

    saved = ("_correlation", "_early", "_candidate", "_rest", "_shape", "clarity", "early_for")

    clarity: float  # The height of the best recent peak, in standard deviations.

    def __init__(self, framing: Framing) -> None:
        self._framing = framing
        self._correlator = correlator = Correlator(framing)
        self._step, self._segment = correlator.step, SEGMENT * framing.block
        self.far_length, self.mic_length = correlator.far_length, correlator.mic_length
        self._candidate: int | None = None
        self._rest = 0
        self._shape = np.zeros(2 * _SHAPE + 1, np.float32)
        self.clarity = 0.0
        self.early_for = 0  # Searches running in which the clearest peak was at a negative lag.

    @property
    def _correlation(self) -> Singles:
        zero = self._correlator.zero
        return self._correlator.sums[zero : zero + self._framing.longest_lag // self._step]

    @property
    def _early(self) -> Singles:
        """At negative lags, up to −1."""
        return self._correlator.sums[: self._correlator.zero]

    @property
    def earliness(self) -> int:
        """Samples by which the strongest of the early sound comes before the far end."""
        return (len(self._early) - int(abs(self._early).argmax())) * self._step

    def search(self, far: Singles, mic: Singles, number: int, cancelling: bool) -> Arrival | None:
        """Take in the segment of this number, and say where the echo is if that is clear."""
        self._rest = self._rest if cancelling else min(self._rest, _SHORT_REST)
        if self._rest:
            self._rest -= 1
            return None
        if not (_rms(far[-2 * self._segment :]) and _rms(mic[-self._segment :])):
            return None
        correlate(self._correlator, far, mic, number, not cancelling)
        correlation, fresh = self._correlation, self._correlator.fresh[self._correlator.zero :]
        heights = abs(correlation)
        peak, near = int(heights.argmax()), self._lags(0.05)
        # A far end that starts or stops makes some lags noisier than others.
        around = correlation[max(0, peak - near) : peak + near]
        spread = max(_rms(correlation), _rms(around), 1e-20)
        height = float(heights[peak]) / spread
        self.clarity += (0.5 if height > self.clarity else 0.03) * (height - self.clarity)
        early = self._is_early(float(heights[peak]))
        self.early_for = self.early_for + 1 if early and not cancelling else 0
        repeated = self._candidate is not None and abs(peak - self._candidate) < self._lags(0.0025)
        self._candidate = peak if height > _WORTH_NOTING else None
        if height < (SURE_IF_REPEATED if repeated else _SURE):
            return None
        if height > _SURE and abs(fresh[peak]) > 3 * _rms(fresh) and not early:
            self._rest = _LONG_REST if cancelling else _SHORT_REST
        first = max(0, peak - self._lags(0.04))
        strong = heights[first : peak + 1] > max(0.4 * heights[peak], _WORTH_NOTING * spread)
        return Arrival(peak * self._step, (first + int(strong.argmax())) * self._step)

    def _is_early(self, late_height: float) -> bool:
        height = abs(self._early).max()
        return bool(height > 1.2 * late_height and height > _SURE * _rms(self._early))

    def has_faded(self, lag: float) -> bool:
        """Whether the echo that used to be at this lag is no longer there."""
        heights, at, near = abs(self._correlation), round(lag / self._step), self._lags(0.0005)
        there = heights[max(0, at - near) : max(0, at + near + 1)]
        return bool(there.max(initial=0) < 0.5 * heights.max())

    def remember(self, peak: int) -> None:
        """Note what the echo looks like around its peak."""
        self._shape[:] = self._around(peak, _SHAPE)

    def recognise(self, peak: int) -> int:
        """The lag near `peak` to which the remembered one has moved: it may not be highest now."""
        slack = _SHAPE // 2
        likeness = np.correlate(self._around(peak, _SHAPE + slack), self._shape)
        return peak + (int(likeness.argmax()) - slack) * self._step

    def _around(self, lag: int, reach: int) -> Singles:
        at, around = lag // self._step, np.zeros(2 * reach + 1, np.float32)
        inside = self._correlation[max(0, at - reach) : at + reach + 1]
        around[max(0, reach - at) :][: len(inside)] = inside
        return around

    def _lags(self, seconds: float) -> int:
        return self._framing.samples(seconds) // self._step


def _rms(values: Singles) -> float:
    return sqrt(values.dot(values) / len(values))
