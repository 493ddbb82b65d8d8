"""The square-root information filter of Paige and Saunders (Chen and Yao's equation [6]).

What is known of the state is a triangle U·(x − anchor) = z. A prediction stacks it on the whitened
equations of the step, and rotates x away in two strips:

    [   U      0   | z ]        [ U₁  U₁₂ | z₁ ]      the first strip, kept for smoothing
    [ −G⁻¹F   G⁻¹  | 0 ]   →    [ 0   U'  | z' ]      the second: what is known of x'

F is never inverted. A measurement is one more equation for the triangle to absorb.
"""

import math

from sigstream_hardware.jit.kernels import inner, int64, uint64
from sigstream_hardware.jit.rows import substitute4
from sigstream_pipelines.block import Floats
from sigstream_pipelines.kalman.kernels.equations import (
    LEARN,
    absorb,
    absorb_exactly,
    absorb_four,
    clear,
    copy,
    measure,
)

# Rotations can lose as many digits as the noise of a step is smaller than the state's own
# uncertainty. Past this ratio of variances, the step is left to the covariance form.
STIFF = 1e12


@inner
def predict(triangle: Floats, equations: Floats, strip: Floats, rows: Floats, stiff: float) -> bool:
    """Predict from a full triangle. If the step is too stiff, change nothing and say no."""
    n = len(equations)
    copy(equations, rows)
    clear(strip, n)
    for i in range(uint64(n)):
        for j in range(i + uint64(1), uint64(n)):
            strip[i, j] = triangle[i, j]
        strip[i, -2], strip[i, -1] = triangle[i, -2], triangle[i, -1]
    # From the last row up, an upper triangular G⁻¹ leaves the second strip nothing to rotate.
    for i in range(n - 4, -1, -4):
        absorb_four(strip, n, rows[i:])
    for i in range(n % 4 - 1, -1, -1):
        absorb(strip, n, rows[i])
    for i in range(n):
        if not rows[i, -1] < stiff * equations[i, -1]:
            return False
    clear(triangle, n)
    for i in range(n - 1, -1, -1):
        absorb(triangle, n, rows[i][n:])
    return True


@inner
def predict_diffuse(
    triangle: Floats,
    equations: Floats,
    strip: Floats,
    rows: Floats,
    order: Floats,
    tolerance: float,
) -> None:
    """Predict from a triangle that has empty rows, through a step that may have exact ones.

    Exact equations go first, and each chooses its largest coefficient as pivot: a small one would
    swamp the rows that follow. `order` tells which unknown each column of the strip then holds.
    """
    n = len(equations)
    for i in range(n):
        for j in range(2 * n + 2):
            rows[i, j], rows[n + i, j] = equations[i, j], 0.0
        for j in range(i + 1, n):
            rows[n + i, j] = triangle[i, j]
        rows[n + i, i], rows[n + i, -2], rows[n + i, -1] = 1.0, triangle[i, n], triangle[i, -1]
    clear(strip, n)
    clear(triangle, n)
    size, pivots = rows[2 * n], int64(0)
    for turn in range(4 * n):
        row = rows[turn % (2 * n)]
        if row[-1] == math.inf or (turn < 2 * n and row[-1] > 0.0):
            continue
        measure(row, size)
        absorb_exactly(strip, pivots, row, size, tolerance, LEARN)
        best, largest = -1, 0.0
        for j in range(pivots, n):
            if abs(row[j]) > max(largest, tolerance * size[j]):
                best, largest = j, abs(row[j])
        if best >= 0:
            _swap_columns(rows, 2 * n + 1, pivots, best)
            _swap_columns(strip, pivots, pivots, best)
            order[pivots], order[best] = order[best], order[pivots]
            for j in range(pivots):
                row[j] = 0.0
            pivots += 1
            absorb_exactly(strip, pivots, row, size, tolerance, LEARN)
        else:
            absorb_exactly(triangle, n, row[n:], size[n:], tolerance, LEARN)
        row[-1] = math.inf


@inner
def _swap_columns(table: Floats, count: int, a: int, b: int) -> None:
    for i in range(count):
        table[i, a], table[i, b] = table[i, b], table[i, a]


@inner
def invert(triangle: Floats, n: int, inverse: Floats) -> None:
    """Write U⁻¹ to the upper part of `inverse`, whose rows need room for a multiple of four."""
    for j in range(0, n, 4):
        end = min(j + 4, n)
        for i in range(end - 1, -1, -1):
            substitute4(triangle[i][:end], inverse, i, j)
