"""The fixed-interval (Rauch–Tung–Striebel) smoother on arrays."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from sigstream_pipelines.block import Floats
from sigstream_pipelines.kalman.filter import Estimates, Recursion, checked
from sigstream_pipelines.kalman.kernels.backward import back_substitute, filter_backward
from sigstream_pipelines.kalman.kernels.belief import FORM, INFORMATION
from sigstream_pipelines.kalman.kernels.dynamics import (
    MATRICES,
    SINGULAR,
    kinematic_steps,
    pack_steps,
)
from sigstream_pipelines.kalman.kernels.recursion import RESTARTS
from sigstream_pipelines.kalman.model import Model, Varying, packed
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
    rows, times = checked(model, y, t)
    rows, n = np.require(rows, requirements=("C", "A", "W")), model.states
    steps, sensors = packed(model, len(rows), varying)

    def fresh() -> Recursion:
        forward = Recursion(model)
        if start is not None:
            forward.restore(start)
        return forward

    forward = fresh()
    restarts, clock = forward.tally[RESTARTS], forward.tally.copy()
    if forward.belief[FORM] <= INFORMATION and _may_substitute(steps):
        strips = np.empty((len(rows), n + 3, 2 * n + 2))
        (x, std), (innovation, _), loglik = forward.run(rows, times, (steps, sensors), strips)
        regular = forward.belief[FORM] == INFORMATION and forward.tally[RESTARTS] == restarts
        if regular and np.isfinite(strips[1:, :n, -1]).all():
            back_substitute(forward.belief, strips, x, std)
            return Estimates(x, std, innovation, loglik)
        forward = fresh()
    beliefs = np.empty((len(rows), n + 3, n + 2))
    (x, std), (innovation, variances), loglik = forward.run(rows, times, (steps, sensors), beliefs)
    if len(model.rates):
        F, Q = kinematic_steps(model.rates, clock, times)
        steps = pack_steps(F, Q, model.state_offset)
    filter_backward(beliefs, steps, sensors, rows, variances, x, std)
    return Estimates(x, std, innovation, loglik)


def _may_substitute(steps: Floats) -> bool:
    return not (steps[:, MATRICES, 0, -1] == SINGULAR).any()


def warm_up() -> None:
    """Compile or load both backward passes: which one a window takes can depend on its data."""
    model = Model.kinematic([[0.0, 1.0]], 1.0)
    smooth(model, [0.0, 1.0], [0.0, 1.0])
    smooth(model, [0.0, np.nan], [0.0, 1.0])
