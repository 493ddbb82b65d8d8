"""The keys of the `detect` stage, and which of them each method takes."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from sigstream_pipelines.detection.autoregression import Autoregression
from sigstream_pipelines.detection.hypothesis import Hypothesis
from sigstream_pipelines.detection.learning.normal import FEWEST_READINGS, Normal
from sigstream_pipelines.detection.networks.layers import TrainedNetwork
from sigstream_pipelines.detection.sequential import SequentialTest
from sigstream_pipelines.detection.zakai.solving import Solving
from sigstream_pipelines.errors import ConfigError
from sigstream_pipelines.stage import StageConfig

MAX_INPUTS = 1_024  # Values in a network's window.
MAX_LEARN = 200_000  # Samples. They are held until the learning ends, at 8 bytes a value.

_ANOMALY_KEYS = {"source", "method", "dt", "false_alarm_interval", "trace"}
_LEARNERS = {"anomaly": _ANOMALY_KEYS, "baseline": _ANOMALY_KEYS | {"learn", "normal"}}
# Keys that belong to one method. A table named after its method is required by it.
_OWNERS = {
    "network": "network",
    "autoregression": "autoregression",
    "learn": "baseline",
    "normal": "baseline",
}


class DetectKeys(StageConfig, Solving):
    method: Literal["zakai", "quadratic", "network", "autoregression", "anomaly", "baseline"] = (
        "zakai"
    )
    dt: float | None = Field(default=None, gt=0)
    false_alarm_interval: float | None = Field(default=None, gt=0)
    trace: bool = False

    learn: int = Field(default=2_000, ge=FEWEST_READINGS, le=MAX_LEARN)
    normal: Annotated[tuple[Normal, ...], Field(min_length=1)] | None = None

    h1: Hypothesis | None = None
    h2: Hypothesis | None = None
    false_alarm: float = Field(default=0.01, gt=0, lt=1)
    miss: float = Field(default=0.01, gt=0, lt=1)
    evidence_scale: float = Field(default=1.0, gt=0, le=1)
    window: int = Field(default=32, ge=1, le=MAX_INPUTS)
    network: TrainedNetwork | None = None
    autoregression: Autoregression | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        changed = self.model_dump(exclude_defaults=True)
        for key, owner in _OWNERS.items():
            if key in changed and self.method != owner:
                raise ConfigError(key, f'is not used; set method = "{owner}", or remove it')
        if self.dt and self.false_alarm_interval and self.false_alarm_interval <= self.dt:
            raise ConfigError(
                "false_alarm_interval", "is in seconds, and should be well above `dt`"
            )
        if not self.learns:
            self._check_hypotheses()
        elif unused := sorted(changed.keys() - _LEARNERS[self.method]):
            raise ConfigError(unused[0], f'is not used with method = "{self.method}"; remove it')
        return self

    def _check_hypotheses(self) -> None:
        for key in ("dt", "h1", "h2"):
            if getattr(self, key) is None:
                way_out = "" if self.h1 or self.h2 else ', or with no model, set method = "anomaly"'
                raise ConfigError(key, f"this key is required; add it{way_out}")
        self.sequential_test()
        if self.names[0] == self.names[1]:
            raise ConfigError("h2.name", "is h1's name too; give each its own")
        if self.method in _OWNERS and getattr(self, self.method) is None:
            raise ConfigError(self.method, "this table is required; `sigstream fit` prints one")

    @property
    def learns(self) -> bool:
        return self.method in _LEARNERS

    @property
    def period(self) -> float:
        """`dt`, for the methods that require it."""
        return self.dt or 1.0

    @property
    def hypotheses(self) -> dict[str, Hypothesis]:
        return {key: table for key, table in (("h1", self.h1), ("h2", self.h2)) if table}

    @property
    def names(self) -> tuple[str, ...]:
        """What decisions call the hypotheses."""
        return tuple(table.name or key for key, table in self.hypotheses.items())

    def sequential_test(self) -> SequentialTest:
        interval = self.false_alarm_interval
        return SequentialTest(self.false_alarm, self.miss, interval and interval / self.period)
