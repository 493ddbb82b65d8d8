"""How well a recording determines each variance, and what to give for one that it can't see.

The likeliest value of a small variance is often exactly 0, by luck. A filter that is told so stops
listening to its sensor, or believes it blindly. Such a variance is lifted to where it would show.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from sigstream_pipelines.block import Floats
from sigstream_pipelines.kalman.fit.likelihood import SWEEP, Problem, Screen

FAINT = 0.5  # Fisher's information on the logarithm of a variance that just shows.
RULED_OUT = 2.0  # A loss of log-likelihood: the usual bound, of about 95%.
STEP = 0.05  # Of a variance, for second differences.

Costs = Callable[[Floats], tuple[float, float]]


def lifted(problem: Problem, screen: Screen, variances: Floats) -> Floats:
    """With none too small to show, unless the recording rules out anything larger."""
    found, costs = variances.copy(), _remembered(problem, screen)
    for i in np.flatnonzero(problem.varied).tolist():
        found[i] = _least(costs, variances, i, problem.guess[i])
    return found


def errors(problem: Problem, screen: Screen, variances: Floats) -> Floats:
    """The standard error of each variance's logarithm; 0 for one that is held."""
    varied, found = np.flatnonzero(problem.varied), np.zeros(len(variances))
    information, costs = np.empty((len(varied), len(varied))), _remembered(problem, screen)
    for a, b in combinations_with_replacement(range(len(varied)), 2):
        information[a, b] = information[b, a] = _information(costs, variances, varied[a], varied[b])
    amounts, directions = np.linalg.eigh(np.nan_to_num(information))
    found[varied] = np.sqrt(directions**2 @ (1 / np.maximum(amounts, 1e-6)))
    return found


def _least(costs: Costs, variances: Floats, i: int, guess: float) -> float:
    from scipy.optimize import brentq

    best = sum(costs(variances))

    def excess(log: float) -> float:
        """Positive if the variance, times e to this power, either shows or is ruled out."""
        tried = variances.copy()
        tried[i] *= math.exp(log)
        loss = sum(costs(tried)) - best
        return max(_information(costs, tried, i, i) / FAINT, loss / RULED_OUT) - 1

    largest = math.log(guess / variances[i]) + SWEEP[-1]
    unseen = largest > 0 and excess(0.0) < 0 < excess(largest)
    return float(variances[i] * math.exp(brentq(excess, 0, largest, xtol=1e-3) if unseen else 0))


def _information(costs: Costs, variances: Floats, i: int, j: int) -> float:
    """Fisher's, on the logarithms of two variances.

    The readings' covariance is linear in them, so that is the curvature of its log-determinant.
    It depends on when there were readings, and not on what they were.
    """
    one, other = STEP * np.diag(variances)[[i, j]]
    corners = one + other, -one - other, one - other, other - one
    spreads = [costs(variances + corner)[0] for corner in corners]
    return (sum(spreads[2:]) - sum(spreads[:2])) / (2 * STEP) ** 2


def _remembered(problem: Problem, screen: Screen) -> Costs:
    """Differences come back to the same variances, and each costs a run of the filter."""
    known = cache(lambda *variances: problem.costs(screen, np.array(variances)))
    return lambda variances: known(*variances)
