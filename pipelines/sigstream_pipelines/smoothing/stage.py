"""The `smooth` stage's keys, and the method that they describe."""

from functools import cached_property
from typing import Self

import numpy as np
from pydantic import Field, StrictInt, model_validator

from sigstream_pipelines.block import Block, Floats
from sigstream_pipelines.errors import ConfigError, suggest
from sigstream_pipelines.kalman.keys import ModelKeys
from sigstream_pipelines.matrices import Numbers
from sigstream_pipelines.smoothing import methods, ntt, reciprocal
from sigstream_pipelines.smoothing.arma import ArmaModel
from sigstream_pipelines.smoothing.circulant import NOT_SCALAR
from sigstream_pipelines.smoothing.windows import FALLBACKS, WINDOWS, Smooth
from sigstream_pipelines.stage import Context, Names, Stage, StageConfig

MOST_SAMPLES = 1_000_000  # A window waits in the stream's saved state, which must stay writable.

ARMA, RING = ("A", "C", "K", "R"), ("M0", "Mplus", "H", "R")
# For each method, the keys that it needs and those that it may have. `ModelKeys` checks its own.
KEYS: dict[str, tuple[Names, Names]] = {
    "rts": ((), tuple(ModelKeys.model_fields)),
    "fft": (ARMA, ("Q0", "names")),
    "ntt": (ARMA, ("Q0", "names", "scale_bits")),
    "cyclic": (RING, ("names",)),
    "circulant": (RING, ("names",)),
}


class SmoothConfig(ModelKeys, StageConfig):
    metrics = (WINDOWS, FALLBACKS, ntt.UNLUCKY, ntt.WRONG)

    method: str = "rts"
    window: int = Field(default=256, ge=1, le=MOST_SAMPLES)
    overlap: int = Field(default=0, ge=0, le=MOST_SAMPLES)
    A: Numbers = None
    C: Numbers = None
    K: Numbers = None
    Q0: Numbers = None
    scale_bits: StrictInt | None = None
    M0: Numbers = None
    Mplus: Numbers = None

    @model_validator(mode="after")
    def _keys_fit_the_method(self) -> Self:
        if self.method not in KEYS:
            hint = suggest(self.method, KEYS)
            raise ConfigError("method", f"there is no method {self.method!r}; {hint}")
        for key, field in type(self).model_fields.items():
            takers = [name for name, (needs, may) in KEYS.items() if key in needs + may]
            if takers and self.method not in takers and getattr(self, key) != field.default:
                choice = " or ".join(map(repr, takers))
                problem = f"the method {self.method!r} doesn't take it"
                raise ConfigError(key, f"{problem}; remove it, or set method to {choice}")
        needs = KEYS[self.method][0]
        for key in needs:
            if getattr(self, key) is None:
                raise ConfigError(key, f"missing; {self.method!r} needs {', '.join(needs)}")
        ntt.check_scale(self.scale_bits)
        return self

    def signals(self, context: Context) -> dict[str, Names]:
        if self.method == "ntt" and self._span > (most := context.limits.exact_window):
            overlaps = " with the overlap on both sides" if self.overlap else ""
            raise ConfigError(
                "window",
                f"{self._span:,} samples{overlaps} are more than limits.exact_window = {most:,}; "
                "shorten it, raise that limit, or use the method 'fft'",
            )
        return {"smooth": self._method(context).names}

    def create(self, context: Context) -> Stage:
        width = len(context.names) + len(self.extra_fields)
        return Smooth(self._method(context), self.window, self.overlap, width, context)

    def example(self, context: Context) -> Block:
        shape = (self.window + self.overlap, len(context.names) + len(self.extra_fields))
        return Block.of(np.random.default_rng(0).standard_normal(shape))

    def warm_up(self, context: Context) -> None:
        self._method(context).warm_up()

    def plan(self, context: Context, deadline: float | None) -> dict[str, str]:
        delay = {"delay": f"up to {self.window + self.overlap:,} samples"}
        return delay | self._method(context).plan(self._span)

    @property
    def _span(self) -> int:
        return self.window + 2 * self.overlap

    @cached_property
    def _methods(self) -> dict[Names, methods.Method]:
        return {}

    def _method(self, context: Context) -> methods.Method:
        if (channels := context.names) not in self._methods:
            if self.method == "rts":
                self._methods[channels] = methods.Rts(self.bind(channels))
            else:
                bind = self._arma if self.method in ("fft", "ntt") else self._ring
                self._methods[channels] = bind(channels)
        return self._methods[channels]

    def _arma(self, channels: Names) -> methods.Method:
        model = ArmaModel(self.A, self.C, self.K, self.R, self.Q0)
        names = self._state_names("C", model.C.sum(axis=0), channels)
        if self.method == "fft":
            return methods.Fft(model, names)
        return methods.Ntt(model, names, self.scale_bits)

    def _ring(self, channels: Names) -> methods.Method:
        model = reciprocal.ReciprocalModel(self.M0, self.Mplus, self.H, self.R)
        names = self._state_names("H", model.H[0], channels)
        if self.method == "circulant" and (model.states > 1 or model.samples):
            raise ConfigError("method", f"{NOT_SCALAR}; use 'cyclic'")
        if model.samples not in (None, self.window):
            raise ConfigError("window", f"should be {model.samples}, as the model has blocks for")
        if model.samples and self.overlap:
            raise ConfigError("overlap", "doesn't go with blocks for each sample; remove it")
        if not (model.samples or reciprocal.solvable(model, self._span)):
            problem = "is too large for M0: M + HᵀR⁻¹H is not positive definite"
            raise ConfigError("Mplus", f"{problem}; with one state, keep M0 at least 2·|Mplus|")
        return methods.Reciprocal(model, names, self.method == "circulant")

    def _state_names(self, key: str, seen: Floats, channels: Names) -> Names:
        """The states take the channels' names if each channel sees just its own."""
        rows, states = seen.shape
        if rows != len(channels):
            fields = ", ".join(channels)
            raise ConfigError(key, f"should have a row for each field read ({fields}), not {rows}")
        if self.names is None:
            direct = np.array_equal(seen, np.eye(states))
            return channels if direct else tuple(f"x{i + 1}" for i in range(states))
        if not len(set(self.names)) == len(self.names) == states:
            raise ConfigError("names", f"should be {states} different names, one a state")
        return self.names
