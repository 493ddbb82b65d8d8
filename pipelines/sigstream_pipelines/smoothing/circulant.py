"""Algorithm 2 of Carli and Carli, for a constant model with one state.

The matrix has a on its diagonal and b beside it, around the ring. If a > 2|b| it is α·L·Lᵀ, where L
has 1 on its diagonal and ℓ = b/α below it, with α = (a + √(a² − 4b²))/2. Sherman and Morrison's
formula gives the value that comes round the ring, and then each factor is a plain recursion.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from sigstream_hardware.jit.kernels import kernel
from sigstream_pipelines.block import Floats
from sigstream_pipelines.smoothing.cyclic import smooth_cyclic
from sigstream_pipelines.smoothing.reciprocal import ReciprocalModel, rows_for
from sigstream_pipelines.smoothing.result import MISSING, Smoothed

NOT_SCALAR = "the model has several states, or changes from sample to sample"
NOT_DOMINANT = "M0 + HᵀR⁻¹H is not above 2·|Mplus|, so the matrix has no circulant factors"
MARGIN = 1e-15  # A few roundings: nearer to a = 2|b| than this, ℓ may round to ±1.


def smooth_circulant(model: ReciprocalModel, y: ArrayLike) -> Smoothed:
    """Estimate every state, in a few operations each. What it can't do falls back to `cyclic`."""
    rows = rows_for(model, y)
    if model.states > 1 or model.samples:
        return _by_cyclic(model, rows, NOT_SCALAR)
    gain = np.linalg.solve(model.R[0], model.H[0, :, 0])
    a, b = float(model.M0.item() + gain @ model.H[0, :, 0]), -model.Mplus.item()
    if not a > 2 * abs(b) * (1 + MARGIN):
        return _by_cyclic(model, rows, NOT_DOMINANT)
    alpha = (a + math.sqrt(a - 2 * b) * math.sqrt(a + 2 * b)) / 2
    x = np.empty(len(rows))
    _solve(rows, gain / alpha, b / alpha, x)
    if math.isnan(x[0]):  # A missing value spreads to every estimate.
        return _by_cyclic(model, rows, MISSING)
    return Smoothed(x.reshape(-1, 1), "circulant")


def _by_cyclic(model: ReciprocalModel, rows: Floats, reason: str) -> Smoothed:
    return replace(smooth_cyclic(model, rows), fallback=reason)


@kernel
def _solve(y: Floats, gain: Floats, ell: float, x: Floats) -> None:
    """L·h = y·gain, and then Lᵀ·x = h. Each takes a lap to find its start, and a lap to solve."""
    n, lap = len(x), 1 - (-ell) ** len(x)
    last = 0.0
    for k in range(n):
        x[k] = 0.0
        for j in range(len(gain)):
            x[k] += gain[j] * y[k, j]
        last = x[k] - ell * last
    last /= lap
    for k in range(n):
        last = x[k] = x[k] - ell * last
    first = 0.0
    for k in range(n - 1, -1, -1):
        first = x[k] - ell * first
    first /= lap
    for k in range(n - 1, -1, -1):
        first = x[k] = x[k] - ell * first
