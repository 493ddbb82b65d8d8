"""The Kalman filter on arrays."""

from dataclasses import dataclass
from functools import lru_cache
from math import inf
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sigstream_pipelines.block import Floats
from sigstream_pipelines.errors import BadInput, ConfigError
from sigstream_pipelines.kalman.kernels.layout import GATED, LATE, Batch
from sigstream_pipelines.kalman.model import Model, Varying, packed
from sigstream_pipelines.kalman.tracking.rules import PATIENCE, Rules, Single
from sigstream_pipelines.kalman.tracking.track import UNSAID, Track, entry
from sigstream_pipelines.kalman.tracking.tracker import Tracker
from sigstream_pipelines.stage import State

shared_rules = lru_cache(maxsize=64)(Rules)


@dataclass(slots=True)
class Estimates:
    """A row for each sample, with NaN for what is missing or not determined.

    x, std: the state's mean and standard deviation.
    innovation: each measurement less its prediction from the samples before.
    loglik: of all samples so far, given those that were spent on determining a diffuse state.
    gated, late: true for each sample with a refused value, or older than one before; None if none.
    """

    x: Floats
    std: Floats
    innovation: Floats
    loglik: float
    gated: NDArray[np.bool_] | None = None
    late: NDArray[np.bool_] | None = None


class KalmanFilter:
    """Filters one stream, in blocks or a sample at a time, in constant memory.

    A measurement more than `gate` standard deviations from its prediction is refused, and followed
    by a rival track. That takes over when it has more readings, or after `patience` refusals.
    """

    def __init__(
        self, model: Model, *, gate: float | None = None, patience: int = PATIENCE
    ) -> None:
        if gate is not None and not gate > 0:
            raise ConfigError("gate", "should be a positive number of standard deviations")
        if patience < 1:
            raise ConfigError("patience", "should be at least 1")
        self._tracker = Tracker(Track(shared_rules(model, gate, patience)))
        self._gated = gate is not None
        self._single: Single | None = None

    def filter(
        self, y: ArrayLike, t: ArrayLike | None = None, **varying: Unpack[Varying]
    ) -> Estimates:
        """Take a row of measurements for each sample, NaN where missing.

        `t` is in seconds, and is needed by kinematic models alone.
        """
        tracker = self._tracker
        batch = checked(tracker.track.rules, y, t, varying)
        if varying:
            tracker.tie()
        return filtered(tracker, batch)

    def step(self, y: ArrayLike, t: float | None = None, **varying: Unpack[Varying]) -> Estimates:
        """`filter` for one sample, with flat arrays as its results."""
        values, tracker = np.asarray(y), self._tracker
        single = self._single = self._single or Single(tracker.track.rules)
        if values.shape not in single.shapes or varying or single.timed == (t is None):
            found = self.filter(values.reshape(1, -1), t, **varying)
            flat = found.x[0], found.std[0], found.innovation[0]
            return Estimates(*flat, found.loglik, found.gated, found.late)
        single.y[...] = values
        if single.timed:
            single.batch.t[0] = t
        # Without a gate or a backlog, the kernel either takes the sample or changes nothing.
        ordinary = not (self._gated or tracker.backlog)
        done = ordinary and entry()(tracker.track.state, single.batch, 0, 1, inf, UNSAID) == 1
        judged = not done and tracker.follow(single.batch)
        found = Estimates(
            single.x.copy(), single.std.copy(), single.innovation.copy(), single.loglik.item()
        )
        return _marked(found, single.batch) if judged else found

    def save(self) -> State:
        """Everything needed to go on from here with the same model."""
        return self._tracker.save()

    def restore(self, state: State) -> None:
        """Go on from a saved state, exactly as the filter that saved it would have.

        Raises `BadInput` if it is another model's. Only the noise levels and the prior may differ.
        """
        self._tracker.restore(state)


def filtered(tracker: Tracker, batch: Batch) -> Estimates:
    judged = tracker.follow(batch)
    loglik = float(batch.reports["loglik"][-1]) if len(batch.y) else tracker.track.loglik
    found = Estimates(batch.x, batch.std, batch.innovation, loglik)
    return _marked(found, batch) if judged else found


def _marked(found: Estimates, batch: Batch) -> Estimates:
    gated, late = (batch.reports["flags"] & flag > 0 for flag in (GATED, LATE))
    found.gated, found.late = gated if gated.any() else None, late if late.any() else None
    return found


def checked(rules: Rules, y: ArrayLike, t: ArrayLike | None, varying: Varying) -> Batch:
    """A caller's samples, times and matrices, if they fit the model."""
    rows, m = np.asarray(y, np.float64), rules.model.measurements
    if rows.ndim < 2 and (m == 1 or rows.size in (0, m)):
        rows = rows.reshape(-1, m)
    if rows.ndim != 2 or rows.shape[1] != m:
        raise BadInput(f"y should have the shape (samples, {m}), not {rows.shape}")
    if rules.order and t is None:
        raise BadInput("a kinematic model follows the timestamps: give t, in seconds")
    times = np.array(t, np.float64, ndmin=1) if rules.order else np.zeros(len(rows))
    if times.shape != (len(rows),):
        raise BadInput(f"t should have the shape ({len(rows)},), not {times.shape}")
    if not varying:
        return rules.batch(rows, times)
    steps, sensors = packed(rules.model, len(rows), varying)
    return rules.batch(rows, times, packed=rules.packed._replace(steps=steps, sensors=sensors))
