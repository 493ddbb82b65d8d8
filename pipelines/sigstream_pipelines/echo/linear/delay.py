"""Finds how late the echo is, by a running cross-correlation of the whitened signals."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Singles, Spectrum
from sigstream_hardware.jit.kernels import kernel
from sigstream_hardware.jit.vectors import WIDTH, load, padded, spread, total
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.fft.frames import blurred_power
from sigstream_pipelines.echo.framing import LONGEST_DELAY, MIC_DELAY, Framing
from sigstream_pipelines.echo.part import Part

SEARCH_EVERY = 8  # Blocks.

# A peak's height in standard deviations of the correlation: chance alone gives about 4.
_WORTH_NOTING, _SURE_IF_REPEATED, _SURE = 5.0, 6.5, 10.0
_SHAPE = 48  # Lags either side of the peak by which an echo is recognised.


class Arrival(NamedTuple):
    """Lags in samples: of the echo's strongest part, and of its first."""

    peak: int
    onset: int


class DelaySearch(Part, Compiled):
    """Works on 130 Hz to about 4 kHz, so its lags are `_step` samples apart."""

    saved = ("_correlation", "_candidate", "_rest", "_shape", "clarity")

    clarity: float  # The height of the best recent peak, in standard deviations.

    def __init__(self, framing: Framing) -> None:
        self._framing = framing
        self._step = max(1, framing.block // 128)
        self.mic_length = SEARCH_EVERY * framing.block
        lags = framing.samples(LONGEST_DELAY) + MIC_DELAY
        unit = 2 * self.mic_length  # Keeps the factors of the FFT's length small.
        self.far_length = -(-(lags + self.mic_length) // unit) * unit
        self._window = np.sqrt(np.hanning(self.mic_length // self._step))
        taps = np.arange(padded(8 * self._step)) - padded(8 * self._step) / 2
        self._low_pass = np.sinc(taps / self._step) * np.hamming(len(taps))
        self._correlation = np.zeros(lags // self._step, np.float32)
        self._candidate: int | None = None
        self._rest = 0
        self._shape = np.zeros(2 * _SHAPE + 1, np.float32)
        self.clarity = 0.0

    def search(self, far: Singles, mic: Singles) -> Arrival | None:
        """Take in the latest samples, and say where the echo is if that is clear."""
        if self._rest:
            self._rest -= 1
            return None
        far, mic = far[-self.far_length :], mic[-self.mic_length - MIC_DELAY : -MIC_DELAY]
        if not (_rms(far[-2 * self.mic_length :]) and _rms(mic)):
            return None
        self._correlation *= self._framing.keep(0.8) ** SEARCH_EVERY
        fresh = self._correlate(far, mic)
        self._correlation += fresh
        heights = abs(self._correlation)
        peak, near = int(heights.argmax()), self._lags(0.05)
        # A far end that starts or stops makes some lags noisier than others.
        around = self._correlation[max(0, peak - near) : peak + near]
        spread = max(_rms(self._correlation), _rms(around), 1e-20)
        height = float(heights[peak]) / spread
        self.clarity += (0.5 if height > self.clarity else 0.03) * (height - self.clarity)
        repeated = self._candidate is not None and abs(peak - self._candidate) < self._lags(0.0025)
        self._candidate = peak if height > _WORTH_NOTING else None
        if height < (_SURE_IF_REPEATED if repeated else _SURE):
            return None
        if height > _SURE and fresh[peak] ** 2 > 9 * (fresh @ fresh) / len(fresh):
            self._rest = 2  # The echo is plainly still where it was, and searching is dear.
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

    def _correlate(self, far: Singles, mic: Singles) -> Floats:
        pair = np.zeros((2, len(far) // self._step))
        heard = pair[1, -len(self._window) :]
        _decimate(far.astype(float), self._low_pass, self._step, pair[0])
        _decimate(mic.astype(float), self._low_pass, self._step, heard)
        heard *= self._window
        played, cross = np.fft.rfft(pair)
        _whiten(cross, played, round(130 * len(far) / self._framing.rate), len(far) // len(mic))
        return np.fft.irfft(cross)[: len(self._correlation)]

    def _lags(self, seconds: float) -> int:
        return self._framing.samples(seconds) // self._step


@kernel(nogil=False)
def _decimate(samples: Floats, low_pass: Floats, step: int, out: Floats) -> None:
    """Leaves the last few of `out` as they were."""
    for n in range((len(samples) - len(low_pass)) // step):
        summed = spread(0.0)
        for k in range(0, len(low_pass), WIDTH):
            summed = summed + load(low_pass, (k,)) * load(samples, (n * step + k,))
        out[n] = total(summed)


@kernel(nogil=False)
def _whiten(mic: Spectrum, far: Spectrum, lowest: int, reach: int) -> None:
    """Turn `mic` into the cross-spectrum of the two, each divided by its own smoothed magnitude."""
    mic_power, far_power = blurred_power(mic, reach), blurred_power(far, reach)
    for k in range(len(mic)):
        mic[k] *= far[k].conjugate() * ((k >= lowest) / sqrt(mic_power[k] * far_power[k]))


def _rms(values: Singles) -> float:
    return sqrt(np.dot(values, values) / len(values))
