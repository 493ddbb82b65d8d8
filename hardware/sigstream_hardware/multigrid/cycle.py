"""Multigrid for (I − Aᵀ)x = b, the implicit step of a Markov chain on a grid (Baras, section 3).

A cycle relaxes, hands the residual to a grid of half the width, cycles there once (V) or twice (W),
adds the interpolated correction, and relaxes again. The inverse of I − Aᵀ is a stochastic matrix,
so the residual's 1-norm bounds the error's.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sigstream_hardware.multigrid.stencil import Floats, Rates, Shape, Stencil
from sigstream_hardware.multigrid.transfer import Transfer

SWEEPS = 2  # Before the coarse correction, and again after it.
MAX_CYCLES = 100  # Ten times what a grid needs where diffusion prevails.
_OMEGA = 1.15  # The over-relaxation with which red-black sweeps smooth best in 2 or 3 dimensions.
_SMALL = 400  # Points that are solved outright: still coarser grids misjudge the drift.
_STALLED = 0.9  # A cycle that leaves this share of the residual is no better than plain sweeps.
_PLAIN_SWEEPS = 16 * SWEEPS  # In place of a cycle: enough to be worth the residual that follows.


class Solution(NamedTuple):
    """`residual` is relative to b, in the 1-norm."""

    x: Floats
    cycles: int
    residual: float


class Multigrid:
    """A solver that any number of threads may use at once.

    `rates(shape)` gives the chain on a grid of that shape over the same box: for each axis, the
    expected jumps up and down from each cell in one step. The arrays broadcast to the shape, and
    are 0 where they would lead off the grid. Any others raise ValueError.
    """

    def __init__(
        self,
        shape: Shape,
        rates: Callable[[Shape], Rates],
        *,
        cycle: Literal["V", "W"] = "W",
        tolerance: float = 1e-8,
    ) -> None:
        if cycle not in ("V", "W"):
            raise ValueError(f"cycle should be 'V' or 'W', not {cycle!r}")
        shape = _checked_shape(shape)
        self._visits, self._tolerance = (1 if cycle == "V" else 2), tolerance
        self._levels: list[Stencil] = []
        while not self._levels or shape != self._levels[-1].shape:
            self._levels.append(Stencil(shape, rates(shape)))
            if not self._is_coarsest(self._levels[-1]):
                shape = _coarser(self._levels[-1])
        self._transfers = [Transfer(a.shape, b.shape) for a, b in pairwise(self._levels)]
        coarsest = self._levels[-1]
        self._inverse = coarsest.inverse() if 1 < coarsest.size <= _SMALL else None

    def solve(self, b: ArrayLike) -> Solution:
        """Cycle until the tolerance is met, or `MAX_CYCLES` times."""
        rhs = np.array(b, dtype=np.float64).ravel()
        if rhs.size != self._levels[0].size:
            raise ValueError(f"b has {rhs.size} values, but the grid has {self._levels[0].size}")
        given, shape = np.shape(b), self._levels[0].shape
        if given != shape and sorted(given) == sorted(shape) and rhs.size != max(shape):
            raise ValueError(f"b has the shape {given}, but the grid has {shape}; transpose it")
        x, scratch = rhs.copy(), np.empty(len(rhs))
        scale = float(np.abs(rhs).sum()) or 1.0
        cycles, residual, cycling = 0, np.inf, True
        while residual > self._tolerance and cycles < MAX_CYCLES:
            if cycling:
                self._cycle(0, x, rhs)
            else:
                self._relax(0, x, rhs, 1.0, _PLAIN_SWEEPS)
            before, residual = residual, self._residual(0, x, rhs, scratch) / scale
            # Where drift swamps diffusion, coarse grids can mislead. Gauss-Seidel never diverges.
            cycling = cycling and residual < _STALLED * before
            cycles += 1
        return Solution(x.reshape(given), cycles, residual)

    def _is_coarsest(self, level: Stencil) -> bool:
        """Whether the grid is small, or so loosely coupled that relaxation alone is quick."""
        return bool(level.size <= _SMALL or level.operator.diagonal.max() < 2)

    def _cycle(self, level: int, x: Floats, b: Floats) -> None:
        if level == len(self._transfers):
            if self._inverse is None:
                self._relax(level, x, b, 1.0, 1 if len(x) == 1 else 2 * SWEEPS)
            else:
                np.einsum("ij,j->i", self._inverse, b, out=x)
            return
        self._relax(level, x, b, _OMEGA, SWEEPS)
        residual = np.empty(len(x))
        self._residual(level, x, b, residual)
        coarse = self._restrict(level, residual)
        correction = np.zeros(len(coarse))
        exact = self._inverse is not None and level + 1 == len(self._transfers)
        for _ in range(1 if exact else self._visits):
            self._cycle(level + 1, correction, coarse)
        self._correct(level, x, correction)
        self._relax(level, x, b, _OMEGA, SWEEPS)

    # The four operations, which the emulated machine does in its own way.

    def _relax(self, level: int, x: Floats, b: Floats, omega: float, sweeps: int) -> None:
        self._levels[level].relax(x, b, omega, sweeps)

    def _residual(self, level: int, x: Floats, b: Floats, out: Floats) -> float:
        return self._levels[level].residual(x, b, out)

    def _restrict(self, level: int, residual: Floats) -> Floats:
        return self._transfers[level].restrict(residual)

    def _correct(self, level: int, x: Floats, correction: Floats) -> None:
        self._transfers[level].correct(x, correction)


def _checked_shape(shape: Shape) -> Shape:
    if not len(shape) or not all(isinstance(n, int | np.integer) and n > 0 for n in shape):
        raise ValueError(f"shape should be one or more whole numbers above 0, not {shape}")
    return tuple(map(int, shape))


def _coarser(level: Stencil) -> Shape:
    """Halve the strongly coupled axes: only along them does relaxation smooth the error."""
    return tuple(
        max(1, n // 2) if 2 * coupling >= max(level.couplings) else n
        for n, coupling in zip(level.shape, level.couplings, strict=True)
    )
