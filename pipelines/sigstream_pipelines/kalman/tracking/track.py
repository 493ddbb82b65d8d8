"""One belief about a stream's state, and the calls that move it on."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from sigstream_hardware.jit.kernels import specialised
from sigstream_pipelines import matrices
from sigstream_pipelines.block import Floats
from sigstream_pipelines.errors import BadInput
from sigstream_pipelines.kalman.kernels import recursion
from sigstream_pipelines.kalman.kernels.belief import COVARIANCE, DIFFUSE, FORM, MEAN, STD
from sigstream_pipelines.kalman.kernels.dynamics import pack_steps
from sigstream_pipelines.kalman.kernels.layout import (
    FIELD,
    FIELD_SIZE,
    TALLY,
    Batch,
    Record,
    Records,
)
from sigstream_pipelines.kalman.kernels.tally import LOG_TWO_PI
from sigstream_pipelines.kalman.model import Model
from sigstream_pipelines.kalman.tracking.rules import NOTHING, Group, Rules
from sigstream_pipelines.stage import State

OUT_OF_RANGE = (
    f"a value is beyond ±{recursion.LARGEST:g}, or a timestamp beyond ±{recursion.LATEST:g}"
)
FORMS = ("diffuse", "information", "covariance")
TALLIES = cast(tuple[str, ...], TALLY.names)
RELEASED = TALLIES[: TALLIES.index("first")]  # Every saved state has these.
UNSAID = np.empty(0, bool)  # For `taken`: the rows are new.
UNKNOWN_REPEATS = 1.0  # Until a sensor shows its noise, it may be one that repeats itself.
CLOSED = -1.0  # A gate that nothing passes.
# A track with a prior is loosened, not forgotten, as its readings may never determine the state.
LOOSENING = 1e12  # Of the variances: the old mean then pulls on a new reading by next to nothing.


class Forecast(NamedTuple):
    """Each value of a sample less a track's prediction, and the variance of that."""

    errors: list[float]
    variances: list[float]


class Track:
    __slots__ = ("rules", "state")

    def __init__(self, rules: Rules, state: Floats | None = None) -> None:
        if state is None:
            state = rules.start = _prior(rules) if rules.start is None else rules.start
        self.rules, self.state = rules, state.copy()

    @property
    def tally(self) -> Record:
        return np.frombuffer(self.state, TALLY, 1)[0]

    @property
    def fields(self) -> Records:
        return np.frombuffer(self.state, FIELD, self.rules.model.measurements, TALLY.itemsize)

    @property
    def belief(self) -> Floats:
        return self.state[self.rules.belief_at :].reshape(self.rules.model.states + 3, -1)

    @property
    def mean(self) -> Floats:
        return self.belief[MEAN, :-2]

    @property
    def std(self) -> Floats:
        return self.belief[STD, :-2]

    @property
    def loglik(self) -> float:
        tally = self.tally
        spread = tally["count"] * LOG_TWO_PI + tally["log_variances"]
        return float(0.0 - 0.5 * (self.rules.freedom * spread + tally["squares"]))

    def support(self, group: Group) -> float:
        """How many readings of these fields bear the track out."""
        return max(map(self.state.item, group.votes))

    def copy(self) -> "Track":
        return Track(self.rules, self.state)

    def run(
        self,
        batch: Batch,
        start: int,
        stop: int,
        gate: float = math.inf,
        taken: NDArray[np.bool_] = UNSAID,
    ) -> int:
        """See `recursion.run`. The batch must be from this track's rules. Raises `BadInput`."""
        done = entry()(self.state, batch, start, stop, gate, taken)
        if done < 0:
            raise BadInput(OUT_OF_RANGE)
        return done

    def foresee(self, batch: Batch, k: int, moving: bool = True) -> Forecast:
        """Predict row k, and learn nothing from it. Unless `moving`, the track is there now."""
        self.run(batch, k, k + 1, CLOSED, UNSAID if moving else np.zeros(batch.y.shape[1], bool))
        return forecast(batch, k)

    def take(self, batch: Batch, k: int, fields: list[int]) -> None:
        """Learn from these values of a row that was foreseen. The others count as refused."""
        taken = np.array([i in fields for i in range(self.rules.model.measurements)])
        self.run(batch, k, k + 1, math.inf, taken)

    def forget(self, group: Group) -> None:
        """Be ready to believe anything of these states."""
        if group.has_prior:
            self.state[group.votes] = 0
            self.belief[group.states, -1] *= LOOSENING
        else:
            self.graft(Track(self.rules), group)

    def graft(self, other: "Track", group: Group) -> None:
        """Take over what another track, at the same sample, believes of these states."""
        own, new = self.state, other.state  # Each ends with its form.
        if (own.item(-1) == COVARIANCE) != (new.item(-1) == COVARIANCE):
            self._to_information()
            other._to_information()
        own[group.places], own[-1] = new[group.places], min(own.item(-1), new.item(-1))

    def shift_time(self, seconds: float, latest: float) -> None:
        """Read the past by a clock that differs by this much, and by which it ends at `latest`."""
        tally = self.tally
        tally["now"] = min(tally["now"] + seconds, latest)
        tally["first"] += seconds
        tally["gap_start"] = tally["gap_end"] = math.nan
        self.fields["last_t"] += seconds

    def _to_information(self) -> None:
        belief, n = self.belief, self.rules.model.states
        if belief[FORM] == COVARIANCE:
            U = np.linalg.inv(np.triu(belief[:n, :n], 1) + np.eye(n))
            belief[:n, :n], belief[:n, n] = np.triu(U, 1), (U * belief[:n, n]).sum(axis=1)
            belief[FORM] = DIFFUSE  # The form that may hold exact equations.

    def save(self) -> State:
        rules, n = self.rules, self.rules.model.states
        books, belief = (
            self.state[: rules.belief_at].tolist(),
            self.state[rules.saved_places].tolist(),
        )
        saved: State = dict(zip(RELEASED, books, strict=False))
        saved["books"], saved["model"] = books[len(RELEASED) :], rules.signature
        saved["form"], saved["triangle"] = FORMS[int(self.state[-1])], belief[: -3 * n]
        saved["anchor"], saved["x"], saved["std"] = (
            belief[-3 * n : -2 * n],
            belief[-2 * n : -n],
            belief[-n:],
        )
        return saved

    def restore(self, saved: State) -> None:
        """Raises `BadInput` for another model's state, and its like for one that is malformed."""
        rules, n = self.rules, self.rules.model.states
        if not len(saved["anchor"]) == len(saved["x"]) == len(saved["std"]) == n:
            raise BadInput(f"it is of a model with {len(saved['x'])} states, not {n}")
        if saved.get("model", rules.signature) != rules.signature:
            raise BadInput("it is of a model with another F, H or offset")
        if saved.get("registers") is not None:
            raise BadInput('it is of the engine "systolic"')
        books = saved.get("books") or _new_books(rules, saved["samples"], saved["now"])
        if len(RELEASED) + len(books) == rules.belief_at - rules.model.measurements:
            books = _with_repeats(books)
        state = np.zeros(len(self.state))
        state[: rules.belief_at] = [*map(saved.__getitem__, RELEASED), *books]
        state[rules.saved_places] = [
            *saved["triangle"],
            *saved["anchor"],
            *saved["x"],
            *saved["std"],
        ]
        state[-1] = FORMS.index(saved["form"])
        self.state[:] = state


def forecast(batch: Batch, k: int) -> Forecast:
    """That of the track which has just stopped at this row."""
    return Forecast(batch.innovation[k].tolist(), batch.variances[k].tolist())


@cache
def entry() -> Callable[..., int]:
    """The kernel, to be called without a look at its arguments, which takes longer than a step."""
    batch = Rules(Model(1, 1, 1, 1)).batch(np.empty((0, 1)), NOTHING)
    return specialised(recursion.run, NOTHING, batch, 0, 0, math.inf, UNSAID)


def _new_books(rules: Rules, support: float, first: float) -> list[float]:
    """The rest of the tally, and the fields, of a track that has no record of them."""
    fields = np.zeros(rules.model.measurements, FIELD)
    fields["support"], fields["last"], fields["last_t"] = support, math.nan, math.nan
    fields["repeats"] = UNKNOWN_REPEATS
    return [first, math.nan, math.nan, *fields.view(float).tolist()]


def _with_repeats(books: list[float]) -> list[float]:
    """From books that were saved without that last part of each field."""
    ends = range(len(books), len(TALLIES) - len(RELEASED), 1 - FIELD_SIZE)
    completed: list[float] = np.insert(books, ends, UNKNOWN_REPEATS).tolist()
    return completed


def _prior(rules: Rules) -> Floats:
    """The state before the first sample: a step from nothing known, with P0 as its noise."""
    model, n = rules.model, rules.model.states
    track = Track(rules, np.zeros(rules.belief_at + (n + 3) * (n + 2)))
    belief = track.belief
    belief[MEAN:, :n] = math.nan
    if model.diffuse.any() or matrices.is_definite(model.P0):
        belief[:n, -1] = math.inf
    else:
        belief[MEAN, :n], belief[FORM] = 0.0, COVARIANCE
    if not model.diffuse.all():
        step = pack_steps(np.diag(model.diffuse * 1.0), model.P0, model.x0)
        packed = rules.packed._replace(steps=step, rates=np.empty((0, 0)))
        nothing = np.full((1, model.measurements), math.nan)
        track.tally["samples"] = 1
        track.run(rules.batch(nothing, np.zeros(1), packed=packed), 0, 1)
    track.state[: rules.belief_at] = [0.0] * len(RELEASED) + _new_books(rules, 0, math.nan)
    track.tally["now"] = math.nan
    if not model.diffuse.all():
        for group in rules.groups:  # A prior has the vote of one reading.
            track.fields["support"][group.fields] = group.has_prior
    return track.state
