"""The smoother's pass from the last sample to the first.

Back substitution (Paige and Saunders) solves each step's first strip, U₁·x + U₁₂·x' = z₁ + noise of
variances V. It is Rauch, Tung and Striebel's recursion:

    x = U₁⁻¹z₁ + J·x'        P = U₁⁻¹·V·U₁⁻ᵀ + J·P'·Jᵀ        J = −U₁⁻¹U₁₂

Where a step has no noise, J is F⁻¹, and rounding errors grow with every step back. Such a model,
or one whose state stays undetermined, takes a second information filter that runs backward through
F itself. Its equations then join the forward filter's belief at each sample (Fraser and Potter).
"""

import math
from typing import Any

import numpy as np

from sigstream_hardware.jit.kernels import inner, kernel, uint64
from sigstream_hardware.jit.rows import combine4
from sigstream_pipelines.block import Floats
from sigstream_pipelines.kalman.kernels.belief import (
    AFTER,
    ANCHOR,
    BEFORE,
    MEAN,
    ORDER,
    STD,
    TOLERANCE,
    observe,
    summarise,
)
from sigstream_pipelines.kalman.kernels.dynamics import EQUATIONS, MATRICES
from sigstream_pipelines.kalman.kernels.equations import (
    LEARN,
    absorb_exactly,
    clear,
    copy,
    measure,
)
from sigstream_pipelines.kalman.kernels.floors import CERTAIN
from sigstream_pipelines.kalman.kernels.information import invert
from sigstream_pipelines.kalman.kernels.layout import Batch
from sigstream_pipelines.kalman.kernels.sensors import equations_of, stated_variance

TRIANGULAR: Any = np.True_
DENSE: Any = np.False_


@kernel
def back_substitute(belief: Floats, strips: Floats, x: Floats, std: Floats) -> None:
    """Turn filtered x and std into smoothed ones, from the last belief and the full strips."""
    n = x.shape[1]
    matrices = np.zeros((7, n, (n + 3) // 4 * 4))  # Rows are padded for `_multiply`.
    inverse, right, gain, turned = matrices[0], matrices[1], matrices[2], matrices[3]
    later, product, spread = matrices[4], matrices[5], matrices[6]
    invert(belief, n, inverse)
    _own_spread(belief, inverse, right, later)
    for k in range(len(x) - 1, 0, -1):
        strip = strips[k]
        invert(strip, n, inverse)
        for i in range(uint64(n)):
            for j in range(uint64(n)):
                right[i, j], gain[i, j], product[i, j] = -strip[i, uint64(n) + j], 0.0, 0.0
        _multiply(inverse, right, gain, TRIANGULAR)
        _multiply(gain, later, product, DENSE)
        for i in range(n):
            state, shift = int(strip[ORDER, i]), 0.0
            for j in range(n):
                shift += inverse[i, j] * strip[j, 2 * n] + gain[i, j] * (x[k, j] - strip[AFTER, j])
                turned[j, i] = gain[i, j]
            x[k - 1, state] = strip[BEFORE, state] + shift
        _own_spread(strip, inverse, right, spread)
        _multiply(product, turned, spread, DENSE)
        for i in range(n):
            a = uint64(strip[ORDER, i])
            for j in range(i, n):
                b = uint64(strip[ORDER, j])
                later[a, b] = later[b, a] = spread[i, j]
            std[k - 1, a] = math.sqrt(max(spread[i, i], 0.0))


@inner
def _own_spread(triangle: Floats, inverse: Floats, scratch: Floats, spread: Floats) -> None:
    """U⁻¹·V·U⁻ᵀ."""
    n = len(inverse)
    for i in range(n):
        for j in range(n):
            scratch[i, j], spread[i, j] = triangle[i, -1] * inverse[j, i], 0.0
    _multiply(inverse, scratch, spread, TRIANGULAR)


@inner
def _multiply(A: Floats, B: Floats, total: Floats, triangular: bool) -> None:
    """Add A·B to the total. A may be known to be upper triangular."""
    n = len(A)
    for i in range(n):
        for j in range(0, n, 4):
            combine4(A[i][:n], B, i if triangular else 0, j, total[i])


@kernel
def filter_backward(batch: Batch) -> None:
    """Turn filtered x and std into smoothed ones, from the filter's belief at every sample.

    An exact measurement whose innovation had no variance adds only rounding, and is left out.
    """
    beliefs, y, x, std = batch.history, batch.y, batch.x, batch.std
    steps, sensors, n, m = batch.model.steps, batch.model.sensors, x.shape[1], y.shape[1]
    future, belief = np.empty((n, n + 2)), np.empty((n + 3, n + 2))
    work, strip = np.empty((2 * n + 1, 2 * n + 2)), np.empty((n, 2 * n + 2))
    rows, noise = np.empty((m, n + 2)), np.empty((m, m))
    clear(future, n)
    for k in range(len(y) - 1, 0, -1):
        step, sensor = steps[min(k, len(steps) - 1)], sensors[min(k, len(sensors) - 1)]
        stated = stated_variance(batch, k)
        for i in range(equations_of(sensor, y[k], stated, beliefs[k, ANCHOR], rows, noise)):
            if batch.variances[k, i] > 0.0:
                measure(rows[i], work[0])
                absorb_exactly(future, n, rows[i], work[0], TOLERANCE, LEARN)
        copy(beliefs[k - 1], belief)
        for i in range(n):  # Floors would let the future's rounding into what is known exactly.
            if belief[i, -1] < CERTAIN:
                belief[i, -1] = 0.0
        _step_back(future, step, belief[ANCHOR], beliefs[k, ANCHOR], strip, work)
        for i in range(n):
            if future[i, -1] < math.inf:
                for j in range(n + 2):
                    rows[0, j] = future[i, j] if j > i else 1.0 if j == i else 0.0
                observe(belief, rows[0], work, TOLERANCE, LEARN)
        summarise(belief, work, TOLERANCE)
        for i in range(n):
            x[k - 1, i], std[k - 1, i] = belief[MEAN, i], belief[STD, i]


@inner
def _step_back(
    future: Floats, step: Floats, before: Floats, after: Floats, strip: Floats, work: Floats
) -> None:
    """Put x' = F·x + c + G·w into equations in x' − after, rotate w away, and leave x − before."""
    n, matrices = len(future), step[MATRICES]
    for i in range(n):
        row, size = work[i], work[n + i]
        for j in range(2 * n + 2):
            row[j] = size[j] = strip[i, j] = 0.0
        row[-2], row[-1], strip[i, -1] = future[i, n], future[i, -1], step[EQUATIONS, i, -1]
    for p in range(n):
        moved = matrices[p, 2 * n]
        for j in range(n):
            moved += matrices[p, n + j] * before[j]
        for i in range(p + 1):
            u = 1.0 if i == p else future[i, p]
            work[i, -2] -= u * (moved - after[p])
            for j in range(2 * n):
                if j >= n or strip[j, -1] > 0.0:
                    term = u * (matrices[j, p] if j < n else matrices[p, j])
                    work[i, j] += term
                    work[n + i, j] += abs(term)
    clear(future, n)
    for i in range(n):
        row, size = work[i], work[n + i]
        noise = 0.0  # A noise's coefficient counts as zero if it is tiny beside the others'.
        for j in range(n):
            noise += size[j] * step[EQUATIONS, j, -1] * size[j]
        for j in range(n):
            if step[EQUATIONS, j, -1] > 0.0:
                size[j] = math.sqrt(noise / step[EQUATIONS, j, -1])
        absorb_exactly(strip, n, row, size, TOLERANCE, LEARN)
        absorb_exactly(future, n, row[n:], size[n:], TOLERANCE, LEARN)
