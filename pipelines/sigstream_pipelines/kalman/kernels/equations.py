"""Noisy linear equations, and the rotation that folds one into a triangle of others.

An equation a·x = b + noise is the row [a | b | variance of the noise]. Row i of a *triangle* is an
equation whose first coefficient is a 1, in place i; only what follows that 1 is stored. Dividing
each row by its standard deviation would give the usual square-root information matrix. Keeping the
variance apart needs no square roots, and lets it be 0 (an exact equation) or infinite (an *empty*
row: nothing is known).

The rotation is Gentleman's, a Givens rotation without square roots. With x the leading coefficient
of the new equation r, of variance δ, and u the triangle's row, of variance v:

    δ' = δ + x²v        r' = r − x·u        v' = vδ/δ'        u' = (δ/δ')·u + (xv/δ')·r

What is left of r after the last row is its innovation, and δ is then the innovation's variance.
"""

import math
from typing import Any

import numpy as np

from sigstream_hardware.jit.kernels import inner, int64, uint64
from sigstream_hardware.jit.rows import rotate1, rotate2, rotate4, sweep1, sweep2, sweep4
from sigstream_pipelines.block import Floats

ROUNDING = 16 * 2.0**-52  # What a few operations leave of a sum that should be zero.
PIVOT_RATIO = 8  # Of variances: up to this, keeping the rows' order costs under two bits.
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
            for k in range(i + uint64(1), last):
                triangle[i, k] = row[k] / x
            triangle[i, last] = variance / x / x
            variance = math.inf
            break
        total = variance + x * held * x
        keep, take = variance / total, x * held / total
        rest, j = int64(last - i) - 1, int64(last)
        for _ in range(rest >> 2):
            j -= 4
            rotate4(triangle[i], row, j, x, keep, take)
        if rest & 2:
            j -= 2
            rotate2(triangle[i], row, j, x, keep, take)
        if rest & 1:
            rotate1(triangle[i], row, j - 1, x, keep, take)
        triangle[i, last] = held * keep
        variance = total
    row[last] = variance


@inner
def absorb_four(triangle: Floats, n: int, rows: Floats) -> None:
    """`absorb` for rows 3, 2, 1 and 0, in one pass through a triangle that must be full.

    In terms of weights, 1/v and u/v are running sums, so no rotation waits for the division of the
    one before. But the triangle is rounded afresh, so this is for predictions only.
    """
    a, b, c, d = four = rows[3], rows[2], rows[1], rows[0]
    last = uint64(len(a) - 1)
    wa, wb, wc, wd = 1 / a[last], 1 / b[last], 1 / c[last], 1 / d[last]
    for i in range(uint64(n)):
        if a[i] == b[i] == c[i] == d[i] == 0.0:
            continue
        held = triangle[i]
        before = 1 / held[last]
        first, wa, total, after = _turn(a[i], wa, before, held[last])
        second, wb, total, after = _turn(b[i], wb, total, after)
        third, wc, total, after = _turn(c[i], wc, total, after)
        fourth, wd, total, after = _turn(d[i], wd, total, after)
        turns, j, held[last] = (first, second, third, fourth), int64(i) + 1, after
        rest = int64(last) - j
        if rest & 1:
            sweep1(held, four, j, turns, before, after)
            j += 1
        if rest & 2:
            sweep2(held, four, j, turns, before, after)
            j += 2
        for block in range(rest >> 2):
            sweep4(held, four, j + 4 * block, turns, before, after)
    a[last], b[last], c[last], d[last] = 1 / wa, 1 / wb, 1 / wc, 1 / wd


@inner
def _turn(
    x: float, weight: float, held: float, variance: float
) -> tuple[tuple[float, float], float, float, float]:
    """From x, 1/δ, 1/v and v: a rotation's factors for `sweep`, and 1/δ', 1/v' and v'."""
    total = held + weight * x * x
    after = 1 / total
    return (weight * x, x * variance), weight * (held * after), total, after


@inner
def add(a: float, b: float, tolerance: float) -> float:
    """a + b, or zero if they cancel to within the fraction `tolerance`."""
    return 0.0 if abs(a + b) <= tolerance * abs(a) else a + b


@inner
def measure(row: Floats, size: Floats) -> None:
    """Begin the record of how large the terms were that each coefficient is a sum of."""
    for j in range(len(row)):
        size[j] = abs(row[j])


@inner
def absorb_exactly(
    triangle: Floats, n: int, row: Floats, size: Floats, tolerance: float, learn: bool
) -> None:
    """`absorb` for equations that may be exact, or may not determine every unknown.

    Then it matters whether a coefficient is zero. It counts as zero when it is under the fraction
    `tolerance` of its `size`, a test that no change of units affects. Without `learn`, the triangle
    is left as it was, and the row only yields its innovation.
    """
    last = len(row) - 1
    for i in range(n):
        x, held, variance = row[i], triangle[i, last], row[last]
        if variance == math.inf:
            return
        if abs(x) <= tolerance * size[i]:
            continue
        total = variance + x * held * x
        if held == math.inf:
            keep, take, held = 0.0, 0.0, variance / x / x
        elif total > 0.0:
            keep, take = variance / total, x * held / total
            held *= keep
        else:
            keep, take = 1.0, 0.0
        for j in range(i + 1, last):
            old, new = triangle[i, j], row[j]
            if j < last - 1 and abs(new) <= tolerance * size[j]:
                new = 0.0
            row[j] = new - x * old
            size[j] += abs(x * old)
            if learn:
                kept, taken = (old, row[j]) if keep >= 0.5 else (keep * old, new)
                taken = taken / x if keep == 0.0 else take * taken
                triangle[i, j] = add(kept, taken, tolerance if j < last - 1 else 0.0)
        if learn:
            triangle[i, last] = held
        row[last] = total


@inner
def decorrelate(covariance: Floats, rows: Floats, count: int, pivoting: bool) -> None:
    """Combine `count` equations, whose noises have this covariance, into independent ones.

    This is Cholesky's method without square roots: covariance = G·D·Gᵀ. The rows become G⁻¹·rows,
    with the variances D, and the covariance is overwritten with Gᵀ. A singular one gives exact
    equations. Without `pivoting`, each row is conditioned on those above it.
    """
    size, last = uint64(count), uint64(rows.shape[1] - 1)
    for i in range(size):
        rows[i, last] = -covariance[i, i]  # A negative variance marks a row that is still to do.
        if covariance[i, i] == 0.0:
            covariance[i, i] = 1.0
    for turn in range(size):
        pivot = uint64(_next_pivot(covariance, rows, count)) if pivoting else turn
        if rows[pivot, last] >= 0.0:
            continue
        variance = covariance[pivot, pivot]
        if variance <= -rows[pivot, last] * (count * ROUNDING):
            variance = 0.0
        rows[pivot, last] = variance
        for i in range(size):
            factor = 0.0
            if rows[i, last] < 0.0 and variance > 0.0 and covariance[i, pivot] != 0.0:
                factor = covariance[i, pivot] / variance
                for j in range(size):
                    if j != pivot:
                        covariance[i, j] = add(
                            covariance[i, j], -factor * covariance[j, pivot], ROUNDING
                        )
                for j in range(last - uint64(1)):
                    rows[i, j] = add(rows[i, j], -factor * rows[pivot, j], ROUNDING)
                rows[i, -2] -= factor * rows[pivot, -2]
            if i != pivot:
                covariance[pivot, i] = factor
        covariance[pivot, pivot] = 1.0


@inner
def _next_pivot(covariance: Floats, rows: Floats, count: int) -> int:
    """The last row, which keeps G upper triangular, unless another has far more variance left."""
    pivot, best = 0, -math.inf
    for i in range(count - 1, -1, -1):
        if rows[i, -1] < 0.0:
            share = max(covariance[i, i] / -rows[i, -1], 0.0)
            if share > PIVOT_RATIO * best:
                pivot, best = i, share
    return pivot
