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
from numpy.typing import ArrayLike, NDArray

from sigstream_hardware.systolic.kalman import KalmanArray, Results, Steps
from sigstream_pipelines.block import Floats
from sigstream_pipelines.errors import BadInput
from sigstream_pipelines.kalman.filter import Estimates, checked, filtered, shared_rules
from sigstream_pipelines.kalman.kernels.belief import ANCHOR, DIFFUSE, FORM, MEAN
from sigstream_pipelines.kalman.kernels.dynamics import kinematic_steps
from sigstream_pipelines.kalman.kernels.layout import RESTARTED, Batch
from sigstream_pipelines.kalman.kernels.recursion import OVERFLOW
from sigstream_pipelines.kalman.kernels.sensors import VAGUEST
from sigstream_pipelines.kalman.model import Model
from sigstream_pipelines.kalman.systolic import DEFAULT_CELL, DOUBLE_BITS
from sigstream_pipelines.kalman.systolic.books import Fed, keep_books
from sigstream_pipelines.kalman.systolic.design import Design
from sigstream_pipelines.kalman.tracking.rules import Rules
from sigstream_pipelines.kalman.tracking.track import UNSAID, Track
from sigstream_pipelines.kalman.tracking.tracker import Tracker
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


class SystolicTrack(Track):
    """A track on the arrays, which take no gate. `watch` is shown the results of each job.

    With `centred`, the arrays work on distances from the first position, which spares a word's bits
    on a planet's radius. That takes a kinematic model, whose steps leave a position at rest alone.
    """

    __slots__ = ("_centred", "_design", "_executor", "_origin", "_triangle", "_watch", "tracing")

    def __init__(
        self,
        rules: Rules,
        design: Design,
        watch: Callable[[Results], None],
        executor: Executor | None = None,
        centred: bool = False,
    ) -> None:
        super().__init__(rules)
        self._design, self._watch, self._executor, self._centred = design, watch, executor, centred
        self._triangle: Floats | None = None
        self._origin = np.zeros(rules.model.states)
        self.tracing = False

    def run(
        self,
        batch: Batch,
        start: int,
        stop: int,
        gate: float = math.inf,
        taken: NDArray[np.bool_] = UNSAID,
    ) -> int:
        super().run(batch, start, start)  # Refuses numbers that are out of range.
        n, m = self.rules.model.states, self.rules.model.measurements
        most = stop if self.tracing else JOB_NUMBERS // (5 * n + 2 * m) // (3 * n + m)
        while (end := self._on_time_until(batch, start, min(start + most, stop))) > start:
            if self.belief[FORM] == DIFFUSE:
                start = super().run(batch, start, start + 1)
            else:
                start += self._emulate(batch, start, end)
        return start

    def _on_time_until(self, batch: Batch, start: int, stop: int) -> int:
        if not self.rules.order:
            return stop
        late = np.flatnonzero(np.diff(batch.t[start:stop], prepend=self.tally["now"]) < 0)
        return start + int(late[0]) if len(late) else stop

    def _emulate(self, batch: Batch, start: int, stop: int) -> int:
        """Do these rows, or up to one at which the numbers overflow. Returns how many."""
        triangle = self._hand_over() if self._triangle is None else self._triangle
        y, t = self._unwrapped(batch.y[start:stop]), batch.t[start:stop].copy()
        steps = self._steps(y, t, batch.stated[start:stop])
        job = Job(self._design, triangle, steps, self.tracing)
        results = self._executor.submit(job.run).result() if self._executor else job.run()
        self._watch(results)
        with np.errstate(invalid="ignore", over="ignore"):
            squares = results.residuals * results.spreads * results.residuals
            x, std = results.x + self._origin, np.sqrt(results.variances)
        sound = ((np.abs(x) + std).max(axis=1) < OVERFLOW) & (std.min(axis=1) > 0)
        count = len(y) if sound.all() else int(sound.argmin()) + 1
        rows = slice(start, start + count)
        batch.innovation[rows] = np.where(np.isnan(y), np.nan, steps.y)[:count]
        fed = Fed(
            y, t if self.rules.order else t[:0], np.vstack((self.mean - self._origin, results.x)),
            steps.F.copy(), steps.c.copy(), steps.H, np.linalg.slogdet(steps.R)[1],
            squares, results.spreads,
        )  # fmt: skip
        keep_books(self.state, fed, batch.innovation[rows], batch.reports[rows], self.rules.freedom)
        self._triangle = results.triangle
        if not sound[count - 1]:
            x[count - 1] = std[count - 1] = math.nan
            batch.reports[rows.stop - 1]["flags"] |= RESTARTED
            self._restart()
        self.belief[MEAN:, :-2] = x[count - 1], std[count - 1]
        batch.x[rows], batch.std[rows] = x[:count], std[:count]
        return count

    def _hand_over(self) -> Floats:
        """Move the host's triangle into the arrays' registers."""
        model, belief, n = self.rules.model, self.belief, self.rules.model.states
        if self._centred:
            self._origin = model.H.sum(axis=0) * self.mean
        U = np.triu(belief[:n, :n], 1) + np.eye(n)
        z = belief[:n, n] + (U * (belief[ANCHOR, :n] - self._origin)).sum(axis=1)
        array = _array(n, model.measurements, self._design)
        triangle = array.triangle_of(np.column_stack([U, z]), belief[:n, -1])
        belief[: n + 1] = 0.0
        return triangle

    def _restart(self) -> None:
        self._triangle = None
        self.belief[:] = 0.0
        self.belief[:ANCHOR, -1] = math.inf
        self.tally["restarts"] += 1

    def _unwrapped(self, y: Floats) -> Floats:
        """A copy, with each angle within half a period of the last: no prediction is at hand."""
        y = y.copy()
        for i in np.flatnonzero(self.rules.periods):
            period, last = self.rules.periods[i], self.fields["last"][i]
            for k in np.flatnonzero(~np.isnan(y[:, i])):
                last = y[k, i] = y[k, i] - period * np.nan_to_num(
                    np.rint((y[k, i] - last) / period)
                )
        return y

    def _steps(self, y: Floats, t: Floats, stated: Floats) -> Steps:
        """A missing measurement goes in as the equation 0 = 0, which keeps the timing."""
        model, tally = self.rules.model, self.tally
        n, m, R = model.states, model.measurements, model.R
        if self.rules.order:
            F, Q = kinematic_steps(model.rates, tally["now"], t)
        else:
            F, Q = np.tile(model.F, (len(y), 1, 1)), np.tile(model.Q, (len(y), 1, 1))
        c = np.tile(model.state_offset, (len(y), 1))
        if not tally["samples"]:
            F[0], Q[0], c[0] = np.eye(n), 0.0, 0.0
        if len(stated):
            variances = np.clip(stated, 0.0, VAGUEST).reshape(-1, 1, 1) ** 2
            R = np.where(variances > 0, variances * np.eye(m), R)
        seen = ~np.isnan(y)
        y = y - model.measurement_offset - (model.H * self._origin).sum(axis=1)
        H = np.where(seen[:, :, np.newaxis], model.H, 0.0)
        R = np.where(seen[:, :, np.newaxis] & seen[:, np.newaxis], R, np.eye(m))
        return Steps(Q[:, 0, 0] > 0, F, Q, c, H, R, np.where(seen, y, 0.0))

    def save(self) -> State:
        registers = None if self._triangle is None else self._triangle.copy()
        return super().save() | {"registers": registers, "origin": self._origin.copy()}

    def restore(self, saved: State) -> None:
        if "registers" not in saved:
            raise BadInput('it is of the engine "cpu"')
        n, triangle = self.rules.model.states, saved["registers"]
        if np.shape(saved["origin"]) != (n,) or (
            triangle is not None and np.shape(triangle) != (n, n + 1)
        ):
            raise BadInput(f"it is of arrays for another number of states than {n}")
        origin = np.array(saved["origin"], float)
        triangle = None if triangle is None else np.array(triangle, float, order="C")
        super().restore(saved | {"registers": None})
        self._triangle, self._origin = triangle, origin


def emulate(
    model: Model,
    y: ArrayLike,
    t: ArrayLike | None = None,
    *,
    cell: str = DEFAULT_CELL,
    mantissa_bits: int = DOUBLE_BITS,
    vcd: TextIO | None = None,
) -> Estimates:
    """Filter on the emulated arrays, and write every cell's waveforms to the stream `vcd`.

    Raises `ConfigError` for a model that the arrays can't take.
    """
    design = Design(cell, mantissa_bits)
    design.check(model)
    runs: list[Results] = []
    track = SystolicTrack(shared_rules(model), design, runs.append if vcd else lambda _: None)
    track.tracing = vcd is not None
    found = filtered(Tracker(track), checked(track.rules, y, t, {}))
    if vcd is not None:
        if not runs or runs[0].trace is None:
            raise BadInput("there is nothing to trace: all the samples went on the diffuse start")
        runs[0].trace.write_vcd(vcd)
    return found
