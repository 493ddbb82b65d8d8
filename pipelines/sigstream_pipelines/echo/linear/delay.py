"""Finds how late the echo is, by a running cross-correlation of the whitened signals.

This is Knapp and Carter's generalized cross-correlation, in partitions: each segment of the
microphone meets the kept spectra of the far end's last segments, so a long reach costs little.
"""

from math import sqrt
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sigstream_hardware.jit.classes import Compiled, Singles
from sigstream_pipelines.echo.framing import MIC_DELAY, Framing
from sigstream_pipelines.echo.part import Part

SEARCH_EVERY = 8  # Blocks, which make a segment.

# A peak's height in standard deviations of the correlation: chance alone gives about 4.
_WORTH_NOTING, SURE_IF_REPEATED, _SURE = 5.0, 6.5, 10.0
_SHAPE = 48  # Lags either side of the peak by which an echo is recognised.
_MEMORY_S = 0.8  # Short enough to follow a jump within a sentence.
_EARLIEST_S = 0.25  # How far ahead of the far end an echo is looked for, to tell the user.
_LOWEST_HZ = 130  # Below this a microphone hears more rumble than loudspeaker.
_WHITENING = np.full(5, 0.2, np.float32)  # ±8 Hz: fine enough to flatten a voice's harmonics.
# Segments to pass over when the echo is plainly where it was, and when it is being cancelled too.
_SHORT_REST, _LONG_REST = 2, 7


class Arrival(NamedTuple):
    """Lags in samples: of the echo's strongest part, and of its first."""

    peak: int
    onset: int


class DelaySearch(Part, Compiled):
    """Works on what is below about 4 kHz, so its lags are `_step` samples apart."""

    saved = ("_correlation", "_early", "_candidate", "_rest", "_shape", "clarity", "early_for")

    clarity: float  # The height of the best recent peak, in standard deviations.

    def __init__(self, framing: Framing) -> None:
        self._framing = framing
        self._step, self._segment = max(1, framing.block // 128), SEARCH_EVERY * framing.block
        late = -(-framing.longest_lag // self._segment)
        early = -(-framing.samples(_EARLIEST_S) // self._segment)
        self.far_length = (late + 1) * self._segment
        self.mic_length = (early + 1) * self._segment + MIC_DELAY
        self._window = np.sqrt(np.hanning(self._segment)).astype(np.float32)
        lags = self._segment // self._step
        # Spectra of the segments, the newest first. They follow from the history, and aren't saved.
        self._played = np.zeros((late, lags + 1), np.complex64)
        self._heard = np.zeros((early + 1, lags + 1), np.complex64)
        self._stale = late + early
        self._correlation = np.zeros(framing.longest_lag // self._step, np.float32)
        self._early = np.zeros(early * lags, np.float32)  # At negative lags, up to −1.
        self._candidate: int | None = None
        self._rest = 0
        self._shape = np.zeros(2 * _SHAPE + 1, np.float32)
        self.clarity = 0.0
        self.early_for = 0  # Searches running in which the clearest peak was at a negative lag.

    @property
    def earliness(self) -> int:
        """Samples by which the strongest of the early sound comes before the far end."""
        return (len(self._early) - int(abs(self._early).argmax())) * self._step

    def search(self, far: Singles, mic: Singles, cancelling: bool) -> Arrival | None:
        """Take in the latest segment, and say where the echo is if that is clear."""
        self._stale += 1
        self._rest = self._rest if cancelling else min(self._rest, _SHORT_REST)
        if self._rest:
            self._rest -= 1
            return None
        if not (_rms(far[-2 * self._segment :]) and _rms(mic[-self._segment :])):
            return None
        fresh = self._correlate(far, mic[:-MIC_DELAY], cancelling)
        heights = abs(self._correlation)
        peak, near = int(heights.argmax()), self._lags(0.05)
        # A far end that starts or stops makes some lags noisier than others.
        around = self._correlation[max(0, peak - near) : peak + near]
        spread = max(_rms(self._correlation), _rms(around), 1e-20)
        height = float(heights[peak]) / spread
        self.clarity += (0.5 if height > self.clarity else 0.03) * (height - self.clarity)
        early = abs(self._early).max() > max(1.2 * heights[peak], _SURE * _rms(self._early))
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
        edge = np.zeros(reach, np.float32)
        return np.concatenate((edge, self._correlation, edge))[lag // self._step :][: 2 * reach + 1]

    def _correlate(self, far: Singles, mic: Singles, cancelling: bool) -> Singles:
        """Add this segment's correlation to the running one, and return it."""
        played, heard, segment = self._played, self._heard, self._segment
        for spectra in (played, heard):
            spectra[self._stale :] = spectra[: -self._stale]
        for age in range(min(self._stale, len(played))):
            played[age] = self._whitened(far[: len(far) - age * segment][-2 * segment :]).conj()
        for age in range(min(self._stale, len(heard))):
            tapered = mic[: len(mic) - age * segment][-segment:] * self._window
            heard[age] = self._whitened(np.concatenate((np.zeros_like(tapered), tapered)))
        self._stale = 0
        keep, fresh = self._framing.keep(_MEMORY_S) ** SEARCH_EVERY, _lagged(heard[0] * played)
        self._correlation *= keep
        self._correlation += fresh[: len(self._correlation)]
        self._early *= keep
        if not cancelling:
            self._early += _lagged(heard[:0:-1] * played[0])
        return fresh

    def _whitened(self, samples: Singles) -> NDArray[Any]:
        """The low part of the spectrum, divided by its own smoothed magnitude."""
        spectrum = np.fft.rfft(samples)[: self._played.shape[1]]
        spectrum /= np.convolve(abs(spectrum), _WHITENING, "same") + 1e-20
        spectrum[: round(_LOWEST_HZ * len(samples) / self._framing.rate)] = 0
        return spectrum

    def _lags(self, seconds: float) -> int:
        return self._framing.samples(seconds) // self._step


def _lagged(cross: NDArray[Any]) -> Singles:
    """The partitions' correlations, end to end. The second half of each is wrapped round."""
    return np.fft.irfft(cross)[:, : cross.shape[1] - 1].ravel().astype(np.float32, copy=False)


def _rms(values: Singles) -> float:
    return sqrt(np.dot(values, values) / len(values))
