"""The operator I − Aᵀ of a Markov chain on a grid, applied without a matrix.

    (1 + outflowᵢ) xᵢ − Σ rate(j → i) xⱼ = bᵢ,       j a neighbour of i

Points are taken in runs that span the last few axes. Rates that repeat in every run are kept once.
Indices are unsigned where a loop should be vector code: Numba's test for negative ones prevents it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sigstream_hardware.jit.kernels import inner, kernel, uint64

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Shape: TypeAlias = tuple[int, ...]
# For each axis, the rates of jumping up and down. They broadcast to the grid, and are 0 where they
# would lead off it.
Rates: TypeAlias = Sequence[tuple[Floats, Floats]]

_SHORTEST_RUN = 100  # Points. Shorter loops spend their time starting and stopping.


class Operator(NamedTuple):
    """I − Aᵀ as kernels read it. A direction is down or up an axis."""

    rates: Floats  # The distinct runs of rates of arriving.
    which: Integers  # For each run and direction, the row of `rates` that applies.
    offsets: Integers  # For each direction, how many points away the neighbour is.
    diagonal: Floats
    black: NDArray[np.bool]  # The colour of each point on a chessboard.


def checked_rates(shape: Shape, rates: Rates) -> Rates:
    """As doubles with an axis for each of the grid's. Raises ValueError unless they are `Rates`."""
    if len(rates) != len(shape) or any(len(pair) != 2 for pair in rates):
        raise ValueError(f"rates should hold a pair (up, down) for each axis of the grid {shape}")

    def checked(given: Floats, axis: int, way: str, edge: int) -> Floats:
        rate = np.array(given, np.float64, ndmin=len(shape))
        name = f"the rates {way} axis {axis} of the grid {shape}"
        if rate.ndim > len(shape) or any(
            n not in (1, m) for n, m in zip(rate.shape, shape, strict=True)
        ):
            raise ValueError(f"{name} should broadcast to it, but have the shape {rate.shape}")
        if not (np.isfinite(rate) & (rate >= 0)).all():
            raise ValueError(f"{name} should be finite and not negative")
        if rate.take(edge, axis).any():
            raise ValueError(f"{name} should be 0 at the edge, where a jump would lead off it")
        return rate

    return [
        (checked(up, axis, "up", -1), checked(down, axis, "down", 0))
        for axis, (up, down) in enumerate(rates)
    ]


class Stencil:
    """One grid's operator. Vectors are flat, in C order. Nothing changes after construction."""

    def __init__(self, shape: Shape, rates: Rates) -> None:
        self.shape, self.size = shape, math.prod(shape)
        rates = checked_rates(shape, rates)
        # For each axis, the mean rate of jumping along it.
        self.couplings = [float(np.mean(up + down)) for up, down in rates]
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
        self.operator = Operator(
            np.ascontiguousarray(np.concatenate(runs)),
            np.ascontiguousarray(np.transpose(which)),
            np.array(offsets, dtype=np.int64),
            diagonal.ravel(),
            np.ravel(sum(np.indices(shape, sparse=True), np.int64(0)) % 2 == 1),
        )

    def relax(self, x: Floats, b: Floats, omega: float, sweeps: int) -> None:
        """Successive over-relaxation in place: all red points, then all black."""
        _relax(self.operator, x, b, omega, sweeps)

    def residual(self, x: Floats, b: Floats, out: Floats) -> float:
        """Write b − (I − Aᵀ)x to `out`, and return its 1-norm."""
        return _residual(self.operator, x, b, out)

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
        if x.shape != (self.size,):
            raise ValueError(f"x has the shape {x.shape}, but the grid has {self.size} points")
        total = np.zeros(self.size)
        _walk(self.operator, x.copy(), np.empty(self.size), weights, total)
        return total


@inner
def _gather(operator: Operator, x: Floats, run: int, total: Floats) -> None:
    """What flows into each point of a run from its neighbours."""
    rates, which, offsets = operator.rates, operator.which, operator.offsets
    for i in range(len(total)):
        total[i] = 0.0
    n = len(total)
    for side in range(0, len(offsets), 2):
        # An offset that crosses an edge lands on a stranger, but there the rate is 0.
        low, high = run * n + offsets[side], run * n + offsets[side + 1]
        below, above = uint64(which[run, side]), uint64(which[run, side + 1])
        # Both neighbours are within the array from `first` to `stop`, and one of them elsewhere.
        first = min(n, max(0, -low))
        stop = max(0, min(n, len(x) - high))
        for i in range(min(first, stop)):
            total[uint64(i)] += rates[above, uint64(i)] * x[uint64(high + i)]
        at, left, right = uint64(first), uint64(low + first), uint64(high + first)
        for i in range(uint64(max(0, stop - first))):
            total[at + i] += (
                rates[below, at + i] * x[left + i] + rates[above, at + i] * x[right + i]
            )
        for i in range(max(first, stop), n):
            total[uint64(i)] += rates[below, uint64(i)] * x[uint64(low + i)]


@kernel
def _relax(operator: Operator, x: Floats, b: Floats, omega: float, sweeps: int) -> None:
    """xᵢ += ω·((bᵢ + inflowᵢ)/diagonalᵢ − xᵢ): Young's successive over-relaxation."""
    n, diagonal, black = operator.rates.shape[1], operator.diagonal, operator.black
    total = np.empty(n)
    for half in range(2 * sweeps):
        for run in range(len(x) // n):
            _gather(operator, x, run, total)
            # Working out both colours and keeping one is quicker than skipping every other point.
            for i in range(uint64(n)):
                at = uint64(run * n) + i
                weight = omega if black[at] == (half % 2 == 1) else 0.0
                x[at] += weight * ((b[at] + total[i]) / diagonal[at] - x[at])


@kernel
def _residual(operator: Operator, x: Floats, b: Floats, out: Floats) -> float:
    n, diagonal = operator.rates.shape[1], operator.diagonal
    total = np.empty(n)
    for run in range(len(x) // n):
        _gather(operator, x, run, total)
        start = uint64(run * n)
        for i in range(uint64(n)):
            out[start + i] = b[start + i] + total[i] - diagonal[start + i] * x[start + i]
    norm = 0.0
    for i in range(len(out)):
        norm += abs(out[i])
    return norm


@kernel
def _walk(operator: Operator, x: Floats, moved: Floats, weights: Floats, out: Floats) -> None:
    n, diagonal = operator.rates.shape[1], operator.diagonal
    total = np.empty(n)
    for weight in weights:
        for run in range(len(x) // n):
            _gather(operator, x, run, total)
            start = uint64(run * n)
            for i in range(uint64(n)):
                out[start + i] += weight * x[start + i]
                moved[start + i] = total[i] + (2 - diagonal[start + i]) * x[start + i]
        x, moved = moved, x
