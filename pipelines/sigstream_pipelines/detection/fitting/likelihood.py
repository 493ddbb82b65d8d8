"""Maximum likelihood for the fitted models: quick likelihoods, and a way to climb one."""

import math
from collections.abc import Callable

import numpy as np

from sigstream_hardware.jit.kernels import kernel
from sigstream_pipelines.block import Floats
from sigstream_pipelines.detection.zakai import kernels
from sigstream_pipelines.detection.zakai.split import Split, tidy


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


def curved_loglik(y: Floats, x: Floats, decay: float, mean: Floats, noise: Floats) -> Floats:
    """The likelihood of any view of one linear state of unit variance, on the even points `x`.

    Its step is a known Gaussian, which saves working out a factor for every trial of a search.
    """
    spread, cell = math.sqrt(-math.expm1(-2 * decay)), x[1] - x[0]
    reach = min(len(x) - 1, math.ceil((10 * spread - math.expm1(-decay) * x[-1]) / cell))
    targets = x[:, np.newaxis] + cell * np.arange(-reach, reach + 1)
    band = np.exp(-(((targets - math.exp(-decay) * x[:, np.newaxis]) / spread) ** 2) / 2)
    step = Split([tidy(band * (abs(targets) < x[-1] + cell / 2))])
    p, sensor = np.exp(-(x**2) / 2), np.array([kernels.sensor_rows(mean, noise)])
    loglik, probes, means = np.empty(len(y)), np.empty((0, len(x))), np.empty((len(y), 0))
    step.filter(p / p.sum(), y.reshape(-1, 1), sensor, probes, loglik, means)
    return loglik


@kernel
def linear_loglik(samples: Floats, transition: Floats, view: Floats, noise: Floats) -> Floats:
    """Kalman's likelihood of y = view·x + noise, a term a sample, taking a channel at a time.

    The states have unit covariance, so their covariance given the samples is I − known, and a step
    makes that transition·known·transitionᵀ. A search calls this thousands of times, and it is
    several times as quick as `KalmanFilter`, which pays for models that are singular or badly
    scaled, as these never are. `benchmarks.detection.speed likelihood` compares the two.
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
