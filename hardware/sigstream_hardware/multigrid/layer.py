"""One layer of the machine: a grid of processors, each with a column of the points, in lock-step.

A program has a row for each step and a column for each processor, and names the point that the
processor then works on, or is IDLE. Within a step every processor reads before any writes.
"""

import math

import numpy as np

from sigstream_hardware.jit.kernels import inner, kernel
from sigstream_hardware.multigrid.stencil import Floats, Integers, Operator, Stencil
from sigstream_hardware.multigrid.transfer import Bracket, Transfer

IDLE = -1
_SLOWEST = 0.8  # Free-running processors work on this share of the steps, or more.


class Layer:
    """Processors span the first `axes` axes of the grid, so neighbours hold neighbouring points."""

    def __init__(self, stencil: Stencil, axes: int) -> None:
        self.stencil = stencil
        self.processors = math.prod(stencil.shape[:axes])
        points = np.arange(stencil.size).reshape(self.processors, -1)
        black = stencil.operator.black.reshape(points.shape)
        self.every_point = np.ascontiguousarray(points.T)
        self._queues = np.take_along_axis(points, np.argsort(black, axis=1, kind="stable"), axis=1)
        self._red_black = np.vstack([_only(points, black == colour) for colour in (0, 1)])

    def in_step(self, sweeps: int) -> Integers:
        """Red-black sweeps: nobody starts on a colour until all have finished the other."""
        return np.tile(self._red_black, (sweeps, 1))

    def free_running(self, sweeps: int) -> Integers:
        """Each processor sweeps at its own uneven pace, with whatever its neighbours last wrote.

        The fast ones go round again until the slowest has made `sweeps` sweeps.
        """
        random = np.random.default_rng([self.stencil.size, sweeps])
        pace = random.uniform(_SLOWEST, 1, self.processors)
        length = self._queues.shape[1]
        done, steps = np.zeros(self.processors, dtype=np.int64), []
        while done.min() < sweeps * length:
            working = random.random(self.processors) < pace
            next_up = self._queues[np.arange(self.processors), done % length]
            steps.append(np.where(working, next_up, IDLE))
            done += working
        return np.array(steps)

    def relax(self, program: Integers, x: Floats, b: Floats, omega: float) -> None:
        _run(program, self.stencil.operator, x, b, omega, x)

    def residual(self, x: Floats, b: Floats, out: Floats) -> None:
        _run(self.every_point, self.stencil.operator, x, b, 0.0, out)

    def exchange(self, transfer: Transfer, fine: Floats, coarse: Floats, down: bool) -> None:
        """Each processor adds its points into the layer below, or the reverse, one a step."""
        between = Bracket(*map(np.concatenate, zip(*transfer.brackets, strict=True)))
        shapes = np.array([transfer.fine, transfer.coarse])
        _exchange(self.every_point, fine, coarse, shapes, between, down)


def _only(points: Integers, wanted: np.ndarray) -> Integers:
    """The program in which each processor works through its wanted points."""
    queues = -np.sort(-np.where(wanted, points, IDLE), axis=1)
    return np.ascontiguousarray(queues[:, : wanted.sum(axis=1).max()].T)


@kernel
def _run(
    program: Integers, operator: Operator, x: Floats, b: Floats, omega: float, out: Floats
) -> None:
    """Write each point's relaxed value to `out`; or its residual, if `omega` is 0."""
    rates, which, offsets, diagonal, _ = operator
    n = rates.shape[1]
    latch = np.empty(program.shape[1])
    for step in range(len(program)):
        for processor in range(len(latch)):
            point = program[step, processor]
            if point != IDLE:
                run, i = point // n, point % n
                defect = b[point] - diagonal[point] * x[point]
                for side in range(which.shape[1]):
                    rate = rates[which[run, side], i]
                    if rate != 0:  # It is 0 wherever there is no neighbour.
                        defect += rate * x[point + offsets[side]]
                latch[processor] = x[point] + omega * defect / diagonal[point] if omega else defect
        for processor in range(len(latch)):
            point = program[step, processor]
            if point != IDLE:
                out[point] = latch[processor]


@inner
def _exchange(
    program: Integers, fine: Floats, coarse: Floats, shapes: Integers, between: Bracket, down: bool
) -> None:
    """A point is wired to the corners of the coarse cell around it, axis after axis."""
    lower, upper, share = between
    for step in program:
        for point in step:
            for corner in range(1 << shapes.shape[1]):
                rest, table, target, stride, weight = point, len(share), 0, 1, 1.0
                for axis in range(shapes.shape[1] - 1, -1, -1):
                    table -= shapes[0, axis]
                    cell = table + rest % shapes[0, axis]
                    rest //= shapes[0, axis]
                    high = corner >> axis & 1
                    target += stride * (upper[cell] if high else lower[cell])
                    weight *= share[cell] if high else 1 - share[cell]
                    stride *= shapes[1, axis]
                if down:
                    coarse[target] += weight * fine[point]
                else:
                    fine[point] += weight * coarse[target]
