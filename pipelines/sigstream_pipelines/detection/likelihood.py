"""Maximum likelihood for the fitted models: a quick exact likelihood, and a way to climb one."""

import math
from collections.abc import Callable

import numpy as np

from sigstream_hardware.jit import kernel
from sigstream_pipelines.block import Floats


def maximise(
    loglik: Callable[[Floats], Floats], start: Floats, runs: int, gain: float = 1e-7
) -> Floats:
    """The parameters at a peak of `loglik`, which gives a term a sample.

    The search ends after about `runs` calls, or once a step adds less than `gain` a sample.
    """
    from scipy.optimize import minimize

    options = {"eps": 1e-5, "maxfun": runs, "ftol": gain}
    found = minimize(lambda point: -loglik(point).mean(), start, method="L-BFGS-B", options=options)
    return np.asarray(found.x, dtype=np.float64)


@kernel
def linear_loglik(samples: Floats, transition: Floats, view: Floats, noise: Floats) -> Floats:
    """Kalman's likelihood of y = view·x + noise, a term a sample, taking a channel at a time.

    The states have unit covariance, so their covariance given the samples is I − known, and a step
    makes that transition·known·transitionᵀ.
    """
    n = len(transition)
    x, gain, known, half = np.zeros(n), np.zeros(n), np.zeros((n, n)), np.zeros((n, n))
    terms = np.zeros(len(samples))
    for step in range(len(samples)):
        for channel in range(len(view)):
            error, variance = samples[step, channel], noise[channel] ** 2
            if math.isnan(error):
                continue
            for i in range(n):
                gain[i] = view[channel, i]
                for j in range(n):
                    gain[i] -= known[i, j] * view[channel, j]
                error -= view[channel, i] * x[i]
                variance += view[channel, i] * gain[i]
            terms[step] -= (error**2 / variance + math.log(2 * math.pi * variance)) / 2
            for i in range(n):
                x[i] += gain[i] * error / variance
                for j in range(n):
                    known[i, j] += gain[i] * gain[j] / variance
        _times_transposed(transition, known, half)
        _times_transposed(transition, half, known)
        for i in range(n):
            gain[i] = 0.0
            for j in range(n):
                gain[i] += transition[i, j] * x[j]
        x, gain = gain, x
    return terms


@kernel(inline="always")
def _times_transposed(left: Floats, right: Floats, out: Floats) -> None:
    for i in range(len(out)):
        for j in range(len(out)):
            total = 0.0
            for k in range(len(out)):
                total += left[i, k] * right[j, k]
            out[i, j] = total
