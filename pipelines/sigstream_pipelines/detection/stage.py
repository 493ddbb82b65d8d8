"""The keys of the `detect` stage, and what its streams share."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from sigstream_pipelines.block import Block
from sigstream_pipelines.detection.detector import METRICS, Detector, Policy
from sigstream_pipelines.detection.evidence import FilterPair, Witness
from sigstream_pipelines.detection.formula import state_names
from sigstream_pipelines.detection.hypothesis import Hypothesis
from sigstream_pipelines.detection.networks.gaussian import window_law
from sigstream_pipelines.detection.networks.layers import QuadraticNetwork, TrainedNetwork, Windows
from sigstream_pipelines.detection.sequential import SequentialTest
from sigstream_pipelines.detection.zakai.model import Model
from sigstream_pipelines.detection.zakai.plan import machine_rows
from sigstream_pipelines.detection.zakai.solving import Solving
from sigstream_pipelines.errors import ConfigError
from sigstream_pipelines.stage import Context, Names, Stage, StageConfig

MAX_INPUTS = 1_024  # Values in a network's window.


@contextmanager
def _within(table: str) -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        raise error.under(table) from None


class DetectConfig(StageConfig, Solving):
    metrics = METRICS

    dt: float = Field(gt=0)
    h1: Hypothesis
    h2: Hypothesis
    false_alarm: float = Field(default=0.01, gt=0, lt=1)
    miss: float = Field(default=0.01, gt=0, lt=1)
    false_alarm_interval: float | None = Field(default=None, gt=0)
    evidence_scale: float = Field(default=1.0, gt=0, le=1)
    trace: bool = False
    method: Literal["zakai", "quadratic", "network"] = "zakai"
    window: int = Field(default=32, ge=1, le=MAX_INPUTS)
    network: TrainedNetwork | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.false_alarm_interval is not None and self.false_alarm_interval <= self.dt:
            raise ConfigError(
                "false_alarm_interval", "is in seconds, and should be well above `dt`"
            )
        self._test()
        if self._names[0] == self._names[1]:
            raise ConfigError("h2.name", "is h1's name too; give each its own")
        if self.method == "network" and self.network is None:
            raise ConfigError("network", "this table is required; `sigstream fit` prints one")
        if self.method != "network" and self.network is not None:
            raise ConfigError("network", 'is not used; set method = "network", or remove it')
        return self

    @property
    def _hypotheses(self) -> dict[str, Hypothesis]:
        return {"h1": self.h1, "h2": self.h2}

    @property
    def _names(self) -> tuple[str, str]:
        return self.h1.name or "h1", self.h2.name or "h2"

    def _test(self) -> SequentialTest:
        interval = self.false_alarm_interval
        return SequentialTest(self.false_alarm, self.miss, interval and interval / self.dt)

    def signals(self, context: Context) -> dict[str, Names]:
        self._check_channels(context.names)
        if self.method == "zakai":
            self._models(context)
        elif self.method == "quadratic":
            _ = self._quadratic
        return {"detect": ("llr",)}

    def _check_channels(self, names: Names) -> None:
        signal = f"the signal read has {len(names)} ({', '.join(names)})"
        inputs = self.window * len(names)
        if self.method == "quadratic" and inputs > MAX_INPUTS:
            raise ConfigError("window", f"holds {inputs:,} values; the most is {MAX_INPUTS:,}")
        if self.network is not None:
            if (given := len(self.network.weights[0])) != inputs:
                raise ConfigError(
                    "network.weights",
                    f"rows have {given} entries, but should have `window` ({self.window}) for "
                    f"each channel, and {signal}",
                )
            return
        for key, hypothesis in self._hypotheses.items():
            with _within(key):
                if (count := len(hypothesis.equations.observe)) != len(names):
                    raise ConfigError(
                        "observe",
                        f"needs a formula for each channel: it has {count}, and {signal}; "
                        "add formulas, or choose another `source`",
                    )

    @cached_property
    def _by_limit(self) -> dict[int, dict[str, Model]]:
        return {}

    def _models(self, context: Context) -> dict[str, Model]:
        limit = context.limits.grid_points
        if limit not in self._by_limit:
            models = {}
            for key, hypothesis in self._hypotheses.items():
                with _within(key):
                    models[key] = Model(hypothesis, self.dt, self, limit)
            self._by_limit[limit] = models
        return self._by_limit[limit]

    @cached_property
    def _quadratic(self) -> QuadraticNetwork:
        laws = []
        for key, hypothesis in self._hypotheses.items():
            with _within(key):
                laws.append(window_law(hypothesis.equations, self.dt, self.window))
        return QuadraticNetwork(*laws)

    def _witness(self, context: Context) -> Witness:
        if self.method == "zakai":
            return FilterPair(tuple(self._models(context).values()), self.trace)
        return Windows(self.network or self._quadratic, self.window, len(context.names))

    def create(self, context: Context) -> Stage:
        models = self._models(context) if self.method == "zakai" else {}
        traced = tuple(
            f"{key}.{name}"
            for key, model in models.items()
            for name in state_names(model.equations.states)
            if model.equations.hidden
        )
        alarms = tuple(model.edge_alarm for model in models.values()) or (1.0, 1.0)
        policy = Policy(self._names, self.evidence_scale, traced if self.trace else None, alarms)
        return Detector(self._witness(context), self._test(), policy, context.meter)

    def example(self, context: Context) -> Block:
        random = np.random.default_rng(0)
        if self.method != "zakai":
            return Block.of(random.standard_normal((8 * self.window, len(context.names))))
        models = self._models(context)
        slow = any(model.method != "split" for model in models.values())
        work = sum(model.grid.size for model in models.values()) * (100 if slow else 1)
        count = int(np.clip(2e6 // work, 2, 256))
        mean, sharpness, _ = models["h1"].sensor[:, :, models["h1"].prior.argmax()].T
        values = mean + random.standard_normal((count, len(mean))) / sharpness
        return Block.of(values, rate=1 / self.dt)

    def plan(self, context: Context, deadline: float | None) -> dict[str, str]:
        if self.method == "zakai":
            return machine_rows(self._models(context), deadline or self.dt)
        inputs = self.window * len(context.names)
        hidden = len(self.network.weights) if self.network else inputs
        return {
            "network": f"{inputs} inputs and {hidden} hidden nodes, every {self.window} samples"
        }
