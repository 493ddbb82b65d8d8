"""Fitting a recording that has wild readings, real jumps and late stamps.

The gate tells which readings are wild if it has the right noise levels, and the likelihood gives
the levels if the wild readings are out. So the two take turns. They start from a guess that rests
on medians, since levels fitted to everything would hide what inflates them.

Real things are calm at times and lively at others. A gate set by the calm would refuse the lively
stretches, and each turn would narrow it further. So it is set by the medians of the liveliest.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sigstream_pipelines.block import Floats
from sigstream_pipelines.errors import BadInput
from sigstream_pipelines.kalman.fit.likelihood import Problem, most_likely
from sigstream_pipelines.kalman.kernels.layout import Batch
from sigstream_pipelines.kalman.tracking.hindsight import Screened, in_order, screened
from sigstream_pipelines.kalman.tracking.rules import nearest_turn
from sigstream_pipelines.kalman.tracking.track import Track
from sigstream_pipelines.kalman.tracking.tracker import Tracker

USUAL_GATE = 5.0  # Gaussian noise passes it all but once in two million readings.
MOST_ROUNDS = 6  # Three usually settle it; more are a reading at the gate's edge, in and out.
MOST_WILD = 0.25  # Of the values. If more seem wild, it is the model that is wrong.
MOST_HIDDEN = 0.1  # The same for a narrowed gate, which would otherwise catch real manoeuvres.
BRIEF = 0.05  # Of the recording. A shorter stretch beyond a jump, at either end, is nonsense.
ABRUPT = 3  # Gates. A smaller jump is just a sharp manoeuvre, and counts towards the noise.
MEDIAN_SIGMAS = 0.6745  # The median size of Gaussian noise.
STRETCH = 25  # Samples in a median: too many for scattered wild ones to sway it.
LIVELIEST = 0.85  # The quantile of those medians. One run of nonsense can't reach down to it.
LUCK = 1.25  # That quantile, over the true median, for Gaussian noise.
TIGHTEST = 0.2  # Of the gate. Readings that hardly ever change would close it altogether.


class Solution(NamedTuple):
    """problem: with its samples in order, and the `late` ones missing.

    came: for each of its rows, the sample's number in the recording, from 0.
    gate: one that lets the lively stretches through.
    """

    problem: Problem
    variances: Floats
    screen: Screened
    came: list[int]
    late: int
    gate: float

    def filtered(self) -> Batch:
        return self.problem.filtered(self.variances, self.screen)


def solve(problem: Problem, gate: float, patience: int) -> Solution:
    """Raises `BadInput`."""
    rules = problem.first_rules
    batch = rules.batch(problem.y, problem.t, problem.stated)
    batch, places, late = in_order(Tracker(Track(rules)), batch)
    came = np.arange(len(late)) if places is None else np.argsort(places)
    y = np.where(late[came, np.newaxis], np.nan, batch.y)
    problem = replace(problem, y=y, t=batch.t, stated=batch.stated)

    screen = _screen(problem, problem.guess, max(gate, USUAL_GATE), patience, MOST_WILD)
    screen = screen or Screened(np.zeros(y.shape, bool), [[] for _ in rules.groups])
    variances = most_likely(problem, screen)
    for turn in range(MOST_ROUNDS):
        # Wild values that are still in have inflated the levels, so the first gate may be narrower.
        size = _lively(sizes(problem.filtered(variances, screen)))
        width = max(size, 1.0 if turn else TIGHTEST)
        most = MOST_HIDDEN if width < 1 else MOST_WILD
        found = _screen(problem, variances, gate * width, patience, most)
        if found and (found.jumps != screen.jumps or (found.wild != screen.wild).any()):
            try:
                screen, variances = found, most_likely(problem, found)
            except BadInput:  # Too few values would be left.
                break
        elif turn:
            break
    gate *= max(size, 1.0)
    return Solution(problem, variances, screen, came.tolist(), int(late.sum()), gate)


def sizes(batch: Batch) -> Floats:
    """Of each sample's innovations, scaled so that their median is 1 if the model is right."""
    reports = batch.reports[batch.reports["count"] > 0]
    freedom = reports["count"] * batch.model.freedom
    median = freedom * (1 - 2 / (9 * freedom)) ** 3  # Of χ², after Wilson and Hilferty.
    found: Floats = np.sqrt(reports["squares"] / median)
    return found


def _lively(values: Floats) -> float:
    """The median in the liveliest stretches, or that of all if none stands out."""
    count = len(values) // STRETCH
    medians = np.median(values[: count * STRETCH].reshape(count, STRETCH), axis=1) if count else 0.0
    liveliest = np.quantile(medians, LIVELIEST, method="lower")
    return max(float(np.median(values)), float(liveliest) / LUCK)


def changes(y: Floats, period: float) -> Floats:
    """How far each reading is from the one before. The columns are of one thing."""
    steps = nearest_turn(np.diff(y[~np.isnan(y).any(axis=1)], axis=0), np.array([period]))
    lengths: Floats = np.hypot.reduce(np.abs(steps), axis=1)
    return lengths


def roughness(y: Floats, period: float, name: str) -> float:
    """The variance of the changes from one reading to the next, whatever a few wild ones do."""
    lengths = changes(y, period)
    if not lengths.any():
        cause = "never changes" if len(lengths) else "has fewer than two values"
        raise BadInput(f"{name} {cause}, so its noise can't be learnt from this recording")
    typical = max(_lively(lengths) / MEDIAN_SIGMAS, lengths[lengths > 0].min())
    return float(np.clip(typical, 1e-100, 1e100) ** 2)


def _screen(
    problem: Problem, variances: Floats, gate: float, patience: int, most: float
) -> Screened | None:
    """What a gate leaves out in hindsight, or None if that is over the share `most`."""
    variances = variances.copy()
    if problem.freedom == 1:  # A reading that flips its last digit is never wild.
        for i, period in enumerate(problem.periods, -len(problem.periods)):
            lengths = changes(problem.y[:, [i]], period)
            variances[i] = max(variances[i], min(lengths[lengths > 0], default=0.0) ** 2 / 12)
    rules = problem.rules(variances, gate, patience)
    present = ~np.isnan(problem.y)
    wild, jumps = screened(Tracker(Track(rules)), rules.batch(problem.y, problem.t, problem.stated))
    if rules.order:  # After a long gap anything fits, but not when coming from the other side.
        mirrored = rules.batch(problem.y[::-1], -problem.t[::-1], problem.stated[::-1])
        wild |= screened(Tracker(Track(rules)), mirrored).wild[::-1]
    for group, starts in zip(rules.groups, jumps, strict=True):
        ends, brief = [0, *starts, len(wild)], BRIEF * len(wild)
        first = max(k for k in ends if k <= brief)
        last = min(k for k in ends if k >= len(wild) - brief)
        for rows in slice(first), slice(last, None):
            wild[rows, group.fields] = present[rows, group.fields]
        starts[:] = [k for k in starts if first < k < last]
    refused = wild.sum() + patience * sum(map(len, jumps)) * wild.shape[1] / len(jumps)
    if refused > max(most * present.sum(), patience):
        return None
    if any(jumps):
        squares = problem.filtered(variances, Screened(wild, [])).reports["squares"]
        jumps = [[k for k in starts if squares[k] > (ABRUPT * gate) ** 2] for starts in jumps]
    return Screened(wild, jumps)
