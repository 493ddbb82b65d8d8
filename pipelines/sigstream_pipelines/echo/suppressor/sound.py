"""One signal's frame as the suppressor hears it, in single precision.

A spectrum's ripple is how far each bin stands above or below its neighbours, from −1 to 1. Its
advance is the angle by which each bin has turned since the last frame, which tells the exact
frequency there. An echo has the far end's ripple and advance even when no linear filter explains
it, and before its delay is known.
"""

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Singles, Spectrum, Vector
from sigstream_hardware.jit.vectors import WIDTH, SingleMatrix, aligned, load, root, singles, store
from sigstream_pipelines.echo.fft.frames import TINY
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.echo.suppressor.bands import BANDS, Bands

_REACH = 3  # Bins either side that are a bin's neighbours: about half the way to the next harmonic.


class Sound(Compiled):
    real: Singles
    imaginary: Singles
    power: Singles
    ripple: Singles
    level: Vector  # The mean power in each band.
    _mirrored: Singles  # The powers, with neighbours for the first and the last.
    _bands: Bands

    def __init__(self, bands: Bands) -> None:
        self._bands, self.level = bands, np.zeros(BANDS)
        self.real, self.imaginary, self.power, self.ripple, self._mirrored = bands.per_bin(5)

    def take(self, spectrum: Spectrum) -> None:
        for k in range(len(spectrum)):
            self.real[k], self.imaginary[k] = spectrum[k].real, spectrum[k].imag
        self._measure()

    def take_difference(self, first: "Sound", second: "Sound") -> None:
        for k in range(0, self._bands.bins, WIDTH):
            store(self.real, (k,), load(first.real, (k,)) - load(second.real, (k,)))
            store(self.imaginary, (k,), load(first.imaginary, (k,)) - load(second.imaginary, (k,)))
        self._measure()

    def _measure(self) -> None:
        mirrored, last = self._mirrored, self._bands.bins - 1
        for k in range(0, last + 1, WIDTH):
            real, imaginary = load(self.real, (k,)), load(self.imaginary, (k,))
            power = real * real + (imaginary * imaginary + TINY)
            store(self.power, (k,), power)
            store(mirrored, (_REACH + k,), power)
        for k in range(1, _REACH + 1):
            mirrored[_REACH - k], mirrored[_REACH + last + k] = self.power[k], self.power[last - k]
        for k in range(0, last + 1, WIDTH):
            summed, own = singles(0), (2 * _REACH + 1) * load(self.power, (k,))
            for shift in range(2 * _REACH + 1):
                summed = summed + load(mirrored, (k + shift,))
            store(self.ripple, (k,), (own - summed) / (own + summed))
        self._bands.average(self.power, self.level)


class Advance(Part, Compiled):
    saved = ("_phase", "angle")

    angle: SingleMatrix  # Its cosines and its sines, in the voiced bins.
    steadiness: Singles  # The cosine of its change since the last frame.
    _phase: SingleMatrix

    def __init__(self, bands: Bands) -> None:
        self._phase, self.angle = aligned(2, 2, bands.voiced, dtype=np.float32)
        self.steadiness = bands.per_bin()

    def update(self, sound: Sound) -> None:
        phase, angle = self._phase, self.angle
        for k in range(0, phase.shape[1], WIDTH):
            scale = 1 / root(load(sound.power, (k,)))
            x, y = scale * load(sound.real, (k,)), scale * load(sound.imaginary, (k,))
            old_x, old_y = load(phase, (0, k)), load(phase, (1, k))
            cos, sin = x * old_x + y * old_y, y * old_x - x * old_y
            store(self.steadiness, (k,), cos * load(angle, (0, k)) + sin * load(angle, (1, k)))
            for row, (turned, now) in enumerate(((cos, x), (sin, y))):
                store(angle, (row, k), turned)
                store(phase, (row, k), now)
