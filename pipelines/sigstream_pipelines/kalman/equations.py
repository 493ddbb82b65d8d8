"""Noisy linear equations, and the rotation that folds one into a triangle of others.

An equation a·x = b + noise is the row [a | b | variance of the noise]. Row i of a *triangle* is an
equation whose first coefficient is a 1, in place i; only what follows that 1 is stored. Dividing
each row by its standard deviation would give the usual square-root information matrix. Keeping the
variance apart needs no square roots, and lets it be 0 (an exact equation) or infinite (an *empty*
row: nothing is known).

The rotation is fast Givens in these terms. With x the leading coefficient of the new equation r,
of variance δ, and u the triangle's row, of variance v:

    δ' = δ + x²v        r' = r − x·u        v' = vδ/δ'        u' = (δ/δ')·u + (xv/δ')·r

What is left of r after the last row is its innovation, and δ is then the innovation's variance.
"""

import math
from typing import Any

import numpy as np
from numba import uint64

from sigstream_hardware.jit import kernel
from sigstream_pipelines.block import Floats

# For kernels that allocate nothing and that only kernels call. Counting references to their
# arguments would cost more than a small model's arithmetic.
inner = kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)

EPSILON = 2.0**-52
# Numba compiles a kernel again for a literal True or False; NumPy's are ordinary values to it.
LEARN: Any = np.True_
PROBE: Any = np.False_


@inner
def copy(source: Floats, target: Floats) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@inner
def clear(triangle: Floats, n: int) -> None:
    """Make the first n rows empty."""
    for i in range(n):
        for j in range(triangle.shape[1]):
            triangle[i, j] = 0.0
        triangle[i, -1] = math.inf


@inner
def is_full(triangle: Floats, n: int) -> bool:
    """Whether the equations determine every unknown."""
    full = True
    for i in range(n):
        full &= triangle[i, -1] < math.inf
    return full


@inner
def absorb(triangle: Floats, n: int, row: Floats) -> None:
    """Rotate `row`, which must not be exact, through the first n rows of the triangle."""
    last = uint64(len(row) - 1)  # Unsigned, so that no index is tested for being negative.
    variance = row[last]
    for i in range(uint64(n)):
        x, held = row[i], triangle[i, last]
        if x == 0.0:
            continue
        if held == math.inf:
            for j in range(i + uint64(1), last):
                triangle[i, j] = row[j] / x
            triangle[i, last] = variance / x / x
            variance = math.inf
            break
        total = variance + x * held * x
        keep, take = variance / total, x * held / total
        for j in range(i + uint64(1), last):
            old, new = triangle[i, j], row[j]
            row[j] = new - x * old
            triangle[i, j] = keep * old + take * new
        triangle[i, last] = held * keep
        variance = total
    row[last] = variance


@inner
def add(a: float, b: float, dust: float) -> float:
    """a + b, or zero if they cancel to within the fraction `dust`."""
    return 0.0 if abs(a + b) <= dust * abs(a) else a + b


@inner
def measure(row: Floats, size: Floats) -> None:
    """Begin the record of how large the terms were that each coefficient is a sum of."""
    for j in range(len(row)):
        size[j] = abs(row[j])


@inner
def absorb_exactly(
    triangle: Floats, n: int, row: Floats, size: Floats, dust: float, learn: bool
) -> None:
    """`absorb` for equations that may be exact, or may not determine every unknown.

    Then it matters whether a coefficient is zero. It counts as zero when it is under the fraction
    `dust` of its `size`, a test that no change of units affects. Without `learn`, the triangle is
    left as it was, and the row only yields its innovation.
    """
    last = len(row) - 1
    for i in range(n):
        x, held, variance = row[i], triangle[i, last], row[last]
        if variance == math.inf:
            return
        if abs(x) <= dust * size[i]:
            continue
        total = variance + x * held * x
        if held == math.inf:
            keep, take, held = 0.0, 1.0 / x, variance / x / x
        elif total > 0.0:
            keep, take = variance / total, x * held / total
            held *= keep
        else:  # Both are exact, and the newer has gathered less rounding.
            keep, take = 0.0, 1.0 / x
        for j in range(i + 1, last):
            old, new = triangle[i, j], row[j]
            if j < last - 1 and abs(new) <= dust * size[j]:
                new = 0.0
            row[j] = new - x * old
            size[j] += abs(x * old)
            if learn:
                triangle[i, j] = add(keep * old, take * new, dust if j < last - 1 else 0.0)
        if learn:
            triangle[i, last] = held
        row[last] = total


@inner
def decorrelate(covariance: Floats, rows: Floats, count: int, pivoting: bool) -> None:
    """Combine `count` equations, whose noises have this covariance, into independent ones.

    This is Cholesky's method without square roots: covariance = G·D·Gᵀ. The rows become G⁻¹·rows,
    with the variances D, and the covariance is overwritten with Gᵀ. A singular one gives exact
    equations. With `pivoting`, the noise with the largest share of its variance left goes next,
    which shows the rank most surely; without, each row is conditioned on those above it.
    """
    last = rows.shape[1] - 1
    for i in range(count):
        rows[i, last] = -covariance[i, i]  # A negative variance marks a row that is still to do.
        if covariance[i, i] == 0.0:
            covariance[i, i] = 1.0
    for _ in range(count):
        pivot, share = -1, -math.inf
        for i in range(count):
            if rows[i, last] >= 0.0:
                continue
            if pivot < 0 or (pivoting and covariance[i, i] / -rows[i, last] >= share):
                pivot, share = i, covariance[i, i] / -rows[i, last]
        if pivot < 0:
            return
        variance = covariance[pivot, pivot] if share > 16 * count * EPSILON else 0.0
        rows[pivot, last] = variance
        for i in range(count):
            if rows[i, last] < 0.0 and variance > 0.0 and covariance[i, pivot] != 0.0:
                factor = covariance[i, pivot] / variance
                for j in range(count):
                    covariance[i, j] -= factor * covariance[pivot, j]
                for j in range(last):
                    dust = 16 * EPSILON if j < last - 1 else 0.0
                    rows[i, j] = add(rows[i, j], -factor * rows[pivot, j], dust)
        for j in range(count):
            follows = rows[j, last] < 0.0 and variance > 0.0
            covariance[pivot, j] = covariance[pivot, j] / variance if follows else 0.0
        covariance[pivot, pivot] = 1.0
