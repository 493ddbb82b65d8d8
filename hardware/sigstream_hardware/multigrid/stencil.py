"""The operator I − Aᵀ of a Markov chain on a grid, applied without a matrix.

    (1 + outflowᵢ) xᵢ − Σ rate(j → i) xⱼ = bᵢ,       j a neighbour of i

Points are taken in runs that span the last few axes. Rates that repeat in every run are kept once.
Indices are unsigned where a loop should be vector code: Numba's test for negative ones prevents it.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sigstream_hardware.jit.kernels import kernel

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Shape: TypeAlias = tuple[int, ...]
# For each axis, the rates of jumping up and down. They broadcast to the grid, are full length on
# their own axis, and are 0 where they would lead off it.
Rates: TypeAlias = Sequence[tuple[Floats, Floats]]
# The distinct runs of rates; for each run and direction, which of them applies; and for each
# direction, how many points away the neighbour is.
Inflow: TypeAlias = tuple[Floats, Integers, Integers]

_SHORTEST_RUN = 100  # Shorter loops spend their time starting and stopping.
_u: Any = np.uint64


class Stencil:
    """One grid's operator. Vectors are flat, in C order. Nothing changes after construction."""

    def __init__(self, shape: Shape, rates: Rates) -> None:
        self.shape, self.size = shape, math.prod(shape)
        outer = len(shape) - 1
        while outer and math.prod(shape[outer:]) < _SHORTEST_RUN:
            outer -= 1
        runs: list[Floats] = []
        which, offsets = [], []
        diagonal = np.ones(shape)
        for axis, (up, down) in enumerate(rates):
            diagonal += up + down
            for rate, side in ((up, -1), (down, 1)):
                arriving = np.roll(rate, -side, axis)
                across = arriving.shape[:outer]
                index = sum(map(len, runs)) + np.arange(math.prod(across)).reshape(across)
                which.append(np.broadcast_to(index, shape[:outer]).ravel())
                runs.append(
                    np.broadcast_to(arriving, across + shape[outer:]).reshape(index.size, -1)
                )
                offsets.append(side * math.prod(shape[axis + 1 :]))
        self.diagonal = diagonal.ravel()
        self.inflow: Inflow = (
            np.ascontiguousarray(np.concatenate(runs)),
            np.ascontiguousarray(np.transpose(which)),
            np.array(offsets, dtype=np.int64),
        )
        self.black = np.ravel(sum(np.indices(shape, sparse=True), np.int64(0)) % 2 == 1)

    def relax(self, x: Floats, b: Floats, omega: float, sweeps: int) -> None:
        """Successive over-relaxation in place: all red points, then all black."""
        _relax(x, b, self.inflow, self.diagonal, self.black, omega, sweeps)

    def residual(self, x: Floats, b: Floats, out: Floats) -> float:
        """Write b − (I − Aᵀ)x to `out`, and return its 1-norm."""
        return _residual(x, b, self.inflow, self.diagonal, out)

    def inverse(self) -> Floats:
        """(I − Aᵀ)⁻¹ in full, for a small grid. Dominant columns need no pivots.

        LAPACK is quicker, but its last bits depend on the number of threads.
        """
        table, zero = np.empty((self.size, self.size)), np.zeros(self.size)
        for unit, column in zip(-np.eye(self.size), table, strict=True):
            self.residual(unit, zero, column)
        for k in range(self.size):
            pivot, column = table[k, k], table[:, k].copy()
            table[:, k], table[k, k], column[k] = 0, 1, 0
            table[k] /= pivot
            table -= np.outer(column, table[k])
        return np.ascontiguousarray(table.T)

    def walk(self, x: Floats, weights: Floats) -> Floats:
        """Σ weights[k] (I + Aᵀ)ᵏ x: the rates are taken as chances, so must sum to 1 at most."""
        total = np.zeros(self.size)
        _walk(x.copy(), np.empty(self.size), self.inflow, self.diagonal, weights, total)
        return total


@kernel
def _gather(x: Floats, inflow: Inflow, run: int, total: Floats) -> None:
    """What flows into each point of a run from its neighbours."""
    rates, which, offsets = inflow
    for i in range(len(total)):
        total[i] = 0.0
    n = len(total)
    for side in range(0, len(offsets), 2):
        # An offset that crosses an edge lands on a stranger, but there the rate is 0.
        low, high = run * n + offsets[side], run * n + offsets[side + 1]
        below, above = _u(which[run, side]), _u(which[run, side + 1])
        # Both neighbours are within the array from `first` to `stop`, and one of them elsewhere.
        first = min(n, max(0, -low))
        stop = max(0, min(n, len(x) - high))
        for i in range(min(first, stop)):
            total[_u(i)] += rates[above, _u(i)] * x[_u(high + i)]
        at, left, right = _u(first), _u(low + first), _u(high + first)
        for i in range(_u(max(0, stop - first))):
            total[at + i] += (
                rates[below, at + i] * x[left + i] + rates[above, at + i] * x[right + i]
            )
        for i in range(max(first, stop), n):
            total[_u(i)] += rates[below, _u(i)] * x[_u(low + i)]


@kernel
def _relax(
    x: Floats,
    b: Floats,
    inflow: Inflow,
    diagonal: Floats,
    black: NDArray[np.bool],
    omega: float,
    sweeps: int,
) -> None:
    n = inflow[0].shape[1]
    total = np.empty(n)
    for half in range(2 * sweeps):
        for run in range(len(x) // n):
            _gather(x, inflow, run, total)
            # Working out both colours and keeping one is quicker than skipping every other point.
            for i in range(_u(n)):
                at = _u(run * n) + i
                weight = omega if black[at] == (half % 2 == 1) else 0.0
                x[at] += weight * ((b[at] + total[i]) / diagonal[at] - x[at])


@kernel
def _residual(x: Floats, b: Floats, inflow: Inflow, diagonal: Floats, out: Floats) -> float:
    n = inflow[0].shape[1]
    total = np.empty(n)
    for run in range(len(x) // n):
        _gather(x, inflow, run, total)
        start = _u(run * n)
        for i in range(_u(n)):
            out[start + i] = b[start + i] + total[i] - diagonal[start + i] * x[start + i]
    norm = 0.0
    for i in range(len(out)):
        norm += abs(out[i])
    return norm


@kernel
def _walk(
    x: Floats, moved: Floats, inflow: Inflow, diagonal: Floats, weights: Floats, out: Floats
) -> None:
    n = inflow[0].shape[1]
    total = np.empty(n)
    for weight in weights:
        for run in range(len(x) // n):
            _gather(x, inflow, run, total)
            start = _u(run * n)
            for i in range(_u(n)):
                out[start + i] += weight * x[start + i]
                moved[start + i] = total[i] + (2 - diagonal[start + i]) * x[start + i]
        x, moved = moved, x
