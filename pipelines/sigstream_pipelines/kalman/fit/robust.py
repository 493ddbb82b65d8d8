"""Fitting a recording that has wild readings, real jumps and late stamps.

The gate tells which readings are wild if it has the right noise levels, and the likelihood gives
the levels if the wild readings are out. So the two take turns. They start from a guess that rests
on medians, since levels fitted to everything would hide what inflates them.

Real things are calm at times and lively at others. A gate set by the calm would refuse the lively
stretches, and each turn would narrow it further. So it is set by the medians of the liveliest.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sigstream_pipelines.block import Floats
from sigstream_pipelines.errors import BadInput
from sigstream_pipelines.kalman.fit.certainty import lifted
from sigstream_pipelines.kalman.fit.likelihood import NO_NOISE, Problem, Screen, most_likely
from sigstream_pipelines.kalman.fit.rest import idle
from sigstream_pipelines.kalman.fit.screen import SLIGHT, USUAL_GATE, changes, screen_of
from sigstream_pipelines.kalman.kernels.layout import Batch
from sigstream_pipelines.kalman.tracking.hindsight import in_order
from sigstream_pipelines.kalman.tracking.track import Track
from sigstream_pipelines.kalman.tracking.tracker import Tracker

MOST_ROUNDS = 10  # Two settle it for Gaussian noise, and about seven where the tails are heavy.
SETTLED = 0.02  # Of a variance, from one round to the next.
MOST_WILD = 0.25  # Of the values. If more seem wild, it is the model that is wrong.
MOST_HIDDEN = 0.1  # The same for a narrowed gate, which would otherwise catch real manoeuvres.
MEDIAN_SIGMAS = 0.6745  # The median size of Gaussian noise.
STRETCH = 25  # Samples in a median: too many for scattered wild ones to sway it.
LIVELIEST = 0.85  # The quantile of those medians. One run of nonsense can't reach down to it.
LUCK = 1.25  # That quantile, over the true median, for Gaussian noise.
TIGHTEST = 0.2  # Of the gate. Readings that hardly ever change would close it altogether.


class Solution(NamedTuple):
    """problem: with its samples in order, and the `late` ones missing.

    variances: the likeliest. advised: the same, with none too small for the recording to show.
    came: for each of its rows, the sample's number in the recording, from 0.
    gate: one that lets the lively stretches through.
    """

    problem: Problem
    variances: Floats
    advised: Floats
    screen: Screen
    came: list[int]
    late: int
    gate: float
    patience: int

    def filtered(self) -> Batch:
        """The filter's run, with no innovations for the samples that hardly counted."""
        batch = self.problem.filtered(self.variances, self.screen.wild, self.screen.jumps)
        slight = self.screen.weights < SLIGHT
        batch.reports["count"][slight] = batch.reports["squares"][slight] = 0.0
        batch.innovation[slight] = np.nan
        return batch


def solve(problem: Problem, gate: float, patience: int) -> Solution:
    """Raises `BadInput`."""
    rules = problem.first_rules
    batch = rules.batch(problem.y, problem.t, problem.stated)
    batch, places, late = in_order(Tracker(Track(rules)), batch)
    came = np.arange(len(late)) if places is None else np.argsort(places)
    y = np.where(late[came, np.newaxis], np.nan, batch.y)
    problem = replace(problem, y=y, t=batch.t, stated=batch.stated)

    screen = Screen(np.zeros(y.shape, bool), [[] for _ in rules.groups], np.ones(len(y)))
    if found := screen_of(problem, problem.guess, max(gate, USUAL_GATE), patience, MOST_WILD):
        screen = replace(found, weights=screen.weights)
    variances = most_likely(problem, screen)
    for turn in range(MOST_ROUNDS):
        # Wild values that are still in have inflated the levels, so the first gate may be narrower.
        size = _lively(sizes(problem.filtered(variances, screen.wild, screen.jumps)))
        width, before = max(size, 1.0 if turn else TIGHTEST), variances
        most = MOST_HIDDEN if width < 1 else MOST_WILD
        found = screen_of(problem, variances, gate * width, patience, most)
        if found and not found.is_like(screen):
            with suppress(BadInput):  # Too few values would be left.
                screen, variances = found, most_likely(problem, found)
        if turn and np.allclose(variances, before, SETTLED, NO_NOISE * problem.guess):
            break
    gate *= max(size, 1.0)
    advised = lifted(problem, screen, variances)
    return Solution(
        problem, variances, advised, screen, came.tolist(), int(late.sum()), gate, patience
    )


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


def roughness(y: Floats, period: float, name: str) -> float:
    """The variance of the changes from one reading to the next, whatever a few wild ones do."""
    lengths = changes(y[~idle(y)], period)
    if not lengths.any():
        cause = "never changes" if len(lengths) else "has fewer than two values"
        raise BadInput(f"{name} {cause}, so its noise can't be learnt from this recording")
    typical = max(_lively(lengths) / MEDIAN_SIGMAS, lengths[lengths > 0].min())
    return float(np.clip(typical, 1e-100, 1e100) ** 2)
