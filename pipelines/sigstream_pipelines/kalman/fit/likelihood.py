"""The variances that make a recording most likely."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from sigstream_pipelines.block import Floats
from sigstream_pipelines.errors import BadInput
from sigstream_pipelines.kalman.fit.rest import idle
from sigstream_pipelines.kalman.kernels.layout import Batch, Packed
from sigstream_pipelines.kalman.model import Model
from sigstream_pipelines.kalman.tracking.rules import PATIENCE, Rules
from sigstream_pipelines.kalman.tracking.track import Track

REACH = 40.0  # How far the logarithm of a variance may stray from its first guess.
SWEEP = np.arange(-24.0, 7.0, 3.0)  # Logarithms to try. The first guess is of the largest likely.
MOST_SWEEPS = 4
NO_GAIN = 1e-7  # Of the log-likelihood a value: nothing beside the luck of any recording.
NO_NOISE = 1e-7  # Of a variance's first guess. A fit that ends below it was heading for zero.
SAME_WEIGHTS = 2e-4  # A mean change that moves the variances by about 0.3%.
VALUES_EACH = 3  # The fewest values from which to learn a variance.


@dataclass(eq=False)
class Screen:
    """`wild` and `jumps` as in hindsight, and how much each sample's innovations count, up to 1."""

    wild: NDArray[np.bool_]
    jumps: list[list[int]]
    weights: Floats

    def is_like(self, other: "Screen") -> bool:
        """Whether a search would find the same. The smaller a weight, the more is at stake."""
        moved = np.abs(self.weights - other.weights) / np.sqrt(self.weights + 1e-300)
        same = self.jumps == other.jumps and np.array_equal(self.wild, other.wild)
        return same and bool(moved.mean() < SAME_WEIGHTS)


@dataclass
class Problem:
    """Some of a recording's fields, and a model of them for any variances. Those of R come last.

    pack: the same model for the kernel, without the checks that would take most of a search's time.
    guess: a generous value for each variance, or else the one that it is held at.
    """

    names: tuple[str, ...]
    y: Floats
    t: Floats
    stated: Floats
    periods: Floats
    freedom: float
    build: Callable[[Floats], Model]
    pack: Callable[[Floats], Packed]
    guess: Floats
    varied: NDArray[np.bool_]

    def rules(self, variances: Floats, gate: float | None = None, patience: int = 1) -> Rules:
        """In hindsight a long wait does no harm, so the default patience may stretch for codes."""
        given = None if patience == PATIENCE else patience
        return Rules(self.build(variances), gate, given, self.periods, self.freedom)

    @property
    def sensors(self) -> int:
        """How many of the variances are of R."""
        return len(self.periods) if self.freedom == 1 else 1

    @cached_property
    def idle(self) -> NDArray[np.bool_]:
        """For each value, whether its sensor was standing still."""
        things = np.hsplit(self.y, self.sensors)
        return np.hstack([np.broadcast_to(idle(y)[:, np.newaxis], y.shape) for y in things])

    @cached_property
    def telling(self) -> NDArray[np.bool_]:
        """The values that are neither missing nor idle."""
        return np.asarray(~np.isnan(self.y) & ~self.idle)

    @cached_property
    def first_rules(self) -> Rules:
        return self.rules(self.guess)

    def filtered(self, variances: Floats, wild: NDArray[np.bool_], jumps: list[list[int]]) -> Batch:
        """The filter's run, without wild or idle values and with a fresh start at each jump."""
        rules, y = self.first_rules, np.where(wild | self.idle, math.nan, self.y)
        batch, track = rules.batch(y, self.t, self.stated, self.pack(variances)), Track(rules)
        for start, stop in pairwise(sorted({0, len(self.y)}.union(*jumps))):
            for index, starts in enumerate(jumps):
                if start in starts:
                    track.forget(rules.groups[index])
            track.run(batch, start, stop)
        return batch

    def costs(self, screen: Screen, variances: Floats) -> tuple[float, float]:
        """The negative log-likelihood's parts: for the innovations' variances, and their sizes."""
        reports = self.filtered(variances, screen.wild, screen.jumps).reports
        squares = reports["squares"]
        return -reports["loglik"][-1] - squares.sum() / 2, squares @ screen.weights / 2


def most_likely(problem: Problem, screen: Screen) -> Floats:
    """Search over the logarithms of the varied variances. Raises `BadInput`."""
    from scipy.optimize import minimize

    guess, varied, size = problem.guess, problem.varied, int(problem.varied.sum())
    reports = problem.filtered(guess, screen.wild, screen.jumps).reports
    count = float(reports["count"].sum()) * problem.freedom
    if not size:
        raise BadInput("every noise to be fitted is zero in the table; remove Q or R to fit it")
    if count < VALUES_EACH * size:
        raise BadInput(
            f"the recording is too short: {count:.0f} values are left once the state is "
            f"determined, and {size} noise levels take at least {VALUES_EACH * size}"
        )
    # If all variances scale together, the best scale has a formula, and the search one axis fewer.
    scalable = not (
        guess[~varied].any() or len(problem.stated) or problem.first_rules.model.P0.any()
    )
    tried: dict[bytes, tuple[float, Floats]] = {}

    def trial(logs: Floats) -> tuple[float, Floats]:
        """The negative log-likelihood a value, and the variances that give it."""
        if (key := logs.tobytes()) not in tried:
            variances = guess.copy()
            variances[varied] *= np.exp(logs)
            spread, sizes = problem.costs(screen, variances)
            scale = max(2 * sizes / count, math.exp(-REACH)) if scalable else 1.0
            cost = (spread + sizes / scale) / count + math.log(scale) / 2
            tried[key] = (cost, variances * scale) if math.isfinite(cost) else (1e300, variances)
        return tried[key]

    def cost(moving: Floats, fixed: Floats) -> float:
        return trial(np.append(moving, fixed))[0]

    # The likelihood is flat wherever a variance is negligible, and a descent that strays there
    # stays. So each variance is also tried over its whole range, until that finds nothing better.
    logs, best, axes = np.zeros(size), math.inf, size - scalable
    for _ in range(MOST_SWEEPS if axes else 0):
        for axis in np.eye(size, dtype=bool):
            tries = [logs, *(np.where(axis, log, logs) for log in SWEEP)]
            logs = min(tries, key=lambda logs: trial(logs)[0])
        if trial(logs)[0] > best - NO_GAIN:
            break
        found = minimize(
            cost, logs[:axes], (logs[axes:],), "L-BFGS-B", "3-point",
            bounds=[(-REACH, REACH)] * axes, options={"ftol": 1e-12, "gtol": 1e-7},
        )  # fmt: skip
        logs, best = np.append(found.x, logs[axes:]), found.fun
    return trial(logs)[1]
