"""The Zakai filter: a stream's density under one hypothesis, and its samples' likelihood."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ValidationError

from sigstream_pipelines.block import Block, Floats
from sigstream_pipelines.detection.detector import saved_array
from sigstream_pipelines.detection.hypothesis import Hypothesis
from sigstream_pipelines.detection.zakai import kernels
from sigstream_pipelines.detection.zakai.grid import Grid
from sigstream_pipelines.detection.zakai.model import GridModel
from sigstream_pipelines.detection.zakai.solving import Solving
from sigstream_pipelines.detection.zakai.split import Split
from sigstream_pipelines.errors import BadInput, ConfigError, explain
from sigstream_pipelines.stage import Limits, State


class Filtered(NamedTuple):
    """A row a sample.

    loglik: the log density of the sample, given all before it; 0 if it is missing.
    edge: the probability in the grid's outermost cells.
    mean: the posterior mean, a column a state; no columns unless asked for.
    """

    loglik: Floats
    edge: Floats
    mean: Floats


class ZakaiFilter:
    """`options` are the stage's keys `scheme`, `solver`, `cycle`, `tolerance` and `machine`."""

    def __init__(
        self, hypothesis: Hypothesis, dt: float, *, limits: Limits | None = None, **options: Any
    ) -> None:
        if not 0 < dt < np.inf:
            raise ConfigError("dt", "should be greater than 0")
        try:
            solving = Solving(**options)
        except ValidationError as error:
            raise explain(error, Solving) from None
        self._start(GridModel(hypothesis, dt, solving, (limits or Limits()).grid_points))

    @classmethod
    def _of(cls, model: GridModel) -> Self:
        made = cls.__new__(cls)
        made._start(model)
        return made

    def _start(self, model: GridModel) -> None:
        self._model, self._step = model, model.step
        self._p = model.prior.copy()

    def fresh(self) -> Self:
        """A filter at the prior, which shares this one's grid and factors."""
        return self._of(self._model)

    @property
    def density(self) -> Floats:
        """Each cell's probability at the next sample, shaped as the grid."""
        return self._p.reshape(self._model.grid.shape).copy()

    @property
    def points(self) -> list[Floats]:
        """The centres of the cells, along each axis."""
        return [line.ravel() for line in self._model.grid.coordinates]

    def process(self, samples: ArrayLike, *, mean: bool = False) -> Filtered:
        """Filter samples, a row each, `dt` apart. NaN is a missing value."""
        rows, channels = Block.of(samples).values, len(self._model.sensor)
        if rows.shape[1:] != (channels,):
            raise BadInput(f"each sample should have {channels} values, as `observe` has")
        return self._process(rows, mean)

    def _process(self, rows: Floats, mean: bool) -> Filtered:
        model, step = self._model, self._step
        probes = model.edge_and_states if mean else model.edge
        loglik, means = np.empty(len(rows)), np.empty((len(rows), len(probes)))
        if isinstance(step, Split):
            step.filter(self._p, rows, model.sensor, probes, loglik, means)
        else:
            p, work = self._p, np.empty(len(self._p))
            for index, row in enumerate(rows):
                loglik[index] = kernels.observe(p, row, model.sensor, probes, work, means[index])
                p = step(p)
            self._p = p
        return Filtered(loglik, means[:, 0], means[:, 1:])

    def save(self) -> State:
        """The density, with its box."""
        return {"domain": np.array(self._model.grid.domain), "density": self.density}

    def restore(self, state: State) -> None:
        """Go on from `save()`. A density saved on another grid is interpolated onto this one.

        Raises `BadInput` for that of a model with other states, or with no part in this domain.
        """
        grid = self._model.grid
        density = saved_array(state, "density", *[None] * len(grid.shape))
        domain = saved_array(state, "domain", len(grid.shape), 2)
        if not (0 < density.sum() < np.inf and np.isfinite(domain).all()):
            raise BadInput("the state is damaged: its density or its domain is not finite")
        if (density.size == 1) != (grid.size == 1):
            raise BadInput("the state is of another model: only one of the two has a hidden state")
        saved = Grid(tuple((low, high) for low, high in domain.tolist()), density.shape)
        if saved != grid:
            for axis, (old, new) in enumerate(zip(saved.coordinates, self.points, strict=True)):
                density = np.apply_along_axis(_resampled, axis, density, old.ravel(), new)
            if not density.sum() > 0:
                raise BadInput("the state is of another model: it lies outside this one's domain")
            density = np.maximum(density, kernels.FLOOR)
            density /= density.sum()
        self._p = density.ravel()


def _resampled(values: Floats, old: Floats, new: Floats) -> Floats:
    return np.interp(new, old, values, left=0, right=0)
