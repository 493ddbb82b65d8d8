"""The keys that describe a model in a stage's table, for every stage that takes one."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import PositiveFloat, PositiveInt, field_validator

from sigstream_pipelines import matrices
from sigstream_pipelines.block import Block, Floats
from sigstream_pipelines.errors import BadInput, ConfigError, suggest
from sigstream_pipelines.kalman import gps
from sigstream_pipelines.kalman.kernels.layout import Batch
from sigstream_pipelines.kalman.model import Model
from sigstream_pipelines.kalman.tracking.rules import NOTHING, PATIENCE, Rules
from sigstream_pipelines.matrices import Numbers
from sigstream_pipelines.stage import Names, Settings


@dataclass(frozen=True)
class Named:
    """A named model: each field's states, how many of the last are driven, and a sensor's noise."""

    suffixes: Names
    driven: int = 1
    measurement_std: float = 1.0


STD_KEYS = {"Q": "process_std", "R": "measurement_std"}  # A named model takes either form.
NAMED = {
    "level": Named(("",)),
    "trend": Named(("", "_slope"), driven=2),
    "constant-velocity": Named(("", "_velocity")),
    "constant-acceleration": Named(("", "_velocity", "_acceleration")),
    "gps": Named(("", "_velocity"), measurement_std=5.0),
}


class BoundModel:
    """A model fitted to a signal's channels, with the way to and from its own coordinates.

    names: of the states, as published.
    stating: whether blocks have a last column with each sample's standard deviation.
    direct: whether the model's estimates are published as they are.
    lone: the shape of a block whose values fit the batch of a `Single`, if any does.
    """

    def __init__(
        self, rules: Rules, channels: Names, names: Names, on_earth: bool, stating: bool
    ) -> None:
        self.rules, self.model, self.channels, self.names = rules, rules.model, channels, names
        self.on_earth, self.stating = on_earth, stating
        self.lone = None if stating else (1, len(channels))
        self.direct = not (on_earth or rules.periods.any())

    def batch(self, block: Block) -> Batch:
        """A block as the model reads it. Raises `BadInput`."""
        values, count = block.values, len(self.channels)
        if values.shape[1:] != (width := count + self.stating,):
            raise BadInput(f"the model reads {width} fields, not {math.prod(values.shape[1:])}")
        y, stated = (values[:, :count], values[:, count]) if self.stating else (values, NOTHING)
        if self.on_earth:
            y = gps.to_space(y, np.empty((len(y), 3)))
        return self.rules.batch(y, block.t, stated)

    def published(self, x: Floats, std: Floats) -> tuple[Floats, Floats]:
        """The model's estimates as new arrays, with a column for each of `names`."""
        if self.on_earth:
            return gps.from_space(x, std)
        periods = self.rules.state_periods
        return np.mod(x, periods, out=x.copy(), where=periods > 0), std.copy()

    def results(self, batch: Batch) -> tuple[Floats, Floats, Floats]:
        """A batch's published estimates, and its innovations by channel. New, unless `direct`."""
        if self.direct:
            return batch.x, batch.std, batch.innovation
        x, std = self.published(batch.x, batch.std)
        if self.on_earth:
            return x, std, gps.innovation_in_degrees(batch.y, batch.innovation)
        return x, std, batch.innovation.copy()

    def example(self, samples: int) -> Block:
        """Readings that pass any usual gate."""
        values = np.random.default_rng(0).standard_normal((samples, len(self.channels)))
        values *= 1e-5 if self.on_earth else np.sqrt(np.diagonal(self.model.R))
        return Block.of(np.pad(values, ((0, 0), (0, int(self.stating)))))


class ModelKeys(Settings):
    """A model's matrices, or its name and noise levels, and how far to trust readings.

    Mix it into a `StageConfig`, ahead of that class.
    """

    F: Numbers = None
    H: Numbers = None
    Q: Numbers = None
    R: Numbers = None
    x0: Numbers = None
    P0: Numbers = None
    state_offset: Numbers = None
    measurement_offset: Numbers = None
    model: str | None = None
    measurement_std: Numbers = None
    process_std: Numbers = None
    names: Names | None = None
    gate: PositiveFloat | None = None
    gate_patience: PositiveInt = PATIENCE
    wrap: float | dict[str, float] | None = None
    std_field: str | None = None

    @field_validator("wrap", mode="before")
    @classmethod
    def _periods_are_positive(cls, wrap: Any) -> Any:
        for period in wrap.values() if isinstance(wrap, dict) else [wrap]:
            if wrap is not None and not (type(period) in (int, float) and 0 < period < math.inf):
                raise ValueError("should be a period such as 360, or a table like {heading = 360}")
        return wrap

    @property
    def default_fields(self) -> Names:
        return ("lat", "lon") if self.model == "gps" else ("value",)

    @property
    def extra_fields(self) -> Names:
        return () if self.std_field is None else (self.std_field,)

    def bind(self, channels: Names) -> BoundModel:
        """Check the keys against the channels of the signal. Compiles nothing."""
        model, names = self._given(channels) if self.model is None else self._named(channels)
        if self.names is not None and not len(set(self.names)) == len(self.names) == len(names):
            raise ConfigError("names", f"should be {len(names)} different names, one a state")
        stating, on_earth = self.std_field is not None, self.model == "gps"
        if stating and np.triu(model.R, 1).any():
            raise ConfigError("std_field", "takes the place of R's diagonal; make R diagonal")
        freedom = 2 / 3 if on_earth else 1.0  # A fix is two numbers, and a point in space three.
        patience = self.gate_patience if "gate_patience" in self.model_fields_set else None
        rules = Rules(model, self.gate, patience, self._periods(model, channels), freedom)
        return BoundModel(rules, channels, self.names or names, on_earth, stating)

    def _periods(self, model: Model, channels: Names) -> Floats:
        periods = np.zeros(model.measurements)
        given = self.wrap if isinstance(self.wrap, dict) else dict.fromkeys(channels, self.wrap)
        for name, period in given.items():
            if name not in channels:
                raise ConfigError("wrap", f"there is no field {name!r}; {suggest(name, channels)}")
            if period:
                row = model.H[channels.index(name)]
                if row[row != 0].tolist() != [1]:
                    raise ConfigError(
                        "wrap", f"{name} must read one state: make its row of H a 1 among zeros"
                    )
                periods[channels.index(name)] = period
        return periods

    def _given(self, channels: Names) -> tuple[Model, Names]:
        self._refuse(("measurement_std", "process_std"), "needs a `model`; with F, give Q and R")
        for key in "FHQR":
            if getattr(self, key) is None:
                choices = ", ".join(NAMED)
                raise ConfigError(key, f"missing; give F, H, Q and R, or a `model`: {choices}")
        optional = self._present(("x0", "P0", "state_offset", "measurement_offset"))
        why = f"a row for each field read: {', '.join(channels)}; a column for each state of F"
        n = len(matrices.square("F", self.F))
        H = matrices.matrix("H", self.H, len(channels), n, why=why)
        direct = np.array_equal(H, np.eye(n))
        names = channels if direct else tuple(f"x{i + 1}" for i in range(n))
        return Model(self.F, H, self.Q, self.R, **optional), names

    def _named(self, channels: Names) -> tuple[Model, Names]:
        if self.model not in NAMED:
            hint = suggest(str(self.model), NAMED)
            raise ConfigError("model", f"there is no model {self.model!r}; {hint}")
        named, on_earth = NAMED[self.model], self.model == "gps"
        self._refuse(
            (
                "F",
                "H",
                "state_offset",
                "measurement_offset",
                *(("x0", "P0", "wrap") if on_earth else ()),
            ),
            f"doesn't go with model = {self.model!r}; remove one of the two",
        )
        if on_earth and len(channels) != 2:
            problem = f"gps reads two fields, latitude then longitude, not {', '.join(channels)}"
            raise ConfigError("model", f"{problem}; set the pipeline's `fields`")
        distinct, axes = (1, 3) if on_earth else (len(channels), len(channels))
        rates = np.zeros((axes, len(named.suffixes)))
        rates[:, -named.driven :] = self._variances("Q", 1, distinct, named.driven)
        R = self._variances("R", named.measurement_std, distinct, 1)
        model = Model.kinematic(rates, np.broadcast_to(R[:, 0], axes), x0=self.x0, P0=self.P0)
        if on_earth:
            return model, (*channels, "north_velocity", "east_velocity")
        return model, tuple(channel + suffix for channel in channels for suffix in named.suffixes)

    def _variances(self, key: str, default: float, fields: int, each: int) -> Floats:
        """(fields, each) variances, from the key that gives them or that gives their roots."""
        std_key = STD_KEYS[key]
        if getattr(self, key) is None:
            key, power, value = std_key, 2, self._present((std_key,)).get(std_key, default)
        else:
            self._refuse((std_key,), f"{key} is its square; give only one of the two")
            power, value = 1, getattr(self, key)
        levels = matrices.array(key, value)
        if not ((levels >= 0) & (levels <= 1e100)).all():
            raise ConfigError(key, "should be from 0 to 1e100")
        if each == 1 and levels.ndim == 1:
            levels = levels[:, np.newaxis]
        if levels.shape not in ((), (each,), (1, each), (fields, each)):
            one = "a number" if each == 1 else "a pair, [level, slope]"
            more = f", or a list with one for each of the {fields} fields" if fields > 1 else ""
            raise ConfigError(key, f"should be {one}{more}")
        return np.broadcast_to(levels**power, (fields, each))

    def _present(self, keys: Names) -> dict[str, Any]:
        return {key: getattr(self, key) for key in keys if getattr(self, key) is not None}

    def _refuse(self, keys: Names, problem: str) -> None:
        for key in self._present(keys):
            raise ConfigError(key, problem)
