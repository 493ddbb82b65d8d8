"""The filter on the emulated systolic arrays.

The host feeds the arrays and keeps the books. It also runs a diffuse start, on the cpu engine,
since deciding what is zero is no work for a cell. The arrays take over once x is determined.
"""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import lru_cache
from typing import TextIO

import numpy as np
from numpy.typing import ArrayLike

from sigstream_hardware.jit.kernels import kernel
from sigstream_hardware.systolic.kalman import KalmanArray, Results, Steps
from sigstream_pipelines.block import Floats
from sigstream_pipelines.errors import BadInput
from sigstream_pipelines.kalman.filter import OUT_OF_RANGE, Estimates, Recursion, checked
from sigstream_pipelines.kalman.kernels import belief, recursion
from sigstream_pipelines.kalman.kernels.dynamics import kinematic_steps
from sigstream_pipelines.kalman.kernels.recursion import (
    COUNT,
    LOG_VARIANCES,
    RESTARTS,
    SAMPLES,
    SQUARES,
)
from sigstream_pipelines.kalman.model import Model
from sigstream_pipelines.kalman.systolic.design import DEFAULT_CELL, Design
from sigstream_pipelines.stage import State

JOB_NUMBERS = 2_000_000  # About how many numbers a job's feed may hold, which bounds its memory.


@lru_cache(maxsize=16)
def _array(n: int, m: int, design: Design) -> KalmanArray:
    return KalmanArray(n, m, design.cell, design.mantissa_bits)


@dataclass(frozen=True)
class Job:
    """A run of the arrays, for any worker."""

    design: Design
    triangle: Floats
    steps: Steps
    trace: bool

    def run(self) -> Results:
        m, n = self.steps.H.shape[1:]
        return _array(n, m, self.design).run(self.triangle, self.steps, self.trace)


class SystolicRecursion(Recursion):
    """`Recursion` on the arrays. `watch` is shown the results of each job.

    With `centred`, the arrays work on distances from the first position, which spares a word's bits
    on a planet's radius. That takes a kinematic model, whose steps leave a position at rest alone.
    """

    __slots__ = ("_centred", "_design", "_executor", "_origin", "_triangle", "_watch", "tracing")

    def __init__(
        self,
        model: Model,
        design: Design,
        watch: Callable[[Results], None],
        executor: Executor | None = None,
        freedom: float = 1.0,
        centred: bool = False,
    ) -> None:
        super().__init__(model, freedom=freedom)
        self._design, self._watch, self._executor, self._centred = design, watch, executor, centred
        self._triangle: Floats | None = None
        self._origin = np.zeros(model.states)
        self.tracing = False

    def advance(self, y: Floats, t: Floats) -> Estimates:
        y, t, n, m = y.copy(), t.copy(), self.model.states, self.model.measurements
        if not recursion.in_range(t, y):
            raise BadInput(OUT_OF_RANGE)
        found = Estimates(np.empty((len(y), n)), np.empty((len(y), n)), np.empty(y.shape), 0.0)
        done, most = 0, len(y) if self.tracing else JOB_NUMBERS // (5 * n + 2 * m) // (3 * n + m)
        while done < len(y):
            if self.belief[belief.FORM] == belief.DIFFUSE:
                part = super().advance(y[done : done + 1], t[done : done + 1])
            else:
                part = self._emulate(y[done : done + most], t[done : done + most])
            rows = slice(done, done + len(part.x))
            found.x[rows], found.std[rows], found.innovation[rows] = (
                part.x,
                part.std,
                part.innovation,
            )
            done = rows.stop
        found.loglik = recursion.loglik(self.tally)
        return found

    def _emulate(self, y: Floats, t: Floats) -> Estimates:
        """Estimates for these samples, or up to one at which the numbers overflow."""
        triangle = self._hand_over() if self._triangle is None else self._triangle
        steps = self._steps(y, t, self.tally.copy())
        job = Job(self._design, triangle, steps, self.tracing)
        results = self._executor.submit(job.run).result() if self._executor else job.run()
        self._watch(results)
        with np.errstate(invalid="ignore"):
            x, std = results.x + self._origin, np.sqrt(results.variances)
        sound = ((np.abs(x) + std).max(axis=1) < recursion.OVERFLOW) & (std.min(axis=1) > 0)
        count = len(y) if sound.all() else int(sound.argmin()) + 1
        innovation = np.where(np.isnan(y), np.nan, steps.y)[:count]
        _keep_books(
            self.tally, self.latest()[0] - self._origin, results.x, steps.F.copy(), steps.c.copy(),
            steps.H, np.linalg.slogdet(steps.R)[1], results.residuals, results.spreads, innovation,
        )  # fmt: skip
        if len(self.model.rates):
            kinematic_steps(self.model.rates, self.tally, t[:count])
        self._triangle = results.triangle
        if not sound[count - 1]:
            x[count - 1] = std[count - 1] = math.nan
            self._restart()
        self.belief[belief.MEAN :, :-2] = x[count - 1], std[count - 1]
        return Estimates(x[:count], std[:count], innovation, 0.0)

    def _hand_over(self) -> Floats:
        """Move the host's triangle into the arrays' registers."""
        model, n = self.model, self.model.states
        if self._centred:
            self._origin = model.H.sum(axis=0) * self.latest()[0]
        U = np.triu(self.belief[:n, :n], 1) + np.eye(n)
        z = self.belief[:n, n] + (U * (self.belief[belief.ANCHOR, :n] - self._origin)).sum(axis=1)
        array = _array(n, model.measurements, self._design)
        triangle = array.triangle_of(np.column_stack([U, z]), self.belief[:n, -1])
        self.belief[: n + 1] = 0.0
        return triangle

    def _restart(self) -> None:
        self._triangle = None
        self.belief[:] = 0.0
        self.belief[:-3, -1] = math.inf
        self.tally[RESTARTS] += 1

    def _steps(self, y: Floats, t: Floats, clock: Floats) -> Steps:
        """A missing measurement goes in as the equation 0 = 0, which keeps the timing."""
        model, n, m = self.model, self.model.states, self.model.measurements
        if len(model.rates):
            F, Q = kinematic_steps(model.rates, clock, t)
        else:
            F, Q = np.tile(model.F, (len(y), 1, 1)), np.tile(model.Q, (len(y), 1, 1))
        c = np.tile(model.state_offset, (len(y), 1))
        if not self.tally[SAMPLES]:
            F[0], Q[0], c[0] = np.eye(n), 0.0, 0.0
        seen = ~np.isnan(y)
        y = y - model.measurement_offset - (model.H * self._origin).sum(axis=1)
        H = np.where(seen[:, :, np.newaxis], model.H, 0.0)
        R = np.where(seen[:, :, np.newaxis] & seen[:, np.newaxis], model.R, np.eye(m))
        return Steps(Q[:, 0, 0] > 0, F, Q, c, H, R, np.where(seen, y, 0.0))

    def save(self) -> State:
        registers = None if self._triangle is None else self._triangle.copy()
        return super().save() | {"registers": registers, "origin": self._origin.copy()}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._triangle, self._origin = state["registers"], state["origin"]


@kernel
def _keep_books(
    tally: Floats,
    previous: Floats,
    x: Floats,
    F: Floats,
    c: Floats,
    H: Floats,
    log_det_R: Floats,
    residuals: Floats,
    spreads: Floats,
    innovation: Floats,
) -> None:
    """Add to the log-likelihood's sums, and take the predictions off the measurements."""
    for k in range(len(innovation)):
        before = x[k - 1] if k else previous
        for j in range(len(before)):
            predicted = c[k, j]
            for p in range(len(before)):
                predicted += F[k, j, p] * before[p]
            for i in range(innovation.shape[1]):
                innovation[k, i] -= H[k, i, j] * predicted
        tally[SAMPLES] += 1
        tally[LOG_VARIANCES] += log_det_R[k]
        for i in range(innovation.shape[1]):
            square = residuals[k, i] * spreads[k, i] * residuals[k, i]
            if square < math.inf and not math.isnan(innovation[k, i]):
                tally[COUNT] += 1
                tally[LOG_VARIANCES] += math.log(spreads[k, i])
                tally[SQUARES] += square


def emulate(
    model: Model,
    y: ArrayLike,
    t: ArrayLike | None = None,
    *,
    cell: str = DEFAULT_CELL,
    mantissa_bits: int = 53,
    vcd: TextIO | None = None,
) -> Estimates:
    """Filter on the emulated arrays, and write every cell's waveforms to the stream `vcd`.

    Raises `ConfigError` for a model that the arrays can't take.
    """
    design = Design(cell, mantissa_bits)
    design.check(model)
    runs: list[Results] = []
    engine = SystolicRecursion(model, design, runs.append if vcd else lambda _: None)
    engine.tracing = vcd is not None
    found = engine.advance(*checked(model, y, t))
    if vcd is not None:
        if not runs or runs[0].trace is None:
            raise BadInput("there is nothing to trace: all the samples went on the diffuse start")
        runs[0].trace.write_vcd(vcd)
    return found


def measure(model: Model, design: Design, samples: int = 64, trace: bool = False) -> Results:
    """A run on steps of this model's size. What the arrays do doesn't depend on the numbers."""
    n, m, rng = model.states, model.measurements, np.random.default_rng(0)
    Q, R = (np.tile(np.eye(size) + 1, (samples, 1, 1)) for size in (n, m))
    F, c, H, y = (rng.normal(size=(samples, *shape)) for shape in ((n, n), (n,), (m, n), (m,)))
    steps = Steps(np.ones(samples, dtype=bool), F, Q, c, H, R, y)
    return Job(design, np.eye(n, n + 1), steps, trace).run()
