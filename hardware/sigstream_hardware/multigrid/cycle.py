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
MAX_CYCLES = 100
_OMEGA = 1.15
_SMALL = 400  # Points that are solved outright: still coarser grids misjudge the drift.


class Solution(NamedTuple):
    """`residual` is relative to b, in the 1-norm."""

    x: Floats
    cycles: int
    residual: float


class Multigrid:
    """A solver that any number of threads may use at once.

    `rates(shape)` gives the chain on a grid of that shape over the same box: for each axis, the
    expected jumps up and down from each cell in one step. The arrays broadcast to the shape, have
    its number of axes and full length on their own, and are 0 where they would lead off the grid.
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
        self._visits, self._tolerance = (1 if cycle == "V" else 2), tolerance
        self._levels: list[Stencil] = []
        while not self._levels or shape != self._levels[-1].shape:
            chain = rates(shape)
            self._levels.append(Stencil(shape, chain))
            if not self._is_coarsest(self._levels[-1]):
                shape = _coarser(shape, chain)
        self._transfers = [Transfer(a.shape, b.shape) for a, b in pairwise(self._levels)]
        coarsest = self._levels[-1]
        self._inverse = coarsest.inverse() if 1 < coarsest.size <= _SMALL else None

    def solve(self, b: ArrayLike) -> Solution:
        """Cycle until the tolerance is met, or `MAX_CYCLES` times."""
        rhs = np.array(b, dtype=np.float64).ravel()
        if rhs.size != self._levels[0].size:
            raise ValueError(f"b has {rhs.size} values, but the grid has {self._levels[0].size}")
        x, scratch = rhs.copy(), np.empty(len(rhs))
        scale = float(np.abs(rhs).sum()) or 1.0
        cycles, residual, helping = 0, np.inf, True
        while residual > self._tolerance and cycles < MAX_CYCLES:
            if helping:
                self._cycle(0, x, rhs)
            else:
                self._relax(0, x, rhs, 1.0, 16 * SWEEPS)
            before, residual = residual, self._residual(0, x, rhs, scratch) / scale
            # Where drift swamps diffusion, coarse grids can mislead. Gauss-Seidel never diverges.
            helping = helping and residual < 0.9 * before
            cycles += 1
        return Solution(x.reshape(np.shape(b)), cycles, residual)

    def _is_coarsest(self, level: Stencil) -> bool:
        """Whether the grid is small, or so loosely coupled that relaxation alone is quick."""
        return bool(level.size <= _SMALL or level.diagonal.max() < 2)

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


def _coarser(shape: Shape, rates: Rates) -> Shape:
    """Halve the strongly coupled axes: only along them does relaxation smooth the error."""
    pull = [float(np.mean(up + down)) for up, down in rates]
    return tuple(
        max(1, n // 2) if 2 * strength >= max(pull) else n
        for n, strength in zip(shape, pull, strict=True)
    )
