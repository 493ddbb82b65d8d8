"""The Kalman filter on arrays."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from sigstream_pipelines import matrices
from sigstream_pipelines.block import Floats
from sigstream_pipelines.errors import BadInput, ConfigError
from sigstream_pipelines.kalman import belief as beliefs
from sigstream_pipelines.kalman import recursion
from sigstream_pipelines.kalman.dynamics import NOW, PREVIOUS, pack_steps
from sigstream_pipelines.kalman.model import Model, Varying, packed
from sigstream_pipelines.kalman.recursion import COUNT, LOG_VARIANCES, SAMPLES, SQUARES, STREAKS
from sigstream_pipelines.stage import State

LOG_2PI = math.log(2 * math.pi)
NO_TIMES, NO_RATES, NO_RECORD = np.empty(0), np.empty((0, 0)), np.empty((0, 0, 0))
OUT_OF_RANGE = (
    f"a value is beyond ±{recursion.LARGEST:g}, or a timestamp beyond ±{recursion.LATEST:g}"
)
FORMS = ("diffuse", "information", "covariance")
TALLIES = ("now", "previous", "samples", "count", "log_variances", "squares", "gated", "restarts")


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

    __slots__ = ("belief", "model", "rules", "tally")

    def __init__(
        self, model: Model, gate: float | None = None, patience: int = 0, together: bool = False
    ) -> None:
        self.model = model
        self.belief = _prior(model).copy()
        self.tally = new_tally(model.measurements)
        self.rules = np.array([gate or math.inf, patience, together, not model.diffuse.all()])

    def advance(
        self,
        y: Floats,
        t: Floats,
        parts: tuple[Floats, Floats] | None = None,
        strips: Floats = NO_RECORD,
        record: Floats = NO_RECORD,
    ) -> tuple[Floats, Floats]:
        """A block's `estimates` and `innovation`, as `recursion.run` describes them."""
        model = self.model
        steps, sensors = parts or model._packed
        if not (y.flags.carray and t.flags.carray):  # Other layouts would be compiled anew.
            y, t = y.copy(), t.copy()
        estimates, innovation = np.empty((2, len(y), model.states)), np.empty((2, *y.shape))
        if not recursion.run(
            self.belief, self.tally, steps, model.rates, sensors, self.rules,
            t, y, estimates, innovation, strips, record,
        ):  # fmt: skip
            raise BadInput(OUT_OF_RANGE)
        return estimates, innovation

    def latest(self) -> tuple[Floats, Floats]:
        """The current mean and standard deviation."""
        return self.belief[beliefs.MEAN, :-2], self.belief[beliefs.STD, :-2]

    def save(self) -> State:
        n = self.model.states
        return save_tally(self.tally) | {
            "form": FORMS[int(self.belief[beliefs.FORM])],
            "triangle": self.belief[np.triu_indices(n, 1, n + 2)],
            "anchor": self.belief[beliefs.ANCHOR, :n].copy(),
            "x": self.belief[beliefs.MEAN, :n].copy(),
            "std": self.belief[beliefs.STD, :n].copy(),
        }

    def restore(self, state: State) -> None:
        n = self.model.states
        self.belief[np.triu_indices(n, 1, n + 2)] = state["triangle"]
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

    def filter(
        self, y: ArrayLike, t: ArrayLike | None = None, **varying: Unpack[Varying]
    ) -> Estimates:
        """Take a row of measurements for each sample, NaN where missing.

        `t` is in seconds, and is needed by kinematic models alone.
        """
        inner = self._recursion
        rows, times = checked(inner.model, y, t)
        moments, errors = inner.advance(rows, times, packed(inner.model, len(rows), varying))
        return Estimates(moments[0], moments[1], errors[0], loglik(inner.tally.tolist()))

    def step(self, y: ArrayLike, t: float | None = None, **varying: Unpack[Varying]) -> Estimates:
        """`filter` for one sample. The results are flat arrays."""
        inner = self._recursion
        rows, times = checked(inner.model, np.array(y, np.float64, ndmin=2), t)
        if len(rows) != 1:
            raise BadInput(f"step takes one sample, not {len(rows)}; use filter for a block")
        parts = packed(inner.model, 1, varying) if varying else None
        moments, errors = inner.advance(rows, times, parts)
        return Estimates(moments[0, 0], moments[1, 0], errors[0, 0], loglik(inner.tally.tolist()))

    def save(self) -> State:
        """Everything needed to go on from here with the same model."""
        return self._recursion.save()

    def restore(self, state: State) -> None:
        """Go on from a saved state, exactly as the filter that saved it would have."""
        self._recursion.restore(state)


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


def loglik(tally: list[float], share: float = 1.0) -> float:
    """The log-likelihood, when the data have `share` degrees of freedom for each innovation."""
    return 0.0 - 0.5 * (share * (tally[COUNT] * LOG_2PI + tally[LOG_VARIANCES]) + tally[SQUARES])


def new_tally(measurements: int) -> Floats:
    tally = np.zeros(STREAKS + measurements)
    tally[NOW] = tally[PREVIOUS] = math.nan
    return tally


def save_tally(tally: Floats) -> State:
    return dict(zip(TALLIES, tally.tolist(), strict=False), streaks=tally[STREAKS:].tolist())


def restore_tally(tally: Floats, state: State) -> None:
    tally[:] = [*(state[name] for name in TALLIES), *state["streaks"]]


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
            belief, tally, step, NO_RATES, np.zeros((1, 1, n + 2)), np.array([math.inf, 0, 0, 0]),
            NO_TIMES, np.full((1, 1), math.nan), np.empty((2, 1, n)), np.empty((2, 1, 1)),
            NO_RECORD, NO_RECORD,
        )  # fmt: skip
    return belief
