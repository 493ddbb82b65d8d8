"""Fitting a recording that has wild readings, real jumps and late stamps.

The gate tells which readings are wild if it has the right noise levels, and the likelihood gives
the levels if the wild readings are out. So the two take turns. They start from a guess that rests
on medians, since levels fitted to everything would hide what inflates them.
"""

from dataclasses import replace
from itertools import pairwise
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
MOST_ROUNDS = 6
MOST_WILD = 0.25  # Of the values. If more seem wild, it is the model that is wrong.
BRIEF = 0.05  # Of the recording. A shorter stretch beyond a jump is a run of nonsense,
MOST_BRIEF = 0.1  # unless such stretches make up more than this.
MEDIAN_SIGMAS = 0.6745  # The median size of Gaussian noise.
TIGHTEST = 0.2  # Of the gate. Readings that hardly ever change would close it altogether.


class Solution(NamedTuple):
    """problem: with its samples in order, and the `late` ones missing.

    came: for each of its rows, the sample's number in the recording, from 0.
    """

    problem: Problem
    variances: Floats
    screen: Screened
    came: list[int]
    late: int

    def filtered(self) -> Batch:
        return self.problem.filtered(self.variances, self.screen)


def solve(problem: Problem, gate: float, patience: int) -> Solution:
    """Raises `BadInput`."""
    rules = problem.rules(problem.guess)
    batch = rules.batch(problem.y, problem.t, problem.stated)
    batch, places, late = in_order(Tracker(Track(rules)), batch)
    came = np.arange(len(late)) if places is None else np.argsort(places)
    y = np.where(late[came, np.newaxis], np.nan, batch.y)
    problem = replace(problem, y=y, t=batch.t, stated=batch.stated)

    screen = _screen(problem, problem.guess, max(gate, USUAL_GATE), patience)
    screen = screen or Screened(np.zeros(y.shape, bool), [[] for _ in rules.groups])
    variances = most_likely(problem, screen)
    # Wild values that are still in would widen the gate, so it is once set by the median instead.
    tightening = max(TIGHTEST, min(typical_size(problem.filtered(variances, screen)), 1.0))
    for turn in range(MOST_ROUNDS):
        found = _screen(problem, variances, gate * (1.0 if turn else tightening), patience)
        if found and (found.jumps != screen.jumps or (found.wild != screen.wild).any()):
            try:
                screen, variances = found, most_likely(problem, found)
            except BadInput:  # Too few values would be left.
                break
        elif turn:
            break
    return Solution(problem, variances, screen, came.tolist(), int(late.sum()))


def typical_size(batch: Batch) -> float:
    """Of the innovations, in standard deviations, by their median: 1 for Gaussian ones."""
    reports = batch.reports[batch.reports["count"] > 0]
    freedom = reports["count"] * batch.model.freedom
    median = freedom * (1 - 2 / (9 * freedom)) ** 3  # Of χ², after Wilson and Hilferty.
    return float(np.sqrt(np.median(reports["squares"] / median)))


def changes(y: Floats, period: float) -> Floats:
    """How far each reading is from the one before. The columns are of one thing."""
    steps = nearest_turn(np.diff(y[~np.isnan(y).any(axis=1)], axis=0), np.array([period]))
    sizes: Floats = np.hypot.reduce(np.abs(steps), axis=1)
    return sizes


def roughness(y: Floats, period: float, name: str) -> float:
    """The variance of the changes from one reading to the next, whatever a few wild ones do."""
    sizes = changes(y, period)
    if not sizes.any():
        cause = "never changes" if len(sizes) else "has fewer than two values"
        raise BadInput(f"{name} {cause}, so its noise can't be learnt from this recording")
    typical = max(float(np.median(sizes)) / MEDIAN_SIGMAS, sizes[sizes > 0].min())
    return float(np.clip(typical, 1e-100, 1e100) ** 2)


def _screen(problem: Problem, variances: Floats, gate: float, patience: int) -> Screened | None:
    """What a gate leaves out in hindsight, or None if that is too much to believe."""
    variances = variances.copy()
    if problem.freedom == 1:  # A reading that flips its last digit is never wild.
        for i, period in enumerate(problem.periods, -len(problem.periods)):
            sizes = changes(problem.y[:, [i]], period)
            variances[i] = max(variances[i], min(sizes[sizes > 0], default=0.0) ** 2 / 12)
    rules = problem.rules(variances, gate, patience)
    present = ~np.isnan(problem.y)
    wild, jumps = screened(Tracker(Track(rules)), rules.batch(problem.y, problem.t, problem.stated))
    for group, starts in zip(rules.groups, jumps, strict=True):
        stretches = list(pairwise(sorted({0, *starts, len(wild)})))
        brief = [(a, b) for a, b in stretches if b - a <= BRIEF * len(wild)]
        if sum(b - a for a, b in brief) <= MOST_BRIEF * len(wild):
            for a, b in brief:
                wild[a:b, group.fields] = present[a:b, group.fields]
            starts[:] = [a for a, b in stretches if (a, b) not in brief][1:]
    refused = wild.sum() + patience * sum(map(len, jumps))
    return Screened(wild, jumps) if refused <= max(MOST_WILD * present.sum(), patience) else None
