"""The `kalman` stage: estimates of the state, and innovations for the stages after it."""

import math
from functools import cached_property

import numpy as np
from pydantic import PositiveFloat, PositiveInt

from sigstream_pipelines.block import Block
from sigstream_pipelines.kalman import gps
from sigstream_pipelines.kalman.filter import Recursion, loglik
from sigstream_pipelines.kalman.keys import BoundModel, ModelKeys
from sigstream_pipelines.kalman.recursion import COUNT, GATED, RESTARTS, SQUARES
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

LIGHT_SIZE = 20  # States and measurements together: a step then takes a few microseconds.


class KalmanConfig(ModelKeys, StageConfig):
    metrics = (INNOVATION, GATED_SAMPLES, RESTARTED)

    gate: PositiveFloat | None = None
    gate_patience: PositiveInt = 3

    @property
    def default_fields(self) -> Names:
        return self.usual_fields

    @property
    def light(self) -> bool:
        sizes = [bound.model.states + bound.model.measurements for bound in self._bound.values()]
        return max(sizes, default=0) <= LIGHT_SIZE

    @cached_property
    def _bound(self) -> dict[Names, BoundModel]:
        return {}

    def _model(self, context: Context) -> BoundModel:
        if context.names not in self._bound:
            self._bound[context.names] = self.bind(context.names)
        return self._bound[context.names]

    def signals(self, context: Context) -> dict[str, Names]:
        return {"kalman": self._model(context).names, "innovation": context.names}

    def create(self, context: Context) -> Stage:
        bound = self._model(context)
        engine = Recursion(bound.model, self.gate, self.gate_patience, together=bound.on_earth)
        return Kalman(bound, engine, context.meter)


class Kalman(Stage):
    def __init__(self, bound: BoundModel, engine: Recursion, meter: Meter) -> None:
        self._bound = bound
        self._engine = engine
        self._meter = meter

    def process(self, block: Block) -> Output:
        bound, engine, t = self._bound, self._engine, block.t
        before = engine.tally.tolist()
        y = bound.measurements(block.values)
        moments, errors = engine.advance(y, t)
        x, std, innovation = moments[0], moments[1], errors[0]
        if bound.on_earth:
            x, std = bound.published(x, std)
            innovation = gps.innovation_in_degrees(y, innovation)
        tally, freedom = engine.tally.tolist(), bound.freedom
        self._report(before, tally, freedom)
        fields = {"t": t, "names": bound.names, "x": x, "std": std}
        return Output(
            {"kalman": Block(x, t, block.rate), "innovation": Block(innovation, t, block.rate)},
            [Event("estimate", {**fields, "loglik": loglik(tally, freedom)})],
        )

    def _report(self, before: list[float], after: list[float], freedom: float) -> None:
        if count := after[COUNT] - before[COUNT]:
            mean_square = (after[SQUARES] - before[SQUARES]) / (count * freedom)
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
