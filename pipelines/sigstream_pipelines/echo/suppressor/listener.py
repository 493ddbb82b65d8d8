"""Measures a frame in each band: powers, and how alike the signals' harmonics are.

A spectrum's ripple is how far each bin stands above or below its neighbours, from −1 to 1. An echo
has the far end's ripple even when no linear filter explains it, and before its delay is known.
"""

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Matrix, Spectrum, Vector
from sigstream_hardware.jit.kernels import inner, kernel
from sigstream_hardware.jit.vectors import WIDTH, load, padded, spread, total
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.fft.frames import FAR, MIC, TINY, blurred, power
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.linear.subtractor import Linear
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.echo.suppressor.bands import BANDS, Bands

_PAST = 16  # Frames of the far end that are kept: most devices' delay is within them.
_VOICED_HZ = 4000.0  # Harmonics are plain below this.
_SYLLABLE_S, _SENTENCE_S = 0.12, 1.5
_IN_STEP = 0.02  # The head start of the newest frame, once the delay is known.


class Match(Part, Compiled):
    """Finds which of the far end's last frames the microphone is most like."""

    saved = ("_ripples", "_powers", "_recent", "_lasting", "_newest", "_frame_lag")

    recent: float  # The best frame's mean product of ripples, over a syllable and over a sentence.
    lasting: float
    _ripples: Matrix  # Rings of frames.
    _powers: Matrix
    _newest: int
    _best: int
    _recent: Vector  # The same means for each age.
    _lasting: Vector
    _frame_lag: float
    _framing: Framing

    def __init__(self, framing: Framing) -> None:
        self._framing = framing
        voiced = min(framing.bin(_VOICED_HZ), framing.block)
        self._ripples, self._powers = np.zeros((_PAST, padded(voiced))), np.zeros((_PAST, BANDS))
        self._powers += TINY
        self._recent, self._lasting = np.zeros((2, _PAST))

    @property
    def ripple(self) -> Floats:
        """The best frame's, in the voiced bins."""
        return self._ripples[self._best, :]

    @property
    def powers(self) -> Floats:
        return self._powers[self._best, :]

    def update(self, far: Floats, powers: Floats, mic: Floats, linear: Linear) -> None:
        """Take the ripples of a frame of each, and the far end's band powers."""
        framing, recent, lasting = self._framing, self._recent, self._lasting
        lag = linear.line.delay + linear.frame_lag
        moved, self._frame_lag = abs(lag - self._frame_lag) > framing.block / 2, lag
        self._newest = (self._newest + 1) % _PAST
        for k in range(self._ripples.shape[1]):
            self._ripples[self._newest, k] = far[k]
        for band in range(BANDS):
            self._powers[self._newest, band] = powers[band]
        best, highest = 0, -np.inf
        for age in range(_PAST):
            alike = _mean_product(self._ripples[(self._newest - age) % _PAST], mic)
            if moved and age:
                recent[0], lasting[0] = max(recent[0], recent[age]), max(lasting[0], lasting[age])
                recent[age] = lasting[age] = 0.0
            recent[age] += framing.seconds / _SYLLABLE_S * (alike + TINY - recent[age])
            lasting[age] += framing.seconds / _SENTENCE_S * (alike + TINY - lasting[age])
            score = recent[age] + 2 * lasting[age] + _IN_STEP * (linear.line.found and not age)
            if score > highest:
                best, highest = age, score
        self._best = (self._newest - best) % _PAST
        self.recent, self.lasting = recent[best], lasting[best]


class Listener(Part, Compiled):
    """`error` is what the linear canceller left, and `echo` is what it took out."""

    saved = ("match", "_last_ripple")

    match: Match
    error_bins: Vector
    echo_ripple: Vector
    error: Vector
    mic: Vector
    echo: Vector
    far: Vector
    variance: Vector  # Of the quick filter's estimate.
    cross_real: Vector  # Of the error and the echo.
    cross_imaginary: Vector
    like_far: Vector  # The error's ripple times the far end's, the echo's and its own last.
    like_echo: Vector
    like_last: Vector
    _last_ripple: Vector
    _bins: Vector
    _bands: Bands

    def __init__(self, framing: Framing, bands: Bands) -> None:
        self._bands, self.match = bands, Match(framing)
        self.error_bins, self._bins = bands.per_bin(), bands.per_bin()
        self.echo_ripple, self._last_ripple = np.zeros((2, framing.bins))
        self.error, self.mic, self.echo, self.far, self.variance = np.zeros((5, BANDS))
        self.cross_real, self.cross_imaginary = np.zeros((2, BANDS))
        self.like_far, self.like_echo, self.like_last = np.zeros((3, BANDS))

    def measure(self, linear: Linear) -> None:
        """Take the frame that `linear` has just analysed."""
        bands, bins, cleaned = self._bands, self._bins, linear.blend.cleaned
        far, mic, count = linear.frames.windowed[FAR], linear.frames.windowed[MIC], len(cleaned)
        echo = mic.copy()
        for k in range(count):
            echo[k] -= cleaned[k]
            bins[k] = (cleaned[k] * echo[k].conjugate()).real
        bands.average(bins, self.cross_real)
        for k in range(count):
            bins[k] = (cleaned[k] * echo[k].conjugate()).imag
        bands.average(bins, self.cross_imaginary)
        for k in range(count):
            bins[k] = linear.quick.variance[k]
        bands.average(bins, self.variance)
        far_ripple = _powers_and_ripple(far, bins, bands, self.far)
        mic_ripple = _powers_and_ripple(mic, bins, bands, self.mic)
        echo_ripple = _powers_and_ripple(echo, bins, bands, self.echo)
        ripple = _powers_and_ripple(cleaned, self.error_bins, bands, self.error)
        self.match.update(far_ripple, self.far, mic_ripple, linear)
        for k, matched in enumerate(self.match.ripple):
            far_ripple[k] = matched
        for other, alike in (
            (far_ripple, self.like_far),
            (echo_ripple, self.like_echo),
            (self._last_ripple, self.like_last),
        ):
            for k in range(count):
                bins[k] = ripple[k] * other[k]
            bands.average(bins, alike)
        for k in range(count):
            self.echo_ripple[k], self._last_ripple[k] = echo_ripple[k], ripple[k]


@kernel
def _powers_and_ripple(spectrum: Spectrum, bins: Floats, bands: Bands, means: Floats) -> Floats:
    """Fill `bins` and `means` with the powers, and return the ripple."""
    for k in range(len(spectrum)):
        bins[k] = power(spectrum[k]) + TINY
    bands.average(bins, means)
    ripple = blurred(bins[: len(spectrum)], 3)
    for k in range(len(ripple)):
        ripple[k] = (bins[k] - ripple[k]) / (bins[k] + ripple[k])
    return ripple


@inner
def _mean_product(first: Floats, second: Floats) -> float:
    """Their covariance over the length of the first: a ripple's mean is not quite zero."""
    products = firsts = seconds = spread(0.0)
    for k in range(0, len(first), WIDTH):
        a, b = load(first, (k,)), load(second, (k,))
        products, firsts, seconds = products + a * b, firsts + a, seconds + b
    return float(total(products) - total(firsts) * total(seconds) / len(first)) / len(first)
