"""The operator I − Aᵀ of a Markov chain on a grid, applied line by line with no matrix.

    (1 + outflowᵢ) xᵢ − Σ rate(j → i) xⱼ = bᵢ,       j a neighbour of i

A line is a run of points along the last axis. Rates that repeat from line to line are kept once.
Indices are unsigned where a loop should be vector code: Numba's test for negative ones prevents it.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sigstream_hardware.jit import kernel

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Shape: TypeAlias = tuple[int, ...]
# For each axis, the rates of jumping up and down. They broadcast to the grid, are full length on
# their own axis, and are 0 where they would lead off it.
Rates: TypeAlias = Sequence[tuple[Floats, Floats]]
# Distinct lines of rates; for each line and direction, which of them applies; and for each
# direction across lines, how many lines away the neighbour is.
Inflow: TypeAlias = tuple[Floats, Integers, Integers]

_VECTOR = {"contract", "reassoc", "nsz"}
_u: Any = np.uint64


class Stencil:
    """One grid's operator. Vectors are flat, in C order. Nothing changes after construction."""

    def __init__(self, shape: Shape, rates: Rates) -> None:
        self.shape, self.size = shape, math.prod(shape)
        lines: list[Floats] = []
        which, offsets = [], []
        diagonal = np.ones(shape)
        for axis, (up, down) in enumerate(rates):
            diagonal += up + down
            for rate, side in ((up, -1), (down, 1)):
                arriving = np.roll(rate, -side, axis)
                across = arriving.shape[:-1]
                index = sum(map(len, lines)) + np.arange(math.prod(across)).reshape(across)
                which.append(np.broadcast_to(index, shape[:-1]).ravel())
                lines.append(np.broadcast_to(arriving, (*across, shape[-1])).reshape(-1, shape[-1]))
                offsets.append(side * math.prod(shape[axis + 1 : -1]))
        self.diagonal = diagonal.ravel()
        self.inflow: Inflow = (
            np.ascontiguousarray(np.concatenate(lines)),
            np.ascontiguousarray(np.transpose(which)),
            np.array(offsets[:-2], dtype=np.int64),
        )
        # Red or black, for the first point of each line.
        self.colours = np.ravel(sum(np.indices(shape[:-1], sparse=True), np.int64(0)) % 2)

    def relax(self, x: Floats, b: Floats, omega: float, sweeps: int) -> None:
        """Successive over-relaxation in place: all red points, then all black."""
        _relax(x, b, self.inflow, self.diagonal, self.colours, omega, sweeps)

    def residual(self, x: Floats, b: Floats, out: Floats) -> float:
        """Write b − (I − Aᵀ)x to `out`, and return its 1-norm."""
        return _residual(x, b, self.inflow, self.diagonal, out)

    def walk(self, x: Floats, weights: Floats) -> Floats:
        """Σ weights[k] (I + Aᵀ)ᵏ x: the rates are taken as chances, so must sum to 1 at most."""
        total = np.zeros(self.size)
        _walk(x.copy(), np.empty(self.size), self.inflow, self.diagonal, weights, total)
        return total


@kernel(inline="always")
def _gather(x: Floats, inflow: Inflow, line: int, total: Floats) -> None:
    """What flows into each point of a line from its neighbours."""
    rates, which, offsets = inflow
    n, one = _u(len(total)), _u(1)
    start = _u(line) * n
    below, above = _u(which[line, len(offsets)]), _u(which[line, len(offsets) + 1])
    total[0] = 0.0
    for i in range(n - one):
        total[i + one] = rates[below, i + one] * x[start + i]
    for i in range(n - one):
        total[i] += rates[above, i] * x[start + i + one]
    for side in range(0, len(offsets), 2):
        # At an edge the rate is 0, so any line will do for the neighbour that isn't there.
        low = _u(max(line + offsets[side], 0)) * n
        high = _u(min(line + offsets[side + 1], len(which) - 1)) * n
        below, above = _u(which[line, side]), _u(which[line, side + 1])
        for i in range(n):
            total[i] += rates[below, i] * x[low + i] + rates[above, i] * x[high + i]


@kernel(fastmath=_VECTOR)
def _relax(
    x: Floats,
    b: Floats,
    inflow: Inflow,
    diagonal: Floats,
    colours: Integers,
    omega: float,
    sweeps: int,
) -> None:
    n = len(x) // len(colours)
    total = np.empty(n)
    for half in range(2 * sweeps):
        for line in range(len(colours)):
            _gather(x, inflow, line, total)
            for i in range((colours[line] + half) % 2, n, 2):
                at = _u(line * n + i)
                x[at] += omega * ((b[at] + total[_u(i)]) / diagonal[at] - x[at])


@kernel(fastmath=_VECTOR)
def _residual(x: Floats, b: Floats, inflow: Inflow, diagonal: Floats, out: Floats) -> float:
    n = inflow[0].shape[1]
    total = np.empty(n)
    for line in range(len(x) // n):
        _gather(x, inflow, line, total)
        start = _u(line * n)
        for i in range(_u(n)):
            out[start + i] = b[start + i] + total[i] - diagonal[start + i] * x[start + i]
    norm = 0.0
    for i in range(len(out)):
        norm += abs(out[i])
    return norm


@kernel(fastmath=_VECTOR)
def _walk(
    x: Floats, moved: Floats, inflow: Inflow, diagonal: Floats, weights: Floats, out: Floats
) -> None:
    n = inflow[0].shape[1]
    total = np.empty(n)
    for weight in weights:
        for line in range(len(x) // n):
            _gather(x, inflow, line, total)
            start = _u(line * n)
            for i in range(_u(n)):
                out[start + i] += weight * x[start + i]
                moved[start + i] = total[i] + (2 - diagonal[start + i]) * x[start + i]
        x, moved = moved, x
