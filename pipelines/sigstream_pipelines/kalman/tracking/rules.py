"""What all the tracks of one model share, and the batches that fit them."""

import math
import zlib
from functools import cached_property
from threading import get_ident
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sigstream_pipelines.block import Floats
from sigstream_pipelines.errors import BadInput
from sigstream_pipelines.kalman.kernels.belief import ANCHOR
from sigstream_pipelines.kalman.kernels.layout import (
    FIELD,
    FIELD_SIZE,
    REPORT,
    TALLY_SIZE,
    Batch,
    Packed,
)
from sigstream_pipelines.kalman.kernels.recursion import scratch_size
from sigstream_pipelines.kalman.model import Model

NOTHING, NO_HISTORY = np.empty(0), np.empty((0, 0, 0))
PATIENCE = 3  # Refusals in a row: most glitches are shorter, and a real jump is soon followed.
CODE_PATIENCE = 30  # For an error code. Still a bound: a sensor may be truly at its limit.


class Group(NamedTuple):
    """Measurements and states that the model ties to each other, and to nothing else.

    places: where a track's state holds what it has learnt of them.
    votes: where it holds their fields' `support`.
    """

    fields: list[int]
    states: NDArray[np.intp]
    has_prior: bool
    places: NDArray[np.intp]
    votes: list[int]


class Single:
    """A batch of one sample to use again and again, which saves a third of a call's time."""

    def __init__(self, rules: "Rules") -> None:
        self.batch = batch = rules.batch(np.zeros((1, rules.model.measurements)), np.zeros(1))
        self.y, self.x, self.std = batch.y[0], batch.x[0], batch.std[0]
        self.innovation, self.loglik = batch.innovation[0], batch.reports["loglik"]
        self.shapes, self.timed = (
            [(1,), ()] if self.y.size == 1 else [self.y.shape],
            rules.order > 0,
        )

    def __reduce__(self) -> tuple[type[bool], tuple[()]]:
        return bool, ()  # A copy would lose the sharing of the buffers, so it is made again.


class Rules:
    """A model, and how readings are weighed against it. `periods` and `freedom` are `Packed`'s.

    With `tied`, all is one group, as it must be where the matrices may change. A `patience`
    that is given holds for error codes too.
    """

    def __init__(
        self,
        model: Model,
        gate: float | None = None,
        patience: int | None = None,
        periods: Floats | None = None,
        freedom: float = 1.0,
        tied: bool = False,
    ) -> None:
        self.model, self.freedom, self.tied = model, freedom, tied
        self.gate, self._given = float(gate or math.inf), patience
        self.patience, self.code_patience = patience or PATIENCE, patience or CODE_PATIENCE
        self.periods = np.zeros(model.measurements) if periods is None else periods
        self.order: int = model.rates.shape[1]  # States for each field if kinematic, or else 0.
        self.belief_at = TALLY_SIZE + FIELD_SIZE * model.measurements
        self.start: Floats | None = None  # A new track's state, kept here by the first.
        self._singles: dict[int, Single] = {}
        self._scratch = scratch_size(model.states, model.measurements)

    @cached_property
    def packed(self) -> Packed:
        steps, sensors = self.model._packed
        return Packed(steps, self.model.rates, sensors, self.periods, self.freedom)

    def batch(
        self,
        y: Floats,
        t: Floats,
        stated: Floats = NOTHING,
        packed: Packed | None = None,
    ) -> Batch:
        """The only way to the kernel, which trusts every shape and type. Raises `BadInput`."""
        y, t = np.ascontiguousarray(y, float), np.ascontiguousarray(t, float)
        shape = samples, _ = len(y), self.model.measurements
        if y.shape != shape:
            raise BadInput(f"the model reads {shape[1]} fields, not {math.prod(y.shape[1:])}")
        if t.shape != (samples,):
            raise BadInput(f"there are {t.size} timestamps for {samples} samples")
        stated = np.ascontiguousarray(stated, float).reshape(samples) if len(stated) else NOTHING
        states = samples, self.model.states
        return Batch(
            packed or self.packed, y, t, stated, np.empty(states), np.empty(states),
            np.empty(shape), np.empty(shape), np.empty(samples, REPORT), NO_HISTORY,
            np.empty(self._scratch),
        )  # fmt: skip

    def single(self) -> Single:
        """This thread's. Whoever uses it copies the results out before anyone else does."""
        if not (single := self._singles.get(get_ident())):
            single = self._singles[get_ident()] = Single(self)
        return single

    def rows_of(self, batch: Batch, rows: slice | NDArray[np.intp]) -> Batch:
        """A new batch of some of the samples."""
        stated, packed = batch.stated[rows] if len(batch.stated) else NOTHING, batch.model
        stacks = {"steps": packed.steps, "sensors": packed.sensors}
        own: dict[str, Any] = {key: stack[rows] for key, stack in stacks.items() if len(stack) > 1}
        return self.batch(batch.y[rows], batch.t[rows], stated, packed._replace(**own))

    def states_apart(self, a: Floats, b: Floats) -> Floats:
        """How far two estimates are from each other, state by state."""
        apart = np.abs(nearest_turn(a - b, self.state_periods))
        if self.freedom < 1:  # The axes of a fix share one standard deviation.
            by_axis = apart.reshape(-1, self.order)
            by_axis[:] = np.hypot.reduce(by_axis)
        return apart

    @cached_property
    def state_periods(self) -> Floats:
        """For each state, the period of the angle that reads it, or else 0."""
        periods: Floats = (self.periods[:, np.newaxis] * (self.model.H != 0)).max(axis=0)
        return periods

    @cached_property
    def groups(self) -> list[Group]:
        model, n = self.model, self.model.states
        moves = np.abs(model.F) + np.abs(model.Q) + np.abs(model.P0)
        if self.order:
            moves += np.kron(np.eye(model.measurements), np.ones((self.order, self.order)))
        links = np.block([[moves + moves.T, model.H.T], [model.H, model.R]]) != 0
        links |= np.eye(len(links), dtype=bool) | (self.tied or self.freedom < 1)
        for _ in range(len(links).bit_length()):
            links = links @ links
        rows = np.unique(links[n:], axis=0)[::-1]
        return [self._group(np.flatnonzero(row[n:]), np.flatnonzero(row[:n])) for row in rows]

    def _group(self, fields: NDArray[np.intp], states: NDArray[np.intp]) -> Group:
        books = np.arange(TALLY_SIZE, self.belief_at, dtype=float).view(FIELD)[fields]
        belief, learnt = self._belief_places, ("support", "last", "last_t", "repeats")
        parts = belief[states], belief[ANCHOR:, states], *(books[name] for name in learnt)
        places = np.concatenate(parts, axis=None).astype(np.intp)
        votes, has_prior = books["support"].astype(int), not self.model.diffuse[states].all()
        return Group(fields.tolist(), states, has_prior, places, votes.tolist())

    @cached_property
    def as_one_group(self) -> "Rules":
        return Rules(self.model, self.gate, self._given, self.periods, self.freedom, tied=True)

    @cached_property
    def signature(self) -> int:
        """Tells models apart by what their states mean. Noise levels may be retuned."""
        model = self.model
        parts = model.F, model.H, model.state_offset, model.measurement_offset, [self.order]
        return zlib.crc32((np.concatenate([np.ravel(part) for part in parts]) + 0.0).tobytes())

    @cached_property
    def saved_places(self) -> NDArray[np.intp]:
        """Where in a state the triangle, anchor, mean and standard deviations are, in turn."""
        n, places = self.model.states, self._belief_places
        return np.append(places[np.triu_indices(n, 1, n + 2)], places[n:, :n])

    @property
    def _belief_places(self) -> NDArray[np.intp]:
        n = self.model.states
        return self.belief_at + np.arange((n + 3) * (n + 2)).reshape(n + 3, n + 2)


def nearest_turn(differences: Floats, periods: Floats) -> Floats:
    """With those of angles, whose periods aren't 0, brought within half a period."""
    if not np.count_nonzero(periods):
        return differences
    reduced: Floats = differences - periods * np.rint(differences / np.where(periods, periods, 1))
    return reduced
