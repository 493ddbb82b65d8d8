"""Maximum likelihood for the fitted models: a quick exact likelihood, and a way to climb one."""

import math
from collections.abc import Callable

import numpy as np

from sigstream_hardware.jit import kernel
from sigstream_pipelines.block import Floats

_NUDGE = 1e-4


def maximise(loglik: Callable[[Floats], Floats], start: Floats, rounds: int) -> Floats:
    """Berndt, Hall, Hall and Hausman's ascent. `loglik` gives a term a sample.

    The scatter of the terms' slopes stands in for the curvature, so a round needs only one more
    run for each parameter.
    """
    point, terms = start, loglik(start)
    for _ in range(rounds):
        nudges = _NUDGE * np.eye(len(point))
        slopes = np.array([loglik(point + nudge) - terms for nudge in nudges]) / _NUDGE
        if not np.isfinite(slopes).all():
            break
        step = np.linalg.solve(slopes @ slopes.T + np.eye(len(point)), slopes.sum(axis=1))
        origin, before = point, terms.sum()
        for length in (1, 3, 9, 1 / 3, 1 / 9, 1 / 27):
            if length > 1 and point is origin:
                continue
            if length < 1 and point is not origin:
                break
            trial = origin + length * step / max(1.0, abs(step).max())
            if (found := loglik(trial)).sum() > terms.sum():
                point, terms = trial, found
        if terms.sum() - before < 0.05:
            break
    return point


@kernel
def swing_loglik(y: Floats, decay: float, turn: float, scale: float, noise: float) -> Floats:
    """Kalman's likelihood of y = scale·x₁ + noise, a term a sample.

    In each step the pair x, of unit variance, shrinks by exp(−decay) and turns by `turn` radians.
    With no turn, x₁ is an Ornstein-Uhlenbeck process.
    """
    c, s = math.exp(-decay) * math.cos(turn), math.exp(-decay) * math.sin(turn)
    added = -math.expm1(-2 * decay) * scale**2
    x1, x2, p11, p12, p22 = 0.0, 0.0, scale**2, 0.0, scale**2
    terms = np.zeros(len(y))
    for k in range(len(y)):
        if not math.isnan(y[k]):
            error, variance = y[k] - x1, p11 + noise**2
            terms[k] = -(error**2 / variance + math.log(2 * math.pi * variance)) / 2
            g1, g2 = p11 / variance, p12 / variance
            x1, x2 = x1 + g1 * error, x2 + g2 * error
            p11, p12, p22 = p11 - g1 * p11, p12 - g1 * p12, p22 - g2 * p12
        x1, x2 = c * x1 - s * x2, s * x1 + c * x2
        p11, p12, p22 = (
            c * c * p11 - 2 * c * s * p12 + s * s * p22 + added,
            c * s * (p11 - p22) + (c * c - s * s) * p12,
            s * s * p11 + 2 * c * s * p12 + c * c * p22 + added,
        )
    return terms
