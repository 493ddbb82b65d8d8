"""The same triangle, inverted: the covariance is W·V·Wᵀ with W = U⁻¹ (Bierman and Thornton).

Information has no bound where noise is absent: a decaying mode that nothing drives, or an exact
sensor, leaves U with rows that swamp the others. In this form those are mere zeros. So a filter
with singular noise changes to it as soon as the diffuse start is over. W takes the place of U, and
the column z holds x − anchor itself.
"""

from sigstream_hardware.jit.kernels import inner
from sigstream_pipelines.block import Floats
from sigstream_pipelines.kalman.kernels.dynamics import EQUATIONS, MATRICES
from sigstream_pipelines.kalman.kernels.equations import add
from sigstream_pipelines.kalman.kernels.floors import CERTAIN
from sigstream_pipelines.kalman.kernels.information import invert

TOLERANCE = 1e-13  # Sums that cancel to this fraction are zero, so that known things stay known.
EXACT_TOLERANCE = 100 * TOLERANCE  # An exact equation divides by such a sum, so it needs more room.
NEGLIGIBLE = 1e-290  # A variance that is about to underflow.


@inner
def convert(triangle: Floats, n: int, scratch: Floats) -> None:
    """Change a full triangle from the information form to this one."""
    invert(triangle, n, scratch)
    for i in range(n):
        for j in range(i + 1, n):
            triangle[i, j] = scratch[i, j]
            triangle[i, n] += scratch[i, j] * triangle[j, n]


@inner
def predict(triangle: Floats, step: Floats, columns: Floats) -> None:
    """Factor (FW)·V·(FW)ᵀ + G·D·Gᵀ, a weighted column at a time (Agee and Turner's update)."""
    matrices = step[MATRICES]
    n = len(matrices)
    for j in range(n):
        for i in range(n):
            total = matrices[i, n + j]
            size = abs(total)
            for k in range(j):
                term = matrices[i, n + k] * triangle[k, j]
                total, size = total + term, size + abs(term)
            columns[j, i] = total if abs(total) > TOLERANCE * size else 0.0
            columns[n + j, i] = matrices[j, i]
        columns[j, n], columns[n + j, n] = triangle[j, -1], step[EQUATIONS, j, -1]
    for i in range(n):
        for j in range(n + 2):
            triangle[i, j] = 0.0
    for j in range(2 * n):
        _add_column(triangle, n, columns[j])


@inner
def _add_column(triangle: Floats, n: int, column: Floats) -> None:
    weight = column[n]
    for j in range(n - 1, -1, -1):
        x, held = column[j], triangle[j, -1]
        if weight * x * x < NEGLIGIBLE:
            continue
        total = held + weight * x * x
        keep, take = held / total, weight * x / total
        for i in range(j):
            old, new = triangle[i, j], column[i]
            column[i] = add(new, -x * old, TOLERANCE)
            triangle[i, j] = add(keep * old, take * new, TOLERANCE)
        triangle[j, -1] = total
        weight *= keep


@inner
def update(triangle: Floats, n: int, row: Floats, gain: Floats, learn: bool) -> None:
    """Bierman's update with one equation, whose row is left with its innovation and variance."""
    variance = row[n + 1]
    exact = variance < CERTAIN
    tolerance = EXACT_TOLERANCE if exact else 0.0
    for j in range(n):
        row[n] -= row[j] * triangle[j, n]
        f, size = row[j], abs(row[j])
        for i in range(j):
            term = row[i] * triangle[i, j]
            f, size = f + term, size + abs(term)
        spread = f * triangle[j, -1]
        if abs(f) <= tolerance * size or f * spread < NEGLIGIBLE:
            gain[j] = 0.0
            continue
        total = variance + f * spread
        if learn:
            for i in range(j):
                old = triangle[i, j]
                if variance > 0.0:
                    triangle[i, j] = add(old, -f * (gain[i] / variance), TOLERANCE)
                gain[i] += spread * old
            gain[j] = spread
            triangle[j, -1] *= variance / total
        variance = total
    row[n + 1] = 0.0 if exact and variance < CERTAIN else variance
    if learn and variance > 0.0:
        for j in range(n):
            triangle[j, n] += gain[j] / variance * row[n]
