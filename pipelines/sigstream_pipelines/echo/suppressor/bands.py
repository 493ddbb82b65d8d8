"""The 32 overlapping bands in which the suppressor listens, and the bins that make them up."""

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Indices, Singles
from sigstream_hardware.jit.vectors import (
    WIDTH,
    Lanes,
    SingleMatrix,
    aligned,
    load,
    padded,
    singles,
    total,
)
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.fft.frames import TINY
from sigstream_pipelines.echo.framing import Framing

BANDS = 32

_VOICED_HZ = 4000.0  # Harmonics are plain below this.


class Bands(Compiled):
    """Triangles whose centres are evenly spaced in mels up to 8 kHz.

    Whatever is higher joins the last band. Bands above half the rate repeat the last one below it.
    """

    bins: int
    voiced: int  # The bins that may show harmonics, as a whole number of lanes.
    _triangles: SingleMatrix
    _lowest: Indices  # For each set of lanes, the bands that reach into it.
    _highest: Indices
    _first: Indices  # For each band, its first bin, how many it has, and their weights.
    _count: Indices
    _weights: SingleMatrix

    def __init__(self, framing: Framing) -> None:
        self.bins, self.voiced = framing.bins, padded(min(framing.bin(_VOICED_HZ), framing.block))
        hertz = np.linspace(0, framing.rate / 2, framing.bins)
        position = np.minimum(1, np.log1p(hertz / 700) / np.log1p(8000 / 700)) * (BANDS - 1)
        self.triangles = np.maximum(0, 1 - abs(position - np.arange(BANDS)[:, np.newaxis]))
        self._triangles = aligned(BANDS, padded(self.bins), dtype=np.float32)
        self._triangles[:, : self.bins] = self.triangles
        reach = self._triangles.reshape(BANDS, -1, WIDTH).max(axis=2) > 0
        self._lowest, self._highest = reach.argmax(axis=0), BANDS - 1 - reach[::-1].argmax(axis=0)
        filled = np.maximum.accumulate(np.arange(BANDS) * (self.triangles.sum(axis=1) > 0.1))
        rows = self.triangles[filled]
        self._first, self._count = (rows > 0).argmax(axis=1), (rows > 0).sum(axis=1)
        self._weights = aligned(BANDS, padded(self._count.max()), dtype=np.float32)
        for weights, row, count in zip(self._weights, rows, self._count, strict=True):
            weights[:count] = row[row > 0] / row.sum()

    def per_bin(self, *rows: int) -> Singles:
        """Zeros for each bin, with the spare ones that lanes read past the last."""
        return aligned(*rows, padded(self.bins) + WIDTH, dtype=np.float32)

    def average(self, bins: Singles, out: Floats) -> None:
        """Each band's mean of an array from `per_bin`."""
        for band in range(BANDS):
            summed, first = singles(0), self._first[band]
            for k in range(0, self._count[band], WIDTH):
                summed = summed + load(self._weights, (band, k)) * load(bins, (first + k,))
            out[band] = total(summed) + TINY

    def at(self, bands: Floats | Singles, k: int) -> Lanes:
        """Values for the bins from k on, on straight lines between the bands' centres."""
        summed = singles(0)
        for band in range(self._lowest[k // WIDTH], self._highest[k // WIDTH] + 1):
            summed = summed + load(self._triangles, (band, k)) * bands[band]
        return summed
