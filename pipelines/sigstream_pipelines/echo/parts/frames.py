"""From blocks to spectra and back. All of a block's transforms share one pass of the lanes."""

from functools import cache
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from sigstream_hardware.jit import kernel
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.fft import forward, inverse, unit_roots
from sigstream_pipelines.echo.framing import MIC_DELAY, Framing
from sigstream_pipelines.echo.lanes import HALF, WIDTH, aligned, load, spread, store
from sigstream_pipelines.echo.part import Part

Spectrum: TypeAlias = NDArray[np.complex128]

# Rows of the blocks and of their spectra. STEADY and FREE are the errors of the two long filters.
STEADY, FREE, MIC, FAR = range(4)
ROWS = 4

TINY = 1e-30  # Added to powers, so that silence divides safely and never becomes subnormal.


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


@cache
def _bit_reversed(length: int) -> NDArray[np.intp]:
    order = np.zeros(1, np.intp)
    while len(order) < length:
        order = np.concatenate((2 * order, 2 * order + 1))
    return order


class Frames(Part):
    """blocks: the rows to analyse next.

    windowed: their spectra over this block and the last, tapered.
    plain: their spectra over this block alone, which weigh its newest samples fully.
    """

    saved = ("_previous", "_overlap", "_last_sample")

    def __init__(self, framing: Framing) -> None:
        block = framing.block
        self._emphasis = framing.emphasis
        self._tables = (window(block), _bit_reversed(2 * block), unit_roots(2 * block))
        self._work = aligned(2 * block, WIDTH)
        self.blocks = np.zeros((ROWS, block))
        self.windowed, self.plain = np.zeros((2, ROWS, framing.bins), complex)
        self._previous = np.zeros((ROWS, block))
        self._overlap = np.zeros(block)
        self._last_sample = 0.0

    def analyse(self) -> None:
        _analyse(self.blocks, self._previous, self.windowed, self.plain, self._work, *self._tables)

    def synthesise(self, cleaned: Spectrum, out: Floats) -> None:
        """Overlap-add a windowed frame into `out`, and turn `plain[STEADY]` back into its block."""
        self._last_sample = _synthesise(
            cleaned, self.plain[STEADY], out, self.blocks[STEADY], self._overlap,
            self._last_sample, self._emphasis, self._work, *self._tables,
        )  # fmt: skip


@kernel(nogil=False)
def _analyse(
    blocks: Floats,
    previous: Floats,
    windowed: Spectrum,
    plain: Spectrum,
    work: Floats,
    window: Floats,
    order: NDArray[np.intp],
    roots: Floats,
) -> None:
    block = blocks.shape[1]
    for n in range(block):
        store(work, (n, 0), spread(0.0))
        store(work, (block + n, 0), spread(0.0))
        for row in range(ROWS):
            work[n, row] = previous[row, n] * window[n]
            work[block + n, row] = blocks[row, n] * window[block + n]
            work[n, ROWS + row] = previous[row, n] = blocks[row, n]
    forward(work, roots)
    for k in range(block + 1):
        at = order[k]
        for row in range(ROWS):
            windowed[row, k] = complex(work[at, row], work[at, HALF + row])
            plain[row, k] = complex(work[at, ROWS + row], work[at, HALF + ROWS + row])


@kernel(nogil=False)
def _synthesise(
    cleaned: Spectrum,
    errors: Spectrum,
    out: Floats,
    errors_out: Floats,
    overlap: Floats,
    sample: float,
    emphasis: float,
    work: Floats,
    window: Floats,
    order: NDArray[np.intp],
    roots: Floats,
) -> float:
    block = len(out)
    for k in range(2 * block):
        store(work, (k, 0), spread(0.0))
    for k in range(block + 1):
        # The real part of a one-sided spectrum's transform is the whole signal.
        at, scale = order[k], (1.0 if 0 < k < block else 0.5) / block
        work[at, 0], work[at, HALF] = cleaned[k].real * scale, cleaned[k].imag * scale
        work[at, 1], work[at, HALF + 1] = errors[k].real * scale, errors[k].imag * scale
    inverse(work, roots)
    for n in range(block):
        at = MIC_DELAY + n
        sample = overlap[n] + work[at, 0] * window[at] + emphasis * sample
        out[n], errors_out[n] = sample, work[n, 1]
        overlap[n] = work[block + at, 0] * window[block + at] if at < block else 0.0
    return sample if abs(sample) > 1e-20 else 0.0


@kernel(inline="always")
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
