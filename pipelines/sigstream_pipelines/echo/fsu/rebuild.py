"""The predictors and the gain, computed afresh from the covariance's first column ρ.

Rounding errors in A, B and C grow by 1/λ a sample, while ρ is a decaying sum that can't go wrong.
From A = B = [1], α = β = ρ₀ and γ = 1, each order m takes B one step back in time, then up:

    p = B·x       a = p/γ       β = (β − pa)/λ       B −= p[C̃ 0]
    C̃ = [C̃ 0] − B·a/(λβ)       1/γ += a²/(λβ)       Δ = B·ρ[1 … m+1]
    A, B = [A 0] − (Δ/β)[0 B], [0 B] − (Δ/α)[A 0]    α, β = α − Δ²/β, β − Δ²/α
"""

import numpy as np
from numpy.typing import DTypeLike

from sigstream_hardware.jit.kernels import inner
from sigstream_hardware.jit.vectors import (
    HALF,
    WIDTH,
    aligned,
    load_part,
    part_of,
    store_part,
    total,
)
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.fsu.products import A, B, C
from sigstream_pipelines.echo.fsu.scalars import Scalars

_X, _RHO, _ZEROS = 3, 4, 5  # Rows of the workspace, after those of C, A and B.


def workspace(length: int, dtype: DTypeLike) -> Floats:
    """The odd width keeps the rows from competing for the same cache sets."""
    return aligned(6, length + 5 * WIDTH + HALF, dtype=dtype)


@inner
def rebuild(
    rho: Floats,
    recent: Floats,
    skip: int,
    loading: float,
    forgetting: float,
    order: int,
    filters: Floats,
    scalars: Scalars,
    work: Floats,
) -> bool:
    """Set C, A, B and α, β, γ, unless the covariance with `loading` added is not positive.

    The arrays are laid out as in `products`. ρ has not yet seen the newest `skip` blocks.
    """
    block = len(recent)
    work[:] = 0.0
    for j in range(1, order + 1):
        part, n = divmod(j, block)
        work[_X, j - 1] = recent[block - 1 - n, skip + part]
        work[_RHO, j - 1] = rho[part // WIDTH, n, part % WIDTH]
    energy, newest = rho[0, 0, 0] + loading, np.float64(recent[block - 1, skip])
    if not _raise_orders(work, order, energy, newest, forgetting, scalars):
        return False
    for j in range(order + 1):
        part, n = divmod(j, block)
        group, at = divmod(part, WIDTH)
        filters[C, group, n, at] = work[C, j - 1] if j else 0.0
        filters[A, group, n, at] = work[A, j - 1] if j else 1.0
        filters[B, group, n, at] = work[B, j]
    return True


@inner
def _raise_orders(
    work: Floats, order: int, energy: float, newest: float, forgetting: float, scalars: Scalars
) -> bool:
    """One pass over the rows for each order, which also gathers the next order's dot products.

    A and x are stored without their first entries. B is delayed by starting a place earlier.
    """
    alpha = beta = energy
    inverse_gamma, p, b_rho, c_rho = 1.0, newest, np.float64(work[_RHO, 0]), 0.0
    work[B, order] = 1.0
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
        # By parts, so that the three sums stay in the registers.
        sum_x = sum_b = sum_c = load_part(work, (_ZEROS, 0))
        for j in range(0, m + 1, WIDTH):
            for part in range(0, HALF, part_of(work)):
                at = j + part
                gain, forward = load_part(work, (C, at)), load_part(work, (A, at))
                backward = load_part(work, (B, start + at)) - p * gain
                gain = gain - to_c * backward
                store_part(work, (C, at), gain)
                store_part(work, (A, at), forward - to_a * backward)
                backward = backward - to_b * forward
                store_part(work, (B, start + at), backward)
                sum_x = sum_x + backward * load_part(work, (_X, at))
                sum_b = sum_b + backward * load_part(work, (_RHO, at + 1))
                sum_c = sum_c + gain * load_part(work, (_RHO, at))
        work[B, start - 1] = -to_b
        p = total(sum_x) - to_b * newest
        b_rho, c_rho = total(sum_b) - to_b * work[_RHO, 0], total(sum_c)
    scalars.alpha, scalars.beta, scalars.gamma = alpha, beta, 1 / inverse_gamma
    return alpha > 0 and beta > 0
