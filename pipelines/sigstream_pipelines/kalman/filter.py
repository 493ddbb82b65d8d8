"""The Kalman filter on arrays."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from threading import get_ident
from typing import Any, Unpack, cast

import numpy as np
from numba import types
from numpy.typing import ArrayLike

from sigstream_pipelines import matrices
from sigstream_pipelines.block import Floats
from sigstream_pipelines.errors import BadInput, ConfigError
from sigstream_pipelines.kalman.kernels import belief as beliefs
from sigstream_pipelines.kalman.kernels import recursion
from sigstream_pipelines.kalman.kernels.dynamics import NOW, PREVIOUS, pack_steps
from sigstream_pipelines.kalman.kernels.recursion import FREEDOM, GATE, SAMPLES, STREAKS
from sigstream_pipelines.kalman.model import Model, Varying, packed
from sigstream_pipelines.stage import State

NO_TIMES, NO_RATES, NO_RECORD = np.empty(0), np.empty((0, 0)), np.empty((0, 0, 0))
OUT_OF_RANGE = (
    f"a value is beyond ±{recursion.LARGEST:g}, or a timestamp beyond ±{recursion.LATEST:g}"
)
FORMS = ("diffuse", "information", "covariance")
TALLIES = ("now", "previous", "samples", "gated", "restarts", "count", "log_variances", "squares")


@dataclass(slots=True)
class Estimates:
    """A row for each sample, with NaN for what is missing or not determined.

    x, std: the state's mean and standard deviation.
    innovation: each measurement less its prediction from the samples before.
    loglik: of all samples so far, given those that were spent on determining a diffuse state.
    """

    x: Floats
    std: Floats
    innovation: Floats
    loglik: float


class Recursion:
    """One stream's belief and tally, and the call that moves them on. Checks no shapes."""

    __slots__ = ("belief", "model", "tally")

    def __init__(
        self, model: Model, gate: float | None = None, patience: int = 0, freedom: float = 1.0
    ) -> None:
        self.model = model
        self.belief = _prior(model).copy()
        self.tally = new_tally(model.measurements)
        self.tally[GATE:STREAKS] = gate or math.inf, patience, freedom, not model.diffuse.all()

    def advance(self, y: Floats, t: Floats) -> Estimates:
        """Filter a block with the model as it stands."""
        moments, errors, loglik = self.run(y, t, self.model._packed, NO_RECORD)
        return Estimates(moments[0], moments[1], errors[0], loglik)

    def run(
        self, y: Floats, t: Floats, parts: tuple[Floats, Floats], record: Floats
    ) -> tuple[Floats, Floats, float]:
        """`recursion.run`'s estimates, innovation and log-likelihood."""
        if not (y.flags.carray and t.flags.carray):  # Other layouts would be compiled anew.
            y, t = y.copy(), t.copy()
        n, (samples, m) = self.model.states, y.shape
        moments, errors = np.empty((2, samples, n)), np.empty((2, samples, m))
        loglik = recursion.run(
            self.belief, self.tally, parts[0], self.model.rates, parts[1],
            t, y, moments, errors, record, _scratch(get_ident(), n, m),
        )  # fmt: skip
        if math.isnan(loglik):
            raise BadInput(OUT_OF_RANGE)
        return moments, errors, loglik

    def latest(self) -> tuple[Floats, Floats]:
        """The current mean and standard deviation."""
        return self.belief[beliefs.MEAN, :-2], self.belief[beliefs.STD, :-2]

    def save(self) -> State:
        n = self.model.states
        return save_tally(self.tally) | {
            "form": FORMS[int(self.belief[beliefs.FORM])],
            "triangle": self.belief[_triangle(n)],
            "anchor": self.belief[beliefs.ANCHOR, :n].copy(),
            "x": self.belief[beliefs.MEAN, :n].copy(),
            "std": self.belief[beliefs.STD, :n].copy(),
        }

    def restore(self, state: State) -> None:
        n = self.model.states
        self.belief[_triangle(n)] = state["triangle"]
        self.belief[n:, :n] = state["anchor"], state["x"], state["std"]
        self.belief[beliefs.FORM] = FORMS.index(state["form"])
        restore_tally(self.tally, state)


class KalmanFilter:
    """Filters one stream, in blocks or a sample at a time, in constant memory.

    A measurement more than `gate` standard deviations from its prediction is refused. After
    `patience` refusals in a row, one more restarts the filter from the new values.
    """

    def __init__(self, model: Model, *, gate: float | None = None, patience: int = 3) -> None:
        if gate is not None and not gate > 0:
            raise ConfigError("gate", "should be a positive number of standard deviations")
        if patience < 1:
            raise ConfigError("patience", "should be at least 1")
        self._recursion = Recursion(model, gate, patience)
        self._single: _Single | None = None

    def filter(
        self, y: ArrayLike, t: ArrayLike | None = None, **varying: Unpack[Varying]
    ) -> Estimates:
        """Take a row of measurements for each sample, NaN where missing.

        `t` is in seconds, and is needed by kinematic models alone.
        """
        model = self._recursion.model
        rows, times = checked(model, y, t)
        parts = packed(model, len(rows), varying)
        moments, errors, loglik = self._recursion.run(rows, times, parts, NO_RECORD)
        return Estimates(moments[0], moments[1], errors[0], loglik)

    def step(self, y: ArrayLike, t: float | None = None, **varying: Unpack[Varying]) -> Estimates:
        """`filter` for one sample, with flat arrays as its results."""
        values = np.asarray(y)
        single = self._single = self._single or _Single(self._recursion)
        if values.shape not in single.shapes or varying or single.timed == (t is None):
            found = self.filter(values.reshape(1, -1), t, **varying)
            return Estimates(found.x[0], found.std[0], found.innovation[0], found.loglik)
        single.y[...] = values
        if single.timed:
            single.t[0] = t
        loglik = single.run()
        if math.isnan(loglik):
            raise BadInput(OUT_OF_RANGE)
        return Estimates(single.x.copy(), single.std.copy(), single.innovation.copy(), loglik)

    def save(self) -> State:
        """Everything needed to go on from here with the same model."""
        return self._recursion.save()

    def restore(self, state: State) -> None:
        """Go on from a saved state, exactly as the filter that saved it would have."""
        self._recursion.restore(state)


class _Single:
    """The kernel bound to buffers for one sample, which spares `step` half of its time."""

    def __init__(self, stream: Recursion) -> None:
        model = stream.model
        n, m = model.states, model.measurements
        moments, errors = np.empty((2, 1, n)), np.empty((2, 1, m))
        self.x, self.std, self.innovation = moments[0, 0], moments[1, 0], errors[0, 0]
        self.y, self.t, self.timed = np.empty(m), np.zeros(1), bool(len(model.rates))
        self.shapes = [(m,), ()] if m == 1 else [(m,)]
        steps, sensors = model._packed
        arguments = (
            stream.belief, stream.tally, steps, np.array(model.rates, order="C"), sensors,
            self.t, self.y[None], moments, errors, NO_RECORD, recursion.new_scratch(n, m),
        )  # fmt: skip
        compiled = _compiled_run(*(argument.ndim for argument in arguments))
        self.run: Callable[[], float] = partial(compiled, *arguments)

    def __reduce__(self) -> tuple[type[bool], tuple[()]]:
        return bool, ()  # A copy would lose the sharing of the buffers, so it is made again.


@cache
def _compiled_run(*dimensions: int) -> Any:
    """The kernel for contiguous arrays of doubles, to be called without a look at their types."""
    signature = tuple(types.Array(types.float64, ndim, "C") for ndim in dimensions)
    return cast(Any, recursion.run).compile(signature)


def checked(model: Model, y: ArrayLike, t: ArrayLike | None) -> tuple[Floats, Floats]:
    """A caller's samples and times as arrays that fit the model."""
    rows, m = np.asarray(y, np.float64), model.measurements
    if rows.ndim < 2 and (m == 1 or rows.size in (0, m)):
        rows = rows.reshape(-1, m)
    if rows.ndim != 2 or rows.shape[1] != m:
        raise BadInput(f"y should have the shape (samples, {m}), not {rows.shape}")
    if not len(model.rates):
        return rows, NO_TIMES
    if t is None:
        raise BadInput("a kinematic model follows the timestamps: give t, in seconds")
    times = np.array(t, np.float64, ndmin=1)
    if times.shape != (len(rows),):
        raise BadInput(f"t should have the shape ({len(rows)},), not {times.shape}")
    return rows, times


def new_tally(measurements: int) -> Floats:
    tally = np.zeros(STREAKS + measurements)
    tally[NOW] = tally[PREVIOUS] = math.nan
    tally[GATE], tally[FREEDOM] = math.inf, 1.0
    return tally


def save_tally(tally: Floats) -> State:
    return dict(zip(TALLIES, tally.tolist(), strict=False), streaks=tally[STREAKS:].tolist())


def restore_tally(tally: Floats, state: State) -> None:
    tally[:GATE], tally[STREAKS:] = [state[name] for name in TALLIES], state["streaks"]


@lru_cache(maxsize=64)
def _prior(model: Model) -> Floats:
    """The belief before the first sample: a step from nothing known, with P0 as its noise."""
    n = model.states
    belief = np.zeros((n + 3, n + 2))
    belief[beliefs.MEAN :, :n] = math.nan
    if model.diffuse.any() or matrices.is_definite(model.P0):
        belief[:n, -1] = math.inf
    else:
        belief[beliefs.MEAN, :n], belief[beliefs.FORM] = 0.0, beliefs.COVARIANCE
    if not model.diffuse.all():
        step = pack_steps(np.diag(model.diffuse * 1.0), model.P0, model.x0)
        tally = new_tally(1)
        tally[SAMPLES] = 1
        recursion.run(
            belief, tally, step, NO_RATES, np.zeros((1, 2, 1, n + 3)), NO_TIMES,
            np.full((1, 1), math.nan), np.empty((2, 1, n)), np.empty((2, 1, 1)), NO_RECORD,
            recursion.new_scratch(n, 1),
        )  # fmt: skip
    return belief


@lru_cache(maxsize=64)
def _triangle(n: int) -> tuple[Any, ...]:
    """Where a belief's triangle is: right of the diagonal, row by row."""
    return np.triu_indices(n, 1, n + 2)


@lru_cache(maxsize=256)
def _scratch(thread: int, n: int, m: int) -> Floats:
    return recursion.new_scratch(n, m)
