"""The `detect` stage: checks its keys against the signal, and makes each method's detector."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sigstream_pipelines.block import Block
from sigstream_pipelines.detection.autoregression import Autoregressions
from sigstream_pipelines.detection.detector import METRICS
from sigstream_pipelines.detection.evidence import EvidenceSource, HypothesisTest
from sigstream_pipelines.detection.keys import MAX_INPUTS, DetectKeys
from sigstream_pipelines.detection.learning.monitor import Interval
from sigstream_pipelines.detection.networks.gaussian import window_law
from sigstream_pipelines.detection.networks.layers import QuadraticNetwork, Windows
from sigstream_pipelines.errors import ConfigError
from sigstream_pipelines.stage import Context, Names, Stage

if TYPE_CHECKING:  # A method's modules are imported only by the pipelines that use it.
    from sigstream_pipelines.detection.zakai.pair import GridPair

_LIGHT_LEARN = 10_000  # Samples that are learnt from in a millisecond or two a field.


@contextmanager
def _within(table: str) -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        raise error.under(table) from None


class DetectConfig(DetectKeys):
    metrics = METRICS

    @property
    def light(self) -> bool:
        return self.method == "autoregression" or (self.learns and self.learn <= _LIGHT_LEARN)

    @property
    def default_fields(self) -> Names:
        return tuple(table.field for table in self.normal or ()) or super().default_fields

    def signals(self, context: Context) -> dict[str, Names]:
        self._check_channels(context.names)
        if self.method == "zakai":
            self._grids(context)
        elif self.method == "quadratic":
            _ = self._quadratic
        return {"detect": ("llr",)}

    def _check_channels(self, names: Names) -> None:
        signal = f"the signal read has {len(names)} ({', '.join(names)})"
        inputs = self.window * len(names)
        if self.method == "quadratic" and inputs > MAX_INPUTS:
            raise ConfigError("window", f"holds {inputs:,} values; the most is {MAX_INPUTS:,}")
        if self.network and (given := len(self.network.weights[0])) != inputs:
            raise ConfigError(
                "network.weights",
                f"rows have {given} entries, but should have `window` ({self.window}) for "
                f"each channel, and {signal}",
            )
        if self.autoregression and (last := max(self.autoregression.channels)) >= len(names):
            raise ConfigError("autoregression.channels", f"count from 0 to {last}, but {signal}")
        if self.normal and (learnt := sorted(n.field for n in self.normal)) != sorted(names):
            raise ConfigError(
                "normal", f"is of {', '.join(learnt)}, but {signal}; fit it again, or remove it"
            )
        if self.method not in ("zakai", "quadratic"):
            return
        for key, hypothesis in self.hypotheses.items():
            with _within(key):
                if (count := len(hypothesis.equations.observe)) != len(names):
                    raise ConfigError(
                        "observe",
                        f"needs a formula for each channel: it has {count}, and {signal}; "
                        "add formulas, or choose another `source`",
                    )

    @cached_property
    def _by_limit(self) -> dict[int, "GridPair"]:
        return {}

    def _grids(self, context: Context) -> "GridPair":
        from sigstream_pipelines.detection.zakai.model import GridModel
        from sigstream_pipelines.detection.zakai.pair import GridPair

        limit = context.limits.grid_points
        if limit not in self._by_limit:
            models = []
            for key, hypothesis in self.hypotheses.items():
                with _within(key):
                    models.append(GridModel(hypothesis, self.period, self, limit))
            self._by_limit[limit] = GridPair(*models)
        return self._by_limit[limit]

    @cached_property
    def _quadratic(self) -> QuadraticNetwork:
        laws = []
        for key, hypothesis in self.hypotheses.items():
            with _within(key):
                laws.append(window_law(hypothesis.equations, self.period, self.window))
        return QuadraticNetwork(*laws)

    def evidence(self, context: Context) -> EvidenceSource:
        """A new stream's source of evidence, for a method with two hypotheses."""
        if self.method == "zakai":
            return self._grids(context).filters(self.trace)
        if self.autoregression:
            return Autoregressions(self.autoregression)
        return Windows(self.network or self._quadratic, self.window, len(context.names))

    def create(self, context: Context) -> Stage:
        if self.method == "anomaly":
            from sigstream_pipelines.detection.learning import anomaly

            return anomaly.Anomaly(context, self._interval(anomaly.DEFAULT_INTERVAL), self.trace)
        if self.method == "baseline":
            from sigstream_pipelines.detection.learning import baseline

            interval = self._interval(baseline.DEFAULT_INTERVAL)
            normal = sorted(self.normal or (), key=lambda table: context.names.index(table.field))
            return baseline.Baseline(context, interval, self.trace, self.learn, normal)
        source, test = self.evidence(context), self.sequential_test()
        return HypothesisTest(context, source, test, self.names, self.evidence_scale, self.trace)

    def _interval(self, default: float) -> Interval:
        asked = self.false_alarm_interval
        return Interval(asked / self.dt) if asked and self.dt else Interval(default, asked)

    def example(self, context: Context) -> Block:
        if self.method == "zakai":
            return self._grids(context).example()
        count = self.learn + 256 if self.method == "baseline" else 8 * self.window
        return Block.of(np.random.default_rng(0).standard_normal((count, len(context.names))))

    def warm_up(self, context: Context) -> None:
        super().warm_up(context)
        if self.normal:  # A stream may yet be told to learn again.
            self.model_copy(update={"normal": None}).warm_up(context)

    def plan(self, context: Context, deadline: float | None) -> dict[str, str]:
        if self.method == "zakai":
            return self._grids(context).machine_rows(deadline or self.period)
        if self.method not in ("quadratic", "network"):
            return {}
        inputs = self.window * len(context.names)
        hidden = len(self.network.weights) if self.network else inputs
        return {
            "network": f"{inputs} inputs and {hidden} hidden nodes, every {self.window} samples"
        }
