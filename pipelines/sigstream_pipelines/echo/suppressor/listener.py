"""Measures a frame: each signal's powers, and how alike their harmonics are in each band."""

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Matrix, Singles, Vector
from sigstream_hardware.jit.vectors import WIDTH, load, store
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.fft.frames import FAR, MIC, STEADY, power
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.linear.subtractor import Linear
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.echo.suppressor.bands import BANDS, Bands
from sigstream_pipelines.echo.suppressor.match import COS, RIPPLE, SIN, Match
from sigstream_pipelines.echo.suppressor.pitch import Pitch
from sigstream_pipelines.echo.suppressor.sound import Advance, Sound

LIKENESSES = 9


class Listener(Part, Compiled):
    """`error` is what the linear canceller left, and `echo` is what it took out."""

    saved = ("match", "pitch", "advance", "_previous")

    error: Sound
    echo: Sound
    mic: Sound
    far: Sound  # Its ripple is that of the matched frame, in the voiced bins.
    match: Match
    pitch: Pitch
    advance: Advance  # Of the error.
    in_step: Singles  # The cosine between that and the matched frame's.
    last_ripple: Singles  # The error's, a frame ago.
    cross_bins: Singles  # The real part of the error's and the echo's cross-power.
    variance_bins: Singles  # Of the quick filter's estimate.
    cross_real: Vector  # The same two in each band, and the first one's imaginary part.
    cross_imaginary: Vector
    variance: Vector
    steady: Vector  # The power that the steady filter alone would have left.
    likenesses: Matrix  # Mean products of ripples, combs and advances, a row for each pair.
    _previous: Singles
    _bins: Singles
    _comb: Singles
    _peaks: Singles
    _bands: Bands

    def __init__(self, framing: Framing, bands: Bands) -> None:
        self._bands, self.advance = bands, Advance(bands)
        self.match, self.pitch = Match(framing, bands), Pitch(framing, bands)
        self.error, self.echo, self.mic, self.far = (Sound(bands) for _ in range(4))
        self.in_step, self.last_ripple, self.cross_bins, self.variance_bins = bands.per_bin(4)
        self._previous, self._bins, self._comb, self._peaks = bands.per_bin(4)
        self.cross_real, self.cross_imaginary, self.variance, self.steady = np.zeros((4, BANDS))
        self.likenesses = np.zeros((LIKENESSES, BANDS))

    def measure(self, linear: Linear) -> None:
        """Take the frame that `linear` has just analysed."""
        bands, spectra = self._bands, linear.frames.windowed
        self.far.take(spectra[FAR])
        self.mic.take(spectra[MIC])
        self.error.take(linear.blend.cleaned)
        self.echo.take_difference(self.mic, self.error)
        for k in range(bands.bins):
            self.variance_bins[k] = linear.quick.variance[k]
            self._bins[k] = power(spectra[STEADY, k])
        bands.average(self.variance_bins, self.variance)
        bands.average(self._bins, self.steady)
        self._cross()
        self.match.update(self.far, self.mic, linear)
        self.advance.update(self.error)
        self.pitch.update(self.error.ripple, self.match.frame[RIPPLE])
        self._compare()

    def _cross(self) -> None:
        error, echo, bands = self.error, self.echo, self._bands
        for k in range(0, bands.bins, WIDTH):
            a, b = load(error.real, (k,)), load(error.imaginary, (k,))
            c, d = load(echo.real, (k,)), load(echo.imaginary, (k,))
            store(self.cross_bins, (k,), a * c + b * d)
            store(self._bins, (k,), b * c - a * d)
        bands.average(self.cross_bins, self.cross_real)
        bands.average(self._bins, self.cross_imaginary)

    def _compare(self) -> None:
        frame, angle, comb = self.match.frame, self.advance.angle, self.pitch.comb
        ripple, far = self.error.ripple, self.far.ripple
        for k in range(0, self._bands.voiced, WIDTH):
            store(far, (k,), load(frame, (RIPPLE, k)))
            store(self._comb, (k,), load(comb, (k,)))
            store(self._peaks, (k,), 0.5 + 0.5 * load(ripple, (k,)))
            cos = load(angle, (0, k)) * load(frame, (COS, k))
            store(self.in_step, (k,), cos + load(angle, (1, k)) * load(frame, (SIN, k)))
        for k in range(0, self._bands.bins, WIDTH):
            store(self.last_ripple, (k,), load(self._previous, (k,)))
            store(self._previous, (k,), load(ripple, (k,)))
        pairs = (
            (ripple, far),
            (ripple, self.echo.ripple),
            (ripple, self.last_ripple),
            (ripple, ripple),
            (ripple, self._comb),
            (far, self._comb),
            (far, self.mic.ripple),
            (self._peaks, self.in_step),
            (self._peaks, self.advance.steadiness),
        )
        for row, (first, second) in enumerate(pairs):
            self._mean_product(first, second, self.likenesses[row])

    def _mean_product(self, first: Singles, second: Singles, out: Floats) -> None:
        for k in range(0, self._bands.bins, WIDTH):
            store(self._bins, (k,), load(first, (k,)) * load(second, (k,)))
        self._bands.average(self._bins, out)
