"""The 32 overlapping bands in which the suppressor listens and acts."""

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Indices, Matrix, Vector
from sigstream_hardware.jit.vectors import WIDTH, load, padded, spread, total
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.fft.frames import TINY
from sigstream_pipelines.echo.framing import Framing

BANDS = 32


class Bands(Compiled):
    """Triangles whose centres are evenly spaced in mels up to 8 kHz.

    Whatever is higher joins the last band. Bands above half the rate repeat the last one below it.
    """

    _below: Indices  # For each bin, the centre below it and how far it is towards the next.
    _towards: Vector
    _first: Indices  # For each band, its first bin, how many it has, and their weights.
    _count: Indices
    _weights: Matrix

    def __init__(self, framing: Framing) -> None:
        hertz = np.linspace(0, framing.rate / 2, framing.bins)
        position = np.minimum(1, np.log1p(hertz / 700) / np.log1p(8000 / 700)) * (BANDS - 1)
        self._below = np.minimum(position.astype(np.intp), BANDS - 2)
        self._towards = position - self._below
        self.triangles = np.maximum(0, 1 - abs(position - np.arange(BANDS)[:, np.newaxis]))
        filled = np.maximum.accumulate(np.arange(BANDS) * (self.triangles.sum(axis=1) > 0.1))
        rows = self.triangles[filled]
        self._first, self._count = (rows > 0).argmax(axis=1), (rows > 0).sum(axis=1)
        self._weights = np.zeros((BANDS, padded(self._count.max())))
        for weights, row, count in zip(self._weights, rows, self._count, strict=True):
            weights[:count] = row[row > 0] / row.sum()

    def per_bin(self) -> Floats:
        """Zeros for each bin, with the spare ones that `average` reads past the last."""
        return np.zeros(len(self._below) + WIDTH)

    def average(self, bins: Floats, out: Floats) -> None:
        """Each band's mean of an array from `per_bin`."""
        for band in range(BANDS):
            summed, first = spread(0.0), self._first[band]
            for k in range(0, self._count[band], WIDTH):
                summed = summed + load(self._weights, (band, k)) * load(bins, (first + k,))
            out[band] = total(summed) + TINY

    def interpolate(self, bands: Floats, out: Floats) -> None:
        """A value for each bin, on straight lines between the bands' centres."""
        for k in range(len(self._below)):
            below = np.uintp(self._below[k])
            out[k] = bands[below] + self._towards[k] * (bands[below + np.uintp(1)] - bands[below])
