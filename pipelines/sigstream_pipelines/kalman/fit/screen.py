"""What to leave out of a fit, given noise levels that are about right.

The gate's hindsight names the suspects. It is quick to accuse in a lively stretch, so any that the
smoother can explain is let back in. Sharp manoeuvres then remain, and a few would outweigh all the
rest. So a large innovation gets a weight that fades with its size, as under heavy tails.
"""

import numpy as np
from numpy.typing import NDArray

from sigstream_pipelines.block import Floats
from sigstream_pipelines.kalman.fit.likelihood import Problem, Screen
from sigstream_pipelines.kalman.kernels.layout import Batch
from sigstream_pipelines.kalman.smoother import between_jumps
from sigstream_pipelines.kalman.tracking.hindsight import screened
from sigstream_pipelines.kalman.tracking.rules import Rules, nearest_turn
from sigstream_pipelines.kalman.tracking.track import Track
from sigstream_pipelines.kalman.tracking.tracker import Tracker

USUAL_GATE = 5.0  # Gaussian noise passes it all but once in two million readings.
BRIEF = 0.05  # Of the recording. A shorter stretch beyond a jump, at either end, is nonsense.
ABRUPT = 3  # Gates. A smaller jump is just a sharp manoeuvre.
APPEALS = 8  # Each value that is let back in can clear its neighbours.
MARGIN = 3.0  # Usual standard deviations beyond the typical size that still have full weight.
SLIGHT = 0.4  # The weight of a value at the gate. One with less is as good as left out.


def screen_of(
    problem: Problem, variances: Floats, gate: float, patience: int, most: float
) -> Screen | None:
    """None if the gate would refuse more than the share `most` of the values."""
    variances = _with_rounding(problem, variances)
    rules, present = problem.rules(variances, gate, patience), ~np.isnan(problem.y)
    batch = rules.batch(problem.y, problem.t, problem.stated)
    wild, jumps, _ = screened(Tracker(Track(rules)), batch)
    if rules.order:  # After a long gap anything fits, but not when coming from the other side.
        mirrored = rules.batch(problem.y[::-1], -problem.t[::-1], problem.stated[::-1])
        wild |= screened(Tracker(Track(rules)), mirrored).wild[::-1]
    for _ in range(APPEALS):
        if not (wild.any() and (cleared := _explained(rules, batch, wild, jumps)).any()):
            break
        wild &= ~cleared
    for group, starts in zip(rules.groups, jumps, strict=True):
        ends, brief = [0, *starts, len(wild)], BRIEF * len(wild)
        first = max(k for k in ends if k <= brief)
        last = min(k for k in ends if k >= len(wild) - brief)
        for rows in slice(first), slice(last, None):
            wild[rows, group.fields] = present[rows, group.fields]
        starts[:] = [k for k in starts if first < k < last]
    at_jumps = patience * sum(map(len, jumps)) * wild.shape[1] / len(jumps)
    if wild[problem.telling].sum() + at_jumps > max(most * present.sum(), patience):
        return None
    if any(jumps):
        squares = problem.filtered(variances, wild, []).reports["squares"]
        jumps = [[k for k in starts if squares[k] > (ABRUPT * gate) ** 2] for starts in jumps]
    reports = problem.filtered(variances, wild, jumps).reports
    edge = (np.sqrt(reports["count"] * problem.freedom) + MARGIN) * gate / USUAL_GATE
    return Screen(wild, jumps, np.fmin(1.0, (edge**2 / reports["squares"]) ** 2))


def changes(y: Floats, period: float) -> Floats:
    """How far each reading is from the one before. The columns are of one thing."""
    steps = nearest_turn(np.diff(y[~np.isnan(y).any(axis=1)], axis=0), np.array([period]))
    lengths: Floats = np.hypot.reduce(np.abs(steps), axis=1)
    return lengths


def _with_rounding(problem: Problem, variances: Floats) -> Floats:
    """With at least that much noise, so that a reading that flips its last digit is never wild."""
    variances = variances.copy()
    if problem.freedom == 1:
        for i, period in enumerate(problem.periods, -len(problem.periods)):
            lengths = changes(problem.y[:, [i]], period)
            variances[i] = max(variances[i], min(lengths[lengths > 0], default=0.0) ** 2 / 12)
    return variances


def _explained(
    rules: Rules, batch: Batch, wild: NDArray[np.bool_], jumps: list[list[int]]
) -> NDArray[np.bool_]:
    """The wild values that are within the gate of what the samples before and after them say."""
    model, rest = rules.model, between_jumps(Track(rules), batch, wild, jumps)
    errors = nearest_turn(batch.y - rest.x @ model.H.T - model.measurement_offset, rules.periods)
    noise = np.diagonal(model.R)
    if len(stated := batch.stated[:, np.newaxis]):
        noise = np.where(stated > 0, stated**2, noise)
    squares = errors**2 / (rest.std**2 @ model.H.T**2 + noise)
    if rules.freedom < 1:
        squares = squares.sum(axis=1, keepdims=True)
    return np.asarray(wild & (squares < rules.gate**2))
