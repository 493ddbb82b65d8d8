"""From blocks to spectra and back. All of a block's transforms share one pass of the lanes."""

from functools import cache

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Indices, Matrix, Spectra, Spectrum, Vector
from sigstream_hardware.jit.kernels import inlined, kernel
from sigstream_hardware.jit.vectors import HALF, WIDTH, SingleMatrix, aligned, load, spread, store
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.fft.complex import bit_reversed, forward, inverse, unit_roots
from sigstream_pipelines.echo.framing import MIC_DELAY, Framing
from sigstream_pipelines.echo.part import Part

# Rows of the blocks and of their spectra. STEADY and FREE are the errors of the two long filters.
STEADY, FREE, MIC, FAR = range(4)
ROWS = 4

TINY = 1e-30  # Added to powers, so that silence divides safely and never becomes subnormal.
# Bins either side to blur over. Each plain int would get a compilation of its own.
NEXT_BINS, NEAR_BINS, BAND = np.array((1, 2, 6))


@cache
def window(block: int) -> Floats:
    """Used for both analysis and synthesis: its squares, a block apart, add up to 1."""
    overlap = block - MIC_DELAY
    rise = np.sin(np.pi / 2 * (np.arange(overlap) + 0.5) / overlap)
    return np.concatenate((np.zeros(MIC_DELAY), rise, np.ones(MIC_DELAY), rise[::-1]))


def loudness(framing: Framing) -> Floats:
    """Weights that undo the emphasis, and sum a frame's powers to its mean square."""
    tilt = 1 - framing.emphasis * np.exp(-1j * np.linspace(0, np.pi, framing.bins))
    weights: Floats = 1 / (abs(tilt) * framing.block) ** 2
    weights[[0, -1]] /= 2
    return weights


class Frames(Part, Compiled):
    saved = ("_previous", "_overlap", "_last_sample")

    blocks: Matrix  # The rows to analyse next.
    windowed: Spectra  # Over this block and the last, tapered.
    plain: Spectra  # Over this block alone, which weighs its newest samples fully.
    _previous: Matrix
    _overlap: Vector
    _last_sample: float
    _emphasis: float
    _window: Vector
    _order: Indices
    _roots: SingleMatrix
    _work: SingleMatrix

    def __init__(self, framing: Framing) -> None:
        block = framing.block
        self.blocks, self._previous = np.zeros((2, ROWS, block))
        self.windowed, self.plain = np.zeros((2, ROWS, framing.bins), complex)
        self._overlap = np.zeros(block)
        self._last_sample = 0.0
        self._emphasis, self._window = framing.emphasis, window(block)
        self._order, self._roots = bit_reversed(2 * block), unit_roots(2 * block, np.float32)
        self._work = aligned(2 * block, WIDTH, dtype=np.float32)

    def analyse(self) -> None:
        blocks, work, block = self.blocks, self._work, len(self._overlap)
        for n in range(block):
            store(work, (n, 0), spread(0.0))
            store(work, (block + n, 0), spread(0.0))
            for row in range(ROWS):
                work[n, row] = self._previous[row, n] * self._window[n]
                work[block + n, row] = blocks[row, n] * self._window[block + n]
                work[n, ROWS + row] = self._previous[row, n] = blocks[row, n]
        forward(work, self._roots)
        for k in range(block + 1):
            at = self._order[k]
            for row in range(ROWS):
                self.windowed[row, k] = complex(work[at, row], work[at, HALF + row])
                self.plain[row, k] = complex(work[at, ROWS + row], work[at, HALF + ROWS + row])

    def synthesise(self, cleaned: Spectrum, out: Floats) -> None:
        """Overlap-add a windowed frame into `out`, and turn `plain[STEADY]` back into its block."""
        work, taper, errors, block = self._work, self._window, self.plain[STEADY], len(out)
        for k in range(2 * block):
            store(work, (k, 0), spread(0.0))
        for k in range(block + 1):
            # The real part of a one-sided spectrum's transform is the whole signal.
            at, scale = self._order[k], (1.0 if 0 < k < block else 0.5) / block
            work[at, 0], work[at, HALF] = cleaned[k].real * scale, cleaned[k].imag * scale
            work[at, 1], work[at, HALF + 1] = errors[k].real * scale, errors[k].imag * scale
        inverse(work, self._roots)
        sample = self._last_sample
        for n in range(block):
            at = MIC_DELAY + n
            sample = self._overlap[n] + work[at, 0] * taper[at] + self._emphasis * sample
            out[n], self.blocks[STEADY, n] = sample, work[n, 1]
            self._overlap[n] = work[block + at, 0] * taper[block + at] if at < block else 0.0
        self._last_sample = sample if abs(sample) > 1e-20 else 0.0


@inlined
def power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel
def blurred(values: Floats, reach: int) -> Floats:
    """The mean of each entry and its neighbours up to `reach` away, with the ends mirrored."""
    room = np.empty(len(values) + 2 * reach + WIDTH)
    inside = room[reach:]
    for k in range(len(values)):
        inside[k] = values[k]
    return _blur(room, len(values), reach)


@kernel
def blurred_power(spectrum: Spectrum, reach: int) -> Floats:
    room = np.empty(len(spectrum) + 2 * reach + WIDTH)
    inside = room[reach:]
    for k in range(len(spectrum)):
        inside[k] = power(spectrum[k]) + TINY
    return _blur(room, len(spectrum), reach)


@kernel
def _blur(room: Floats, count: int, reach: int) -> Floats:
    """Works in place, on values that start `reach` places in."""
    store(room, (count + 2 * reach,), spread(0.0))
    for k in range(1, reach + 1):
        room[reach - k], room[reach + count - 1 + k] = room[reach + k], room[reach + count - 1 - k]
    for k in range(0, count, WIDTH):
        summed = spread(0.0)
        for shift in range(2 * reach + 1):
            summed = summed + load(room, (k + shift,))
        store(room, (k,), summed * (1 / (2 * reach + 1)))
    return room[:count]
