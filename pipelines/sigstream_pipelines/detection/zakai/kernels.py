"""The compiled Zakai recursion, normalised at every step (Baras, Theorem 1).

    weigh:   p ← p · N(y; observe, noise²) / c,   and log c is the sample's log-likelihood
    spread:  p ← exp(dt·Aᵀ) p,                    one axis at a time

Indices are unsigned where a loop should be vector code: Numba's test for negative ones prevents it.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sigstream_hardware.jit.kernels import inlined, inner, kernel, multiply_add, total, uint64
from sigstream_pipelines.block import Floats

Integers: TypeAlias = NDArray[np.int64]
Runs: TypeAlias = NDArray[Any]

# Every cell is granted this probability, and less is dropped. So no sample is impossible, the
# filter finds a state that has jumped, and the arithmetic never meets a slow subnormal number.
FLOOR = 1e-20
_WILDEST = 1e12  # The largest squared error, in variances of the noise.

MEAN, SHARPNESS, LOG_PEAK = range(3)  # The rows of a channel's sensor: see `sensor_rows`.
# A cell's weights are `count` from `at` on, and belong to the cells from `first` on.
RUN = np.dtype([("first", np.int64), ("count", np.int64), ("at", np.int64)])


def sensor_rows(mean: Floats, noise: Floats) -> list[Floats]:
    """What `weigh` needs of a channel: its mean, 1/noise, and the log of the density's peak."""
    return [mean, 1 / noise, -np.log(noise * math.sqrt(2 * math.pi))]


@inlined
def _exp(x: float) -> float:
    """eˣ for x ≤ 0 as (e^(x/1024))¹⁰²⁴, which unlike the library's call becomes vector code."""
    x = max(x, -100.0) / 1024
    y = multiply_add(x, multiply_add(x, 1 / 5040, 1 / 720), 1 / 120)
    y = multiply_add(x, multiply_add(x, multiply_add(x, y, 1 / 24), 1 / 6), 1 / 2)
    y = multiply_add(x, multiply_add(x, y, 1.0), 1.0)
    for _ in range(10):
        y *= y
    return y


@inner
def weigh(p: Floats, sample: Floats, sensor: Floats, work: Floats) -> float:
    """Bayes' rule. `sensor` is (channels, 3, points)."""
    seen = False
    for i in range(len(p)):
        work[i] = 0.0
    for channel in range(len(sample)):
        y = sample[channel]
        if not math.isnan(y):
            seen = True
            for i in range(len(p)):
                z = (y - sensor[channel, MEAN, i]) * sensor[channel, SHARPNESS, i]
                work[i] += sensor[channel, LOG_PEAK, i] - 0.5 * min(z * z, _WILDEST)
    peak = work[0]
    for i in range(len(p)):
        peak = max(peak, work[i])
    for i in range(len(p)):
        p[i] = max(p[i], FLOOR) * _exp(work[i] - peak)
    mass = total(p)
    scale = 1 / mass
    for i in range(len(p)):
        p[i] *= scale
    return peak + math.log(mass) if seen else 0.0


@inner
def expect(p: Floats, probes: Floats, work: Floats, means: Floats) -> None:
    """The mean under `p` of each row of `probes`."""
    for row in range(len(probes)):
        for i in range(len(p)):
            work[i] = p[i] * probes[row, i]
        means[row] = total(work)


@inner
def spread(p: Floats, work: Floats, runs: Runs, weights: Floats) -> None:
    """Move probability along the only axis, skipping the cells that have none.

    A cell sends weights[at + k] of its probability to cell first + k, for k below count.
    """
    for i in range(len(p)):
        work[i] = 0.0
    for cell in range(len(p)):
        mass, target, at = p[cell], uint64(runs[cell].first), uint64(runs[cell].at)
        if mass > FLOOR:
            for k in range(uint64(runs[cell].count)):
                work[target + k] = multiply_add(mass, weights[at + k], work[target + k])
    for i in range(len(p)):
        p[i] = work[i]


@inner
def collect(p: Floats, work: Floats, runs: Runs, weights: Floats) -> None:
    """Move probability along the first of several axes, then make that axis the last.

    Here a run lists what its cell receives. Taking each axis while it is first keeps the
    inner loops long, and taking four senders at a time keeps them few.
    """
    n, across = uint64(len(runs)), uint64(len(p) // len(runs))
    for cell in range(n):
        target, a = cell * across, uint64(runs[cell].first) * across
        count, at = runs[cell].count, runs[cell].at
        for i in range(across):
            work[target + i] = 0.0
        for k in range(at, at + count - 3, 4):
            wa, wb, wc, wd = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
            b, c, d = a + across, a + uint64(2) * across, a + uint64(3) * across
            for i in range(across):
                part = multiply_add(wb, p[b + i], multiply_add(wa, p[a + i], work[target + i]))
                work[target + i] = multiply_add(wd, p[d + i], multiply_add(wc, p[c + i], part))
            a = d + across
        for k in range(at + count - count % 4, at + count):
            wa = weights[k]
            for i in range(across):
                work[target + i] = multiply_add(wa, p[a + i], work[target + i])
            a += across
    for i in range(across):
        for cell in range(n):
            p[i * n + cell] = work[cell * across + i]


@kernel
def observe(
    p: Floats, sample: Floats, sensor: Floats, probes: Floats, work: Floats, means: Floats
) -> float:
    """`weigh`, then `expect`: all of a step but the motion."""
    loglik = weigh(p, sample, sensor, work)
    expect(p, probes, work, means)
    return loglik


@kernel
def filter_line(
    p: Floats,
    samples: Floats,
    sensor: Floats,
    probes: Floats,
    runs: Runs,
    weights: Floats,
    work: Floats,
    loglik: Floats,
    means: Floats,
) -> None:
    """The whole recursion for one state."""
    for step in range(len(samples)):
        loglik[step] = weigh(p, samples[step], sensor, work)
        expect(p, probes, work, means[step])
        spread(p, work, runs, weights)


@kernel
def filter_by_axis(
    p: Floats,
    samples: Floats,
    sensor: Floats,
    probes: Floats,
    runs: Runs,
    weights: Floats,
    work: Floats,
    shape: Integers,
    loglik: Floats,
    means: Floats,
) -> None:
    """The whole recursion for states that move alone. `runs` holds the axes one after another."""
    for step in range(len(samples)):
        loglik[step] = weigh(p, samples[step], sensor, work)
        expect(p, probes, work, means[step])
        start = 0
        for n in shape:
            collect(p, work, runs[start : start + n], weights)
            start += n


@kernel
def square(band: Floats, out: Floats) -> None:
    """Two steps of a chain from one. A band's middle column is the chance of staying put."""
    n, reach, wider = len(band), band.shape[1] // 2, out.shape[1] // 2
    for cell in range(n):
        for via in range(max(0, cell - reach), min(n, cell + reach + 1)):
            chance = band[cell, via - cell + reach]
            if chance > 0:
                first, stop = max(0, via - reach), min(n, via + reach + 1)
                source, target = uint64(first - via + reach), uint64(first - cell + wider)
                for k in range(uint64(stop - first)):
                    out[cell, target + k] += chance * band[via, source + k]
