"""The fixed-interval (Rauch–Tung–Striebel) smoother on arrays."""

import math
from itertools import pairwise
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sigstream_pipelines.block import Floats
from sigstream_pipelines.kalman.filter import Estimates, checked, shared_rules
from sigstream_pipelines.kalman.kernels.backward import back_substitute, filter_backward
from sigstream_pipelines.kalman.kernels.belief import FORM, INFORMATION
from sigstream_pipelines.kalman.kernels.dynamics import KIND, SINGULAR, kinematic_steps, pack_steps
from sigstream_pipelines.kalman.kernels.layout import Batch
from sigstream_pipelines.kalman.model import Model, Varying
from sigstream_pipelines.kalman.tracking import hindsight
from sigstream_pipelines.kalman.tracking.rules import Rules
from sigstream_pipelines.kalman.tracking.track import Track
from sigstream_pipelines.kalman.tracking.tracker import Tracker
from sigstream_pipelines.stage import State


def smooth(
    model: Model,
    y: ArrayLike,
    t: ArrayLike | None = None,
    *,
    start: State | None = None,
    **varying: Unpack[Varying],
) -> Estimates:
    """Estimate the state at each sample from all the samples. Arguments are as for filtering.

    `start` is the saved state of a `KalmanFilter` that has seen the samples before these; it takes
    the place of the model's prior. The innovations and the log-likelihood are the filter's.
    """
    tracker = Tracker(Track(shared_rules(model)))
    batch = checked(tracker.track.rules, y, t, varying)
    if start is not None:
        tracker.restore(start)
    return smoothed(tracker, batch)


def smoothed(tracker: Tracker, batch: Batch) -> Estimates:
    """Smooth the samples that follow the tracker's, which stays as it is.

    Late readings are put in their places. With a gate, those that prove wild are left out, and
    nothing is smoothed across a real jump.
    """
    batch, places, late = hindsight.in_order(tracker, batch)
    if tracker.track.rules.gate == math.inf:
        found = _stretch(tracker.track, batch)
    else:
        wild, jumps, least_std = hindsight.screened(tracker, batch)
        found = between_jumps(tracker.track, batch, wild, jumps)
        np.maximum(found.std, least_std, out=found.std, where=least_std > 0)
    if places is None:
        return found
    gated = None if found.gated is None else found.gated[places]
    rows = found.x[places], found.std[places], found.innovation[places]
    return Estimates(*rows, found.loglik, gated, late if late.any() else None)


def between_jumps(
    before: Track, batch: Batch, wild: NDArray[np.bool_], jumps: list[list[int]]
) -> Estimates:
    """Smooth samples that are in order, without the wild values and not across a jump."""
    rules, batch = before.rules, batch._replace(y=np.where(wild, math.nan, batch.y))
    found = _stretch(before, batch)
    for group, starts in zip(rules.groups, jumps, strict=True):
        for start, stop in pairwise(sorted({0, *starts, len(wild)}) if starts else ()):
            track = before
            if start in starts:
                track = Track(rules)
                track.forget(group)
            part = _stretch(track, rules.rows_of(batch, slice(start, stop)))
            found.x[start:stop, group.states] = part.x[:, group.states]
            found.std[start:stop, group.states] = part.std[:, group.states]
    found.gated = np.logical_or.reduce(wild, axis=1) if wild.any() else None
    return found


def _stretch(start: Track, batch: Batch) -> Estimates:
    """Smooth samples that are in order, and are all to be believed."""
    rules, (samples, n), track = start.rules, batch.x.shape, start.copy()
    singular = (batch.model.steps[(slice(None), *KIND)] == SINGULAR).any()
    if track.belief[FORM] <= INFORMATION and not singular:
        strips = np.empty((samples, n + 3, 2 * n + 2))
        track.run(batch._replace(history=strips), 0, samples)
        regular = (
            track.belief[FORM] == INFORMATION and track.tally["restarts"] == start.tally["restarts"]
        )
        if regular and np.isfinite(strips[1:, :n, -1]).all():
            back_substitute(track.belief, strips, batch.x, batch.std)
            return Estimates(batch.x, batch.std, batch.innovation, track.loglik)
        track = start.copy()
    batch = batch._replace(history=np.empty((samples, n + 3, n + 2)))
    track.run(batch, 0, samples)
    steps = batch.model.steps
    if rules.order and samples:
        F, Q = kinematic_steps(rules.model.rates, start.tally["now"], batch.t)
        steps = pack_steps(F, Q, rules.model.state_offset)
    # Copies, since arrays that are read-only would have the kernel compiled again.
    inputs = {"y": _unwrapped(rules, batch), "t": batch.t.copy(), "stated": batch.stated.copy()}
    filter_backward(batch._replace(model=batch.model._replace(steps=steps), **inputs))
    return Estimates(batch.x, batch.std, batch.innovation, track.loglik)


def _unwrapped(rules: Rules, batch: Batch) -> Floats:
    """The measurements, with each angle in the turn that the filter took it to be in."""
    y, model = batch.y.copy(), rules.model
    for i in np.flatnonzero(rules.periods):
        expected = batch.x[:, model.H[i].argmax()] + model.measurement_offset[i]
        y[:, i] -= rules.periods[i] * np.rint((y[:, i] - expected) / rules.periods[i])
    return y


def warm_up() -> None:
    """Compile or load both backward passes: which one a window takes can depend on its data."""
    model = Model.kinematic([[0.0, 1.0]], 1.0)
    smooth(model, [0.0, 1.0], [0.0, 1.0])
    smooth(model, [0.0, np.nan], [0.0, 1.0])
