"""The `kalman` stage's keys. It gives estimates of the state, and innovations for later stages.

The systolic engine is imported only where it is used, since it is rare and slow to load.
"""

from functools import cached_property, partial
from typing import TYPE_CHECKING, Literal

from sigstream_pipelines.block import Block
from sigstream_pipelines.errors import ConfigError
from sigstream_pipelines.kalman.estimator import COUNTERS, INNOVATION, Kalman
from sigstream_pipelines.kalman.keys import STD_KEYS, BoundModel, ModelKeys
from sigstream_pipelines.kalman.systolic import DEFAULT_CELL, DOUBLE_BITS, METRICS, report_job
from sigstream_pipelines.kalman.tracking.track import Track
from sigstream_pipelines.kalman.tracking.tracker import Tracker
from sigstream_pipelines.stage import Context, Names, Stage, StageConfig

if TYPE_CHECKING:
    from sigstream_pipelines.kalman.systolic.design import Design

LIGHT_SIZE = 20  # States and measurements together: a step then takes a few microseconds.


class KalmanConfig(ModelKeys, StageConfig):
    metrics = (INNOVATION, *COUNTERS.values(), *METRICS)

    engine: Literal["cpu", "systolic"] = "cpu"
    cell: str = DEFAULT_CELL
    mantissa_bits: int = DOUBLE_BITS

    @property
    def light(self) -> bool:
        sizes = [bound.model.states + bound.model.measurements for bound in self._bound.values()]
        return self.engine == "cpu" and max(sizes, default=0) <= LIGHT_SIZE

    @cached_property
    def _design(self) -> "Design":
        from sigstream_pipelines.kalman.systolic.design import Design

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
        elif (self.cell, self.mantissa_bits) != (DEFAULT_CELL, DOUBLE_BITS):
            key = "mantissa_bits" if self.cell == DEFAULT_CELL else "cell"
            raise ConfigError(key, 'is a setting of the arrays; add engine = "systolic"')
        return {"kalman": bound.names, "innovation": context.names}

    def create(self, context: Context) -> Stage:
        bound, meter = self._model(context), context.meter
        if self.engine == "cpu":
            return Kalman(bound, Tracker(Track(bound.rules)), meter)
        from sigstream_pipelines.kalman.systolic.engine import SystolicTrack

        watch = partial(report_job, meter)
        track = SystolicTrack(bound.rules, self._design, watch, context.executor, bound.on_earth)
        return Kalman(bound, Tracker(track), meter)

    def example(self, context: Context) -> Block:
        return self._model(context).example(256)

    def plan(self, context: Context, deadline: float | None) -> dict[str, str]:
        from sigstream_pipelines.kalman.systolic.plan import plan_rows

        bound = self._model(context)
        try:
            self._check_arrays(bound)
        except ConfigError as error:
            return {"systolic arrays": f"can't take this model. {error}"}
        return plan_rows(bound.model, self._design, deadline)
