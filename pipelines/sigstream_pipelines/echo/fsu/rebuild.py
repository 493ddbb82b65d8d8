"""The predictors and the gain, computed afresh from the covariance's first column ρ.

Rounding errors in A, B and C grow by 1/λ a sample, while ρ is a decaying sum that can't go wrong.
From A = B = [1], α = β = ρ₀ and γ = 1, each order m takes B one step back in time, then up:

    p = B·x       a = p/γ       β = (β − pa)/λ       B −= p[C̃ 0]
    C̃ = [C̃ 0] − B·a/(λβ)       1/γ += a²/(λβ)       Δ = B·ρ[1 … m+1]
    A, B = [A 0] − (Δ/β)[0 B], [0 B] − (Δ/α)[A 0]    α, β = α − Δ²/β, β − Δ²/α
"""

import numpy as np

from sigstream_hardware.jit import kernel
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.lanes import WIDTH, aligned, load, padded, spread, store, total

_C, _A, _B, _X, _RHO = range(5)


def rebuild(rho: Floats, recent: Floats, forgetting: float) -> tuple[Floats, Floats] | None:
    """The rows C, A, B and the scalars α, β, γ; or None if the covariance is not positive.

    `recent` is the last N + 1 samples, the newest first.
    """
    order = len(rho) - 1
    # The odd length keeps the rows from competing for the same cache sets.
    work = aligned(5, padded(order) + 5 * WIDTH + WIDTH // 2)
    work[_X, :order], work[_RHO, :order] = recent[1:], rho[1:]
    scalars = np.empty(3)
    if not _raise_orders(work, order, rho[0], recent[0], forgetting, scalars):
        return None
    filters = np.zeros((3, order + 1))
    filters[:2, 1:], filters[_A, 0] = work[:2, :order], 1.0
    filters[_B] = work[_B, : order + 1]
    return filters, scalars


@kernel
def _raise_orders(
    work: Floats, order: int, energy: float, newest: float, forgetting: float, scalars: Floats
) -> bool:
    """One pass over the rows for each order, which also gathers the next order's dot products.

    A and x are stored without their first entries. B is delayed by starting a place earlier.
    """
    alpha = beta = energy
    inverse_gamma, p, b_rho, c_rho = 1.0, newest, work[_RHO, 0], 0.0
    work[_B, order] = 1.0
    for m in range(order):
        a = p * inverse_gamma
        beta = (beta - p * a) / forgetting
        if not (alpha > 0 and beta > 0):
            return False
        to_c = a / (forgetting * beta)
        inverse_gamma += a * to_c
        delta = b_rho - p * c_rho
        to_a, to_b = delta / beta, delta / alpha
        alpha, beta = alpha - delta * to_a, beta - delta * to_b
        start = order - m
        sum_x = sum_b = sum_c = spread(0.0)
        for j in range(0, m + 1, WIDTH):
            gain, forward = load(work, (_C, j)), load(work, (_A, j))
            backward = load(work, (_B, start + j)) - p * gain
            gain = gain - to_c * backward
            store(work, (_C, j), gain)
            store(work, (_A, j), forward - to_a * backward)
            backward = backward - to_b * forward
            store(work, (_B, start + j), backward)
            sum_x = sum_x + backward * load(work, (_X, j))
            sum_b = sum_b + backward * load(work, (_RHO, j + 1))
            sum_c = sum_c + gain * load(work, (_RHO, j))
        work[_B, start - 1] = -to_b
        p = total(sum_x) - to_b * newest
        b_rho, c_rho = total(sum_b) - to_b * work[_RHO, 0], total(sum_c)
    scalars[0], scalars[1], scalars[2] = alpha, beta, 1 / inverse_gamma
    return alpha > 0 and beta > 0
