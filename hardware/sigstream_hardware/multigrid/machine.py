"""The layered processor-grid machine of Baras, section 4.

Each grid of the cycle has its own layer of processors, and one layer works while the others wait.
In a step a processor does one thing at one point: relaxes it, takes its residual, or passes it to
or from the layer below. Steps are counted from the programs that the layers actually execute.
"""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from sigstream_hardware.multigrid.cycle import Multigrid, Solution
from sigstream_hardware.multigrid.layer import IDLE, Layer
from sigstream_hardware.multigrid.stencil import Floats, Integers, Rates, Shape, Stencil

# On stale values, relaxation is sure to converge only with ω up to about 1 (Chazan and Miranker).
_ASYNCHRONOUS_OMEGA = 0.9


@dataclass
class Tally:
    """What a run took. A lone processor would need one step for each of the `operations`."""

    processors: int
    steps: int = 0
    operations: int = 0

    @property
    def speed_up(self) -> float:
        return self.operations / self.steps

    @property
    def efficiency(self) -> float:
        return self.speed_up / self.processors


class Machine(Multigrid):
    """`Multigrid` on layers of processors that span `axes` of the grid's axes (the paper's γ).

    By default they span all: a processor a point. With `asynchronous`, relaxation has no barriers.
    """

    def __init__(
        self,
        shape: Shape,
        rates: Callable[[Shape], Rates],
        *,
        cycle: Literal["V", "W"] = "V",
        tolerance: float = 1e-8,
        axes: int | None = None,
        asynchronous: bool = False,
    ) -> None:
        self._axes = len(shape) if axes is None else axes
        if not 0 <= self._axes <= len(shape):
            raise ValueError(f"axes should be from 0 to {len(shape)}, not {axes}")
        super().__init__(shape, rates, cycle=cycle, tolerance=tolerance)
        self._asynchronous = asynchronous
        self._layers = [Layer(stencil, self._axes) for stencil in self._levels]
        self._programs: dict[tuple[int, int], Integers] = {}
        self._tally = Tally(0)

    def solve(self, b: ArrayLike) -> Solution:
        return self.run(b)[0]

    def run(self, b: ArrayLike) -> tuple[Solution, Tally]:
        """Solve, and count. The convergence test's residual is counted, but not its sum."""
        running = copy(self)  # With a tally of its own, so that threads can share the machine.
        running._tally = Tally(sum(layer.processors for layer in self._layers))
        return Multigrid.solve(running, b), running._tally

    def theorem_6(self) -> float | None:
        """The paper's efficiency for wide, evenly halved grids; None where it gives no figure."""
        shape = self._levels[0].shape
        points, layer = 1 << len(shape), 1 << self._axes
        column, visits = points // layer, self._visits
        if self._axes == 0:
            return None
        if visits < column:
            return (layer - 1) * (column - visits) / (points - visits)
        if visits == column:
            return (layer - 1) * column / ((points - visits) * math.log2(max(shape) + 1))
        return None

    def _is_coarsest(self, level: Stencil) -> bool:
        """The layers go down to a single point, as in the paper's figure 3."""
        return level.size == 1

    def _count(self, program: Integers) -> None:
        self._tally.steps += len(program)
        self._tally.operations += int(np.count_nonzero(program != IDLE))

    def _relax(self, level: int, x: Floats, b: Floats, omega: float, sweeps: int) -> None:
        layer = self._layers[level]
        if (level, sweeps) not in self._programs:
            write = layer.free_running if self._asynchronous else layer.in_step
            self._programs[level, sweeps] = write(sweeps)
        omega = min(omega, _ASYNCHRONOUS_OMEGA) if self._asynchronous and len(x) > 1 else omega
        layer.relax(self._programs[level, sweeps], x, b, omega)
        self._count(self._programs[level, sweeps])

    def _residual(self, level: int, x: Floats, b: Floats, out: Floats) -> float:
        self._layers[level].residual(x, b, out)
        self._count(self._layers[level].every_point)
        return float(np.abs(out).sum())

    def _restrict(self, level: int, residual: Floats) -> Floats:
        coarse = np.zeros(self._levels[level + 1].size)
        self._layers[level].exchange(self._transfers[level], residual, coarse, down=True)
        self._count(self._layers[level].every_point)
        return coarse

    def _correct(self, level: int, x: Floats, correction: Floats) -> None:
        transfer = self._transfers[level]
        self._layers[level].exchange(transfer, x, correction * transfer.share, down=False)
        self._count(self._layers[level].every_point)
