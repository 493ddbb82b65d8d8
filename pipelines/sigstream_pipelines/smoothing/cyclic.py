"""Algorithm 1 of Carli and Carli: the cyclic block tridiagonal system (M + HᵀR⁻¹H)·x = HᵀR⁻¹y.

Without x₀ and x_N the matrix is a plain block tridiagonal E. One sweep factors E, and carries along
the columns F that tie it to those two, which leaves their small system, less FᵀE⁻¹F. That is
solved, and substitution gives the rest. No block off the diagonal is ever inverted.

The sweep works in a front: the upper triangle of the equations in (xₖ, xₖ₊₁, x₀), and their right
side. Each step adds a sample's blocks, eliminates xₖ, and moves xₖ₊₁ up.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sigstream_hardware.jit.kernels import inlined, inner
from sigstream_pipelines.block import Floats
from sigstream_pipelines.errors import BadInput
from sigstream_pipelines.smoothing.reciprocal import ReciprocalModel, rows_for
from sigstream_pipelines.smoothing.result import Smoothed

NOT_DEFINITE = (
    "M + HᵀR⁻¹H is not positive definite: Mplus is too large for M0, or too few samples are present"
)
ROUNDING_A_STEP = 1e-15  # A pivot must stand clear of what rounding may have left of a zero.
NEGLIGIBLE = 1e-100  # The tie to x₀ dies away along the ring, and subnormal numbers are slow.


class _Ring(NamedTuple):
    """A model's stacks, each of one matrix or of one for each sample."""

    M0: Floats
    Mplus: Floats
    H: Floats
    R: Floats


class _Work(NamedTuple):
    """sensor: room for a sample's [R | H | y]. added: what it added to the front's diagonal."""

    front: Floats
    sensor: Floats
    added: Floats


def smooth_cyclic(model: ReciprocalModel, y: ArrayLike) -> Smoothed:
    """Estimate every state, in linear time. NaN is a missing value.

    Raises `BadInput` if the matrix is not positive definite, as there is then no best estimate.
    """
    rows, m, q = rows_for(model, y), model.states, model.measurements
    factors, x = np.empty((len(rows), m, 3 * m + 1)), np.zeros((len(rows), m))
    work = _Work(np.zeros((3 * m, 3 * m + 1)), np.empty((q, q + m + 1)), np.empty(m))
    if not _sweep(_Ring(model.M0, model.Mplus, model.H, model.R), rows, work, factors):
        raise BadInput(NOT_DEFINITE)
    _substitute(factors, x)
    return Smoothed(x, "cyclic")


@inner
def _sweep(ring: _Ring, y: Floats, work: _Work, factors: Floats) -> bool:
    """Eliminate x₁ … x_N and then x₀. Returns whether every pivot was positive."""
    (n, m), Mplus, front = factors.shape[:2], ring.Mplus, work.front
    _add_link(Mplus, 0, front, 2 * m, 0 if n > 1 else 2 * m)
    for step in range(1, n + 1):
        k = step if step < n else 0
        if k:
            _add_link(Mplus, k, front, 0, m if k < n - 1 else 2 * m)
        else:
            _move_up(front, 2 * m)
        _add_sample(ring, y, k, work)
        for i in range(m):
            if not front[i, i] > ROUNDING_A_STEP * step * work.added[i]:
                return False
            _eliminate(front, i, factors, k)
        if step < n - 1:
            _move_up(front, m)
    return True


@inlined
def _add_link(Mplus: Floats, k: int, front: Floats, row: int, column: int) -> None:
    """Tie sample k's state, which starts at `row` in the front, to the next, at `column`."""
    at = min(k, len(Mplus) - 1)
    for i in range(Mplus.shape[1]):
        for j in range(Mplus.shape[1]):
            front[row + i, column + j] -= Mplus[at, i, j]
            front[column + j, row + i] -= Mplus[at, i, j]


@inlined
def _add_sample(ring: _Ring, y: Floats, k: int, work: _Work) -> None:
    """Add M0 + HᵀR⁻¹H and HᵀR⁻¹y, by elimination in [R | H | y]."""
    (M0, _, H, R), (front, sensor, own) = ring, work
    q, m = H.shape[1:]
    k_M0, k_H, k_R = min(k, len(M0) - 1), min(k, len(H) - 1), min(k, len(R) - 1)
    for i in range(m):
        own[i] = M0[k_M0, i, i]
        for j in range(i, m):
            front[i, j] += M0[k_M0, i, j]
    for row in range(q):
        for j in range(q):
            sensor[row, j] = R[k_R, row, j]
        for j in range(m):
            sensor[row, q + j] = H[k_H, row, j]
        sensor[row, q + m] = y[k, row]
    for row in range(q):
        if np.isnan(y[k, row]):
            continue
        weight = 1 / sensor[row, row]
        for later in range(row + 1, q):
            for j in range(later, q + m + 1):
                sensor[later, j] -= weight * sensor[row, later] * sensor[row, j]
        for i in range(m):
            gain = weight * sensor[row, q + i]
            own[i] += gain * sensor[row, q + i]
            front[i, 3 * m] += gain * sensor[row, q + m]
            for j in range(i, m):
                front[i, j] += gain * sensor[row, q + j]


@inlined
def _eliminate(front: Floats, i: int, factors: Floats, k: int) -> None:
    """Remove unknown i from the later equations, and keep its own, divided by the pivot."""
    size, reciprocal = len(front), 1 / front[i, i]
    factors[k, i, size] = front[i, size] * reciprocal
    for row in range(size - 1, i, -1):
        factor = front[i, row] * reciprocal
        if abs(factor) < NEGLIGIBLE:
            factor = front[i, row] = 0.0
        else:
            for j in range(row, size + 1):
                front[row, j] -= factor * front[i, j]
        factors[k, i, row] = factor


@inlined
def _move_up(front: Floats, start: int) -> None:
    """Put the state at `start` first, in the place of the one just eliminated."""
    m = len(front) // 3
    for i in range(m):
        for j in range(m):
            front[i, j] = front[start + i, start + j]
            front[i, m + j] = front[m + i, m + j] = 0.0
            front[i, 2 * m + j] = front[m + i, 2 * m + j]
            front[m + i, 2 * m + j] = 0.0
        front[i, 3 * m] = front[start + i, 3 * m]
        front[m + i, 3 * m] = 0.0


@inner
def _substitute(factors: Floats, x: Floats) -> None:
    """x₀, and then x_N back to x₁. `x` starts as zeros."""
    n, m = x.shape
    for step in range(n, 0, -1):
        k, following = step if step < n else 0, step + 1 if step + 1 < n else 0
        for i in range(m - 1, -1, -1):
            value = factors[k, i, 3 * m]
            for j in range(m):
                value -= factors[k, i, 2 * m + j] * x[0, j] + factors[k, i, m + j] * x[following, j]
            for j in range(i + 1, m):
                value -= factors[k, i, j] * x[k, j]
            x[k, i] = value
