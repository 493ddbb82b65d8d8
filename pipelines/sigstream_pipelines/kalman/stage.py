"""The `kalman` stage: estimates of the state, and innovations for the stages after it."""

import math
from functools import cached_property, partial
from typing import Literal

import numpy as np
from pydantic import PositiveFloat, PositiveInt

from sigstream_hardware.systolic.arithmetic import LONGEST
from sigstream_hardware.systolic.kalman import Results
from sigstream_pipelines.block import Block
from sigstream_pipelines.errors import BadInput, ConfigError
from sigstream_pipelines.kalman import gps
from sigstream_pipelines.kalman.filter import Recursion
from sigstream_pipelines.kalman.kernels.recursion import COUNT, FREEDOM, GATED, RESTARTS, SQUARES
from sigstream_pipelines.kalman.keys import STD_KEYS, BoundModel, ModelKeys
from sigstream_pipelines.kalman.systolic import engine as systolic
from sigstream_pipelines.kalman.systolic.design import DEFAULT_CELL, Design
from sigstream_pipelines.meter import Meter, Metric
from sigstream_pipelines.stage import Context, Event, Names, Output, Stage, StageConfig, State

INNOVATION = Metric(
    "kalman_innovation_sigmas",
    "Root mean square of a block's innovations, in standard deviations; near 1 if the model fits",
    "histogram",
    (0.1, 0.25, 0.5, 1, 1.5, 2, 3, 5, 10),
)
GATED_SAMPLES = Metric("kalman_gated_samples", "Samples with a value that the gate refused")
RESTARTED = Metric("kalman_restarts", "Fresh starts after a lasting jump or an overflow")
CLOCKS = Metric("systolic_clocks", "Clocks that the emulated arrays have run")
OPERATIONS = Metric("systolic_operations", "Arithmetic operations of the emulated arrays' cells")
CELL_USE = Metric(
    "systolic_cell_use_ratio", "Share of the last job's cell-clocks spent on arithmetic", "gauge"
)

LIGHT_SIZE = 20  # States and measurements together: a step then takes a few microseconds.


class KalmanConfig(ModelKeys, StageConfig):
    metrics = (INNOVATION, GATED_SAMPLES, RESTARTED, CLOCKS, OPERATIONS, CELL_USE)

    gate: PositiveFloat | None = None
    gate_patience: PositiveInt = 3
    engine: Literal["cpu", "systolic"] = "cpu"
    cell: str = DEFAULT_CELL
    mantissa_bits: int = LONGEST

    @property
    def default_fields(self) -> Names:
        return self.usual_fields

    @property
    def light(self) -> bool:
        sizes = [bound.model.states + bound.model.measurements for bound in self._bound.values()]
        return self.engine == "cpu" and max(sizes, default=0) <= LIGHT_SIZE

    @property
    def _design(self) -> Design:
        return Design(self.cell, self.mantissa_bits)

    @cached_property
    def _bound(self) -> dict[Names, BoundModel]:
        return {}

    def _model(self, context: Context) -> BoundModel:
        if context.names not in self._bound:
            self._bound[context.names] = self.bind(context.names)
        return self._bound[context.names]

    def _check_arrays(self, bound: BoundModel) -> None:
        if self.gate is not None:
            problem = "a measurement is already in the array when its innovation comes out"
            raise ConfigError("gate", f'{problem}; remove the gate, or use engine = "cpu"')
        try:
            self._design.check(bound.model)
        except ConfigError as error:
            std_key = STD_KEYS.get(error.key) if getattr(self, error.key) is None else None
            raise ConfigError(std_key or error.key, error.problem) from None

    def signals(self, context: Context) -> dict[str, Names]:
        bound = self._model(context)
        if self.engine == "systolic":
            self._check_arrays(bound)
        elif self._design != Design():
            key = "mantissa_bits" if self.cell == DEFAULT_CELL else "cell"
            raise ConfigError(key, 'is a setting of the arrays; add engine = "systolic"')
        return {"kalman": bound.names, "innovation": context.names}

    def create(self, context: Context) -> Stage:
        bound, meter = self._model(context), context.meter
        if self.engine == "cpu":
            engine = Recursion(bound.model, self.gate, self.gate_patience, bound.freedom)
        else:
            watch = partial(_report_job, meter)
            engine = systolic.SystolicRecursion(
                bound.model, self._design, watch, context.executor, bound.freedom, bound.on_earth
            )
        return Kalman(bound, engine, meter)

    def example(self, context: Context) -> Block:
        block = super().example(context)
        return Block(block.values * 1e-5, block.t) if self.model == "gps" else block

    def plan(self, context: Context, deadline: float | None) -> dict[str, str]:
        bound = self._model(context)
        try:
            self._check_arrays(bound)
        except ConfigError as error:
            return {"systolic arrays": f"can't take this model. {error}"}
        run = systolic.measure(bound.model, self._design)
        counts, samples, interval = run.counts, len(run.x), int(np.diff(run.clocks)[0])
        cells, qr_cells = sum(counts.cells.values()), counts.cells["qr"]
        busy, qr_busy = sum(counts.busy.values()), counts.busy["qr"]
        rows = {
            "systolic cells": f"{cells}: {qr_cells} for QR and {cells - qr_cells} for whitening",
            "clocks a result": f"{interval}, and {run.clocks[0] + 1} until the first",
            "operations a result": ", ".join(
                f"{count / samples:.0f} {name}" for name, count in counts.operations.items()
            ),
            "cell use": f"{busy / (cells * samples * interval):.0%} of all cells, "
            f"{qr_busy / (qr_cells * samples * interval):.0%} of the QR array's",
        }
        if deadline:
            rows["clock rate needed"] = f"{interval / deadline:,.6g} Hz"
        return rows


def _report_job(meter: Meter, results: Results) -> None:
    meter.record(CLOCKS, results.counts.clocks)
    meter.record(OPERATIONS, sum(results.counts.operations.values()))
    meter.record(CELL_USE, results.counts.cell_use)


class Kalman(Stage):
    def __init__(self, bound: BoundModel, engine: Recursion, meter: Meter) -> None:
        self._bound = bound
        self._engine = engine
        self._meter = meter

    def process(self, block: Block) -> Output:
        bound, engine, t = self._bound, self._engine, block.t
        if len(t) != len(block.values):
            raise BadInput(f"there are {len(t)} timestamps for {len(block.values)} samples")
        before = engine.tally.tolist()
        y = bound.measurements(block.values)
        found = engine.advance(y, t)
        x, std, innovation = found.x, found.std, found.innovation
        if bound.on_earth:
            x, std = bound.published(x, std)
            innovation = gps.innovation_in_degrees(y, innovation)
        self._report(before, engine.tally.tolist())
        fields = {"t": t, "names": bound.names, "x": x, "std": std, "loglik": found.loglik}
        return Output(
            {"kalman": Block(x, t, block.rate), "innovation": Block(innovation, t, block.rate)},
            [Event("estimate", fields)],
        )

    def _report(self, before: list[float], after: list[float]) -> None:
        if count := after[COUNT] - before[COUNT]:
            mean_square = (after[SQUARES] - before[SQUARES]) / (count * after[FREEDOM])
            if mean_square < math.inf:
                self._meter.record(INNOVATION, math.sqrt(mean_square))
        if gated := after[GATED] - before[GATED]:
            self._meter.record(GATED_SAMPLES, gated)
        if restarts := after[RESTARTS] - before[RESTARTS]:
            self._meter.record(RESTARTED, restarts)

    def save(self) -> State:
        return self._engine.save()

    def restore(self, state: State) -> None:
        self._engine.restore(state)

    def glance(self) -> dict[str, float]:
        x, std = self._bound.published(*(np.array([row]) for row in self._engine.latest()))
        return {} if math.isnan(x[0, 0]) else {"x": float(x[0, 0]), "std": float(std[0, 0])}
