"""The keys that describe a model in a stage's table, for every stage that takes one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sigstream_pipelines import matrices
from sigstream_pipelines.block import Floats
from sigstream_pipelines.errors import BadInput, ConfigError, suggest
from sigstream_pipelines.kalman import gps
from sigstream_pipelines.kalman.model import Model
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


@dataclass(frozen=True)
class BoundModel:
    """A model fitted to a signal's channels, with the way to and from its own coordinates."""

    model: Model
    names: Names
    on_earth: bool = False

    @property
    def freedom(self) -> float:
        """Degrees of freedom for each of the model's measurements: a fix has two in three."""
        return 2 / 3 if self.on_earth else 1.0

    def measurements(self, values: Floats) -> Floats:
        """A block's values as the model reads them. Raises `BadInput`."""
        channels = 2 if self.on_earth else self.model.measurements
        if values.shape[1] != channels:
            raise BadInput(f"the model reads {channels} fields, not {values.shape[1]}")
        return gps.to_space(values) if self.on_earth else values

    def published(self, x: Floats, std: Floats) -> tuple[Floats, Floats]:
        """The model's estimates, with a column for each of `names`."""
        return gps.from_space(x, std) if self.on_earth else (x, std)


class ModelKeys(Settings):
    """Either the matrices of a model, or its name and noise levels. Mix it into a `StageConfig`."""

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

    @property
    def usual_fields(self) -> Names:
        """What `StageConfig.default_fields` should be for this model."""
        return ("lat", "lon") if self.model == "gps" else ("value",)

    def bind(self, channels: Names) -> BoundModel:
        """Check the keys against the channels of the signal. Compiles nothing."""
        model, names = self._given(channels) if self.model is None else self._named(channels)
        if self.names is not None and not len(set(self.names)) == len(self.names) == len(names):
            raise ConfigError("names", f"should be {len(names)} different names, one a state")
        return BoundModel(model, self.names or names, self.model == "gps")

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
            ("F", "H", "state_offset", "measurement_offset", *(("x0", "P0") if on_earth else ())),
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
