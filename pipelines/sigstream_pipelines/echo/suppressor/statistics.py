"""What is remembered of each band over seconds."""

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Vector
from sigstream_hardware.jit.vectors import WIDTH, Lanes, larger, load, log, root, store
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.fft.frames import TINY
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.echo.suppressor.bands import BANDS

_FLOOR_S = 1.5  # Few talk for longer without leaving a band quiet for a moment.
_LEAST_VARIANCE = 0.3  # Of a logarithm of power: steady noise has about this much.


class Floor(Part, Compiled):
    """The least power in the last one to two windows: Martin's minimum statistics."""

    saved = ("level", "_lowest", "_age")

    level: Vector
    _lowest: Vector  # In the present window.
    _age: int
    _window: int

    def __init__(self, framing: Framing) -> None:
        self.level, self._lowest = np.full((2, BANDS), TINY)
        self._window = framing.blocks(_FLOOR_S)

    def update(self, powers: Floats, afresh: bool) -> None:
        self._age = (self._age + 1) % self._window
        for band in range(BANDS):
            if afresh:
                self.level[band] = self._lowest[band] = powers[band]
            elif not self._age:
                self.level[band], self._lowest[band] = self._lowest[band], powers[band]
            self._lowest[band] = min(self._lowest[band], powers[band])
            self.level[band] = min(self.level[band], powers[band])


class Leakage(Part, Compiled):
    """The logarithm of the error's power over a source's, when the error is at its least.

    It is a mean of amplitudes of source over error, which the quietest moments rule, so near speech
    hardly moves it. Each frame counts by the source's amplitude, so that pauses don't.
    """

    saved = ("weight", "_sum")

    ratio: Vector
    weight: Vector
    _sum: Vector

    def __init__(self) -> None:
        self.ratio, self.weight, self._sum = np.full((3, BANDS), TINY)

    def update(self, source: Floats, error: Floats, counted: bool, forgetting: float) -> None:
        gain, keep = 1.0 * counted, 1 - forgetting
        for at in range(0, BANDS, WIDTH):
            power = load(source, (at,))
            weight = keep * load(self.weight, (at,)) + gain * root(power)
            summed = keep * load(self._sum, (at,)) + gain * power / root(load(error, (at,)))
            store(self.weight, (at,), weight)
            store(self._sum, (at,), summed)
            store(self.ratio, (at,), 2 * log(weight / summed))


class Trend(Part, Compiled):
    """Weighted means and second moments of x and e, the logarithms of far end and error."""

    saved = ("far", "error", "removed", "_far_square", "_error_square", "_product")

    far: Vector
    error: Vector
    removed: Vector  # The logarithm of the microphone's power over the error's.
    _far_square: Vector
    _error_square: Vector
    _product: Vector

    def __init__(self) -> None:
        self.far, self.error, self.removed = np.zeros((3, BANDS))
        self._far_square, self._error_square, self._product = np.zeros((3, BANDS))

    def update(self, at: int, share: Lanes, x: Lanes, e: Lanes, removed: Lanes) -> None:
        """Move the means of the bands from `at` on by `share` of the way."""
        for means, value in (
            (self.far, x),
            (self.error, e),
            (self.removed, removed + TINY),
            (self._far_square, x * x),
            (self._error_square, e * e),
            (self._product, x * e),
        ):
            mean = load(means, (at,))
            store(means, (at,), mean + share * (value - mean))

    def relation(self, at: int) -> tuple[Lanes, Lanes]:
        """The correlation of x and e, and the ratio of their variances, e's over x's."""
        x, e = load(self.far, (at,)), load(self.error, (at,))
        of_x = larger(load(self._far_square, (at,)) - x * x, 0) + _LEAST_VARIANCE
        of_e = larger(load(self._error_square, (at,)) - e * e, 0) + _LEAST_VARIANCE
        return (load(self._product, (at,)) - x * e) / root(of_x * of_e), of_e / of_x
