"""One hypothesis as the user writes it: a diffusion, and how samples depend on it.

dxᵢ = driftᵢ(x) dt + diffusionᵢ(x) dwᵢ          yⱼ = observeⱼ(x) + noiseⱼ(x) · N(0, 1)
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from sigstream_pipelines.detection.formula import Formula, FormulaError, parse
from sigstream_pipelines.errors import ConfigError
from sigstream_pipelines.stage import Settings

MAX_STATES = 16


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError('should be a number, or a formula in quotes such as "-2*x"')
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError("should be a finite number")
    return str(value)


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _texts(value: Any) -> list[str]:
    return [_text(item) for item in _listed(value)]


def _intervals(value: Any) -> Any:
    rows = _listed(value)
    rows = rows if all(isinstance(row, list | tuple) for row in rows) else [rows]
    if any(len(row) != 2 for row in rows):
        raise ValueError("should be [low, high], or a list of such pairs, one for each state")
    return rows


Texts = Annotated[tuple[str, ...], BeforeValidator(_texts)]


@dataclass(frozen=True)
class Equations:
    """A hypothesis's parsed formulas: one a state in the first two, one a channel in the next."""

    drift: tuple[Formula, ...]
    diffusion: tuple[Formula, ...]
    observe: tuple[Formula, ...]
    noise: tuple[Formula, ...]
    prior: Formula | None

    @property
    def states(self) -> int:
        return len(self.drift)

    @property
    def hidden(self) -> bool:
        """Whether the samples depend on the state at all."""
        return any(formula.axes for formula in self.observe + self.noise)

    def moves_alone(self, axis: int) -> bool:
        """Whether this state's motion ignores the other states."""
        return self.drift[axis].axes | self.diffusion[axis].axes <= {axis}

    @property
    def separable(self) -> bool:
        return all(self.moves_alone(axis) for axis in range(self.states))


class Hypothesis(Settings):
    """The keys of the tables `h1` and `h2`. Where a list is due, one value serves for all."""

    name: str = Field(default="", max_length=200)
    drift: Texts = ()
    diffusion: Texts = ()
    observe: Texts = ()
    noise: Texts = ()
    prior: Annotated[str, BeforeValidator(_text)] | None = None
    domain: Annotated[tuple[tuple[float, float], ...], BeforeValidator(_intervals)] = ()
    grid: Annotated[tuple[Annotated[int, Field(ge=3)], ...], BeforeValidator(_listed)] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        # A trained network needs the names alone.
        if self.model_fields_set - {"name"}:
            _ = self.equations
        return self

    @cached_property
    def equations(self) -> Equations:
        for key in ("observe", "noise"):
            if not getattr(self, key):
                raise ConfigError(key, "this key is required; add it")
        if bool(self.drift) != bool(self.diffusion):
            raise ConfigError(
                "diffusion" if self.drift else "drift", "this key is required; add it"
            )
        states = max(1, len(self.drift))
        if states > MAX_STATES:
            raise ConfigError(
                "drift",
                f"a grid over {states} states is far past limits.grid_points; use fewer states",
            )
        for key in ("diffusion", "domain", "grid"):
            self._check_length(key, states, "drift")
        self._check_length("noise", len(self.observe), "observe")
        if not all(0 < high - low < math.inf for low, high in self.domain):
            raise ConfigError("domain", "should be [low, high], with low below high")
        equations = Equations(
            _parsed("drift", self.drift or ("0",), states, states),
            _parsed("diffusion", self.diffusion or ("0",), states, states),
            _parsed("observe", self.observe, states, len(self.observe)),
            _parsed("noise", self.noise, states, len(self.observe)),
            None if self.prior is None else _parsed("prior", (self.prior,), states, 1)[0],
        )
        if equations.hidden and not self.drift:
            raise ConfigError("drift", "the samples depend on x, so add `drift` and `diffusion`")
        return equations

    def _check_length(self, key: str, wanted: int, leader: str) -> None:
        if (count := len(getattr(self, key))) not in (0, 1, wanted):
            raise ConfigError(
                key, f"has {count} entries, but `{leader}` has {wanted}; give as many, or just one"
            )


def _parsed(key: str, texts: tuple[str, ...], states: int, count: int) -> tuple[Formula, ...]:
    formulas = []
    for index, text in enumerate(texts):
        try:
            formulas.append(parse(text, states))
        except FormulaError as error:
            raise ConfigError(f"{key}[{index}]" if len(texts) > 1 else key, str(error)) from None
    return tuple(formulas) * (count // len(texts))
