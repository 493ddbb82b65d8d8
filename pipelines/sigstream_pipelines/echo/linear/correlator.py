"""The running cross-correlation of the whitened far end and microphone, below about 4 kHz.

This is Knapp and Carter's generalized cross-correlation, in partitions: each segment of the
microphone meets the kept spectra of the far end's last segments, so a long reach costs little.
Negative lags come from the far end's newest segment and the microphone's older ones.
"""

from functools import cache
from math import sqrt

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Indices, Singles
from sigstream_hardware.jit.kernels import int64, kernel
from sigstream_hardware.jit.vectors import (
    HALF,
    WIDTH,
    SingleCube,
    SingleMatrix,
    aligned,
    complex_total,
    load,
    padded,
    product,
    store,
    zeros,
)
from sigstream_pipelines.echo.fft.complex import bit_reversed, forward, inverse, unit_roots
from sigstream_pipelines.echo.fft.real import combine
from sigstream_pipelines.echo.framing import MIC_DELAY, Framing

SEGMENT = HALF  # Blocks.

_MEMORY_S = 0.8  # Short enough to follow a jump within a sentence.
_EARLIEST_S = 0.25  # How far ahead of the far end an echo is looked for, to tell the user.
_LOWEST_HZ = 130  # Below this a microphone hears more rumble than loudspeaker.
_WHITENING = 5  # Bins. ±8 Hz is fine enough to flatten a voice's harmonics.
_TILE = 128  # Rows of lanes that stay in the first cache while each lane is read out.


@cache
def _phase_shifts(length: int, bins: int) -> SingleMatrix:
    """What joins the spectra of every eighth sample into that of the whole, a row for each bin."""
    angles = -2 * np.pi / length * np.outer(np.arange(bins), np.arange(HALF))
    return np.hstack((np.cos(angles), np.sin(angles))).astype(np.float32)


class Correlator(Compiled):
    """Its lags are `step` samples apart, and a segment spans `lags` of them."""

    lags: int
    sums: Singles  # The running correlation, from the earliest lag on.
    fresh: Singles  # The newest segment's share of it.
    _early: int  # Segments of negative lags, and of the others.
    _late: int
    # (lags, 2, lanes): the real and imaginary parts of a ring of the far end's spectra, and then of
    # the microphone's. They follow from the history, and aren't saved.
    _spectra: SingleCube
    _newest: int  # The number of the newest segment in the rings.
    _is_played: Singles  # 1 in the first ring's lanes, and 0 in the others.
    _tapers: SingleMatrix  # For the far end, and for the microphone.
    _lowest: int
    _keep: float
    _shifts: SingleMatrix
    _roots: SingleMatrix
    _segment_order: Indices
    _lag_order: Indices

    def __init__(self, framing: Framing) -> None:
        self.step, segment = max(1, framing.block // 128), SEGMENT * framing.block
        self.lags = lags = segment // self.step
        self._late = late = -(-framing.longest_lag // segment)
        self._early = early = -(-framing.samples(_EARLIEST_S) // segment)
        self.far_length, self.mic_length = (late + 1) * segment, (early + 1) * segment + MIC_DELAY
        self.zero = early * lags  # Where lag 0 is.
        self.sums, self.fresh = aligned(2, (early + late) * lags, dtype=np.float32)
        lanes = padded(late + early + 1)
        self._spectra, self._newest = aligned(lags, 2, lanes, dtype=np.float32), -lanes
        self._is_played = (np.arange(lanes) < late).astype(np.float32)
        tapers = np.ones(2 * segment), np.pad(np.sqrt(np.hanning(segment)), (segment, 0))
        self._tapers = np.array(tapers, np.float32)
        self._lowest = round(_LOWEST_HZ * 2 * segment / framing.rate)
        self._keep = framing.keep(_MEMORY_S) ** SEGMENT
        self._shifts = _phase_shifts(2 * segment, lags)
        self._roots = unit_roots(2 * max(lags, framing.block), np.float32)
        self._segment_order = bit_reversed(2 * framing.block)
        self._lag_order = bit_reversed(2 * lags)

    def _catch_up(self, far: Singles, mic: Singles, number: int, work: SingleMatrix) -> None:
        """Put in the rings each segment that they lack, up to that of this number."""
        segment, heard = self._tapers.shape[1] // 2, self._early + 1
        missing, self._newest = number - self._newest, number
        for age in range(min(missing, self._late)):
            end, lane = len(far) - age * segment, (number - age) % self._late
            self._whiten(far[end - 2 * segment : end], int64(0), lane, work)
        for age in range(min(missing, heard)):
            end, lane = len(mic) - age * segment, self._late + (number - age) % heard
            self._whiten(mic[end - segment : end], int64(1), lane, work)

    def _whiten(self, samples: Singles, is_mic: int, lane: int, work: SingleMatrix) -> None:
        """Keep the low part of the spectrum, divided by its own smoothed magnitude."""
        order, spectra, taper = self._segment_order, self._spectra, self._tapers[is_mic]
        rows, first = work[: len(order)], len(taper) - len(samples)
        for n in range(len(rows)):
            store(rows, (n, 0), zeros(rows))
        for n in range(first // HALF, len(rows)):
            for phase in range(HALF):
                at = HALF * n + phase
                rows[n, phase] = samples[np.uintp(at - first)] * taper[np.uintp(at)]
        forward(rows, self._roots)
        reach, sizes = _WHITENING // 2, self.fresh
        sizes[: self.lags + 2 * reach] = 0.0
        for k in range(self.lags):
            phases = load(rows, (order[k & (len(order) - 1)], 0))
            real, imaginary = complex_total(product(phases, load(self._shifts, (k, 0))))
            spectra[k, 0, lane], spectra[k, 1, lane] = real, imaginary if is_mic else -imaginary
            sizes[reach + k] = sqrt(real * real + imaginary * imaginary)
        for k in range(self.lags):
            summed = np.float32(1e-19)
            for shift in range(_WHITENING):
                summed += sizes[k + shift]
            scale = np.float32(_WHITENING * (k >= self._lowest)) / summed
            spectra[k, 0, lane] *= scale
            spectra[k, 1, lane] *= scale

    def _correlate(self, first: int, work: SingleMatrix) -> None:
        """Sixteen lanes from `first` on, each with the newest segment of the other ring."""
        spectra, played = self._spectra, self._newest % self._late
        heard = self._late + self._newest % (self._early + 1)
        with_heard = load(self._is_played, (first,)) * (0.5 / self.lags)
        with_played = 0.5 / self.lags - with_heard
        store(work, (self._lag_order[self.lags], 0), zeros(work))
        for k in range(self.lags):
            a, b = load(spectra, (k, 0, first)), load(spectra, (k, 1, first))
            c = with_heard * spectra[k, 0, heard] + with_played * spectra[k, 0, played]
            d = with_heard * spectra[k, 1, heard] + with_played * spectra[k, 1, played]
            combine(work, self._lag_order[k], a * c - b * d, a * d + b * c)
        inverse(work, self._roots)

    def _lay_out(self, first: int, work: SingleMatrix) -> None:
        """Put those lanes' correlations in `fresh`. The second half of each is wrapped round."""
        early, late = self._early, self._late
        for start in range(0, self.lags, _TILE):
            for lane in range(first, min(first + WIDTH, late + early + 1)):
                age = (self._newest - lane + late) % (late if lane < late else early + 1)
                if lane >= late and not age:  # The first ring has this product too.
                    continue
                segment = early + age if lane < late else early - age
                lags, column = self.fresh[segment * self.lags + start :], np.uintp(lane - first)
                tile = work[start:]
                for n in range(_TILE):
                    lags[n] = tile[n, column]

    def take(self, far: Singles, mic: Singles, number: int, early_too: bool) -> None:
        """Add the latest segment, which has this number, to the running correlation."""
        work = np.empty((len(self._roots), WIDTH), np.float32)
        self._catch_up(far, mic[:-MIC_DELAY], number, work)
        for first in range(0, len(self._is_played), WIDTH):
            self._correlate(first, work[: 2 * self.lags])
            self._lay_out(first, work)
        first = 0 if early_too else self._early * self.lags
        for n in range(0, len(self.sums), WIDTH):
            news = load(self.fresh, (n,)) * (1.0 if n >= first else 0.0)
            store(self.sums, (n,), news + self._keep * load(self.sums, (n,)))


@kernel
def correlate(correlator: Correlator, far: Singles, mic: Singles, number: int, early: bool) -> None:
    """`Correlator.take`, for Python."""
    correlator.take(far, mic, number, early)
