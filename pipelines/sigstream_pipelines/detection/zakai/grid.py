"""A hypothesis laid on a box of equal cells, and how the box and its cells choose themselves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from sigstream_pipelines.block import Floats
from sigstream_pipelines.detection.formula import Formula, state_names
from sigstream_pipelines.detection.hypothesis import Equations, Hypothesis
from sigstream_pipelines.detection.zakai.stationary import extent
from sigstream_pipelines.errors import ConfigError

Domain: TypeAlias = tuple[tuple[float, float], ...]

REACH = 5.5  # Standard deviations from the centre to the edge: a Gaussian leaves 4e-8 outside.

# By the number of states: cells to a deviation of the predicted state, and the fewest and the most
# points an axis. More states get coarser cells, since the cost multiplies.
_FINENESS = {1: (8.0, 127, 2047), 2: (2.0, 31, 127), 3: (1.5, 21, 31), 4: (1.0, 15, 15)}
_FINENESS |= {5: (1.0, 9, 9)}
_COARSEST = (1.0, 7, 7)


@dataclass(frozen=True)
class Grid:
    """Points are the centres of the cells, in C order."""

    domain: Domain
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def spacing(self) -> list[float]:
        return [(high - low) / n for (low, high), n in zip(self.domain, self.shape, strict=True)]

    @property
    def coordinates(self) -> list[Floats]:
        """An array for each state, long only on its own axis."""
        lines = [
            low + (np.arange(n) + 0.5) * (high - low) / n
            for (low, high), n in zip(self.domain, self.shape, strict=True)
        ]
        return list(np.meshgrid(*lines, indexing="ij", sparse=True))

    def flat(self, arrays: Sequence[Floats]) -> Floats:
        """Arrays that broadcast over the grid, written out as a row each."""
        return np.array([np.broadcast_to(array, self.shape).ravel() for array in arrays])

    def evaluate(self, key: str, formula: Formula) -> Floats:
        """A formula's values, long only on the axes that it mentions."""
        values = np.array(formula(self.coordinates), ndmin=len(self.shape))
        self.require(key, np.abs(values) < 1e100, "is undefined or too large")
        return values

    def require(self, key: str, holds: np.ndarray, problem: str) -> None:
        """Raise a `ConfigError` that names the first point where `holds` is false."""
        if holds.all():
            return
        if holds.size == 1:
            raise ConfigError(key, problem)
        point = np.unravel_index(np.argmin(holds), holds.shape)
        names = zip(state_names(len(self.shape)), self.coordinates, point, strict=True)
        where = ", ".join(f"{name} = {line.flat[index]:.4g}" for name, line, index in names)
        raise ConfigError(
            key, f"{problem} at {where}; change it, or set a `domain` that avoids this"
        )


def choose_grid(hypothesis: Hypothesis, dt: float, limit: int) -> Grid:
    """The user's grid, with what is left out filled in. Nothing of its size is allocated."""
    equations = hypothesis.equations
    states = equations.states
    if not equations.hidden:
        return Grid(((-0.5, 0.5),) * states, (1,) * states)
    fineness, fewest, most = _FINENESS.get(states, _COARSEST)
    shape = hypothesis.grid * (states // len(hypothesis.grid)) if hypothesis.grid else None
    check_size(shape or (fewest,) * states, limit)
    if hypothesis.domain:
        domain = hypothesis.domain * (states // len(hypothesis.domain))
    else:
        # With few points, the far tails are worth less than narrow cells.
        domain = tuple(extent(equations, min(REACH, 1.2 * math.sqrt(min(shape or (fewest,))))))
    if shape is None:
        wanted = _points_wanted(equations, domain, dt, fineness)
        shape = tuple(int(n) | 1 for n in np.clip(wanted, fewest, most))
        check_size(shape, limit)
    return Grid(domain, shape)


def check_size(shape: tuple[int, ...], limit: int) -> None:
    if math.prod(shape) > limit:
        raise ConfigError(
            "grid",
            f"{describe(shape)} points are more than limits.grid_points ({limit:,}); "
            "set a smaller `grid`, use fewer states, or raise the limit",
        )


def describe(shape: tuple[int, ...]) -> str:
    return " × ".join(f"{n:,}" for n in shape)


class Variances(NamedTuple):
    """A row a state, at typical points: added by a step, and left before and after a sample."""

    step: Floats
    predicted: Floats
    filtered: Floats


def variances(equations: Equations, domain: Domain, dt: float) -> Variances:
    """What a Kalman filter on one state at a time would settle at, were the model linear.

    With q added by a step and r the variance of one sample's view, the prediction's is
    (q + √(q² + 4qr))/2, or the stationary variance if that is less.
    """
    box = np.array(domain)
    width = np.diff(box)
    scatter = np.random.default_rng(0).standard_normal((len(box), 512)).clip(-4, 4)
    x = box.mean(axis=1, keepdims=True) + scatter * width / (2 * REACH)
    q, information = np.zeros(x.shape), np.zeros(x.shape)
    with np.errstate(all="ignore"):
        for axis, nudge in enumerate(np.diag(width.ravel() * 1e-6)):
            here, there = list(x), list(x + nudge[:, np.newaxis])
            q[axis] = equations.diffusion[axis](here) ** 2 * dt
            for h, noise in zip(equations.observe, equations.noise, strict=True):
                change = (h(there) - h(here)) ** 2 + 2 * (noise(there) - noise(here)) ** 2
                information[axis] += change / (nudge[axis] * noise(here)) ** 2
        predicted = np.fmin((q + np.sqrt(q**2 + 4 * q / information)) / 2, (width / 2 / REACH) ** 2)
        return Variances(q, predicted, 1 / (1 / predicted + information))


def _points_wanted(equations: Equations, domain: Domain, dt: float, fineness: float) -> Floats:
    _, predicted, filtered = variances(equations, domain, dt)
    with np.errstate(all="ignore"):
        points = np.diff(domain) / np.fmin(np.sqrt(predicted) / fineness, np.sqrt(filtered))
    wanted: Floats = np.quantile(np.nan_to_num(points, posinf=1e9), 0.75, axis=1)
    return wanted
