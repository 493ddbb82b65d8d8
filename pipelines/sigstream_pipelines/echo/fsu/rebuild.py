"""The predictors and the gain, computed afresh from the covariance's first column ρ.

Rounding errors in A, B and C grow by 1/λ a sample, while ρ is a decaying sum that can't go wrong.
From A = B = [1], α = β = ρ₀ and γ = 1, each order m takes B one step back in time, then up:

    p = B·x       a = p/γ       β = (β − pa)/λ       B −= p[C̃ 0]
    C̃ = [C̃ 0] − B·a/(λβ)       1/γ += a²/(λβ)       Δ = B·ρ[1 … m+1]
    A, B = [A 0] − (Δ/β)[0 B], [0 B] − (Δ/α)[A 0]    α, β = α − Δ²/β, β − Δ²/α

This is linear in the filters, so L orders are taken at a time, as `ftf` takes L samples. The steps
act on the filters' correlations with x and with ρ, which yield each p and Δ, and on a matrix of
polynomials, which is then applied by FFT.
"""

from sigstream_hardware.jit.kernels import inlined, inner
from sigstream_hardware.jit.vectors import HALF, WIDTH, load, store, zeros
from sigstream_pipelines.echo.fft.complex import Reals, forward
from sigstream_pipelines.echo.fft.real import forward_real
from sigstream_pipelines.echo.fsu import products
from sigstream_pipelines.echo.fsu.products import A, B, C, W, lane
from sigstream_pipelines.echo.fsu.scalars import Scalars
from sigstream_pipelines.echo.fsu.scratch import Scratch

_X, _RHO = range(2)


@inner
def take_data(
    room: Scratch, rho: Reals, recent: Reals, skip: int, order: int, roots: Reals
) -> None:
    """Transform x and ρ[1:] as if each were the input, with its first entry the newest.

    The arrays are laid out as in `products`. ρ has not yet seen the newest `skip` blocks.
    """
    spectra, block = room.data, len(recent)
    spectra[:] = 0.0
    for part in range(-(-order // block)):
        for n in range(min(block, order - part * block)):
            ahead, row = (part, n + 1) if n + 1 < block else (part + 1, 0)
            values = recent[block - 1 - n, skip + part], rho[ahead // WIDTH, row, ahead % WIDTH]
            # Each partition sees its own block, and before it the next one's.
            for seer in range(max(0, part - 1), part + 1):
                group, at, time = seer // WIDTH, seer % WIDTH, (2 + seer - part) * block - 1 - n
                for kind in (_X, _RHO):
                    spectra[kind, group, time, at] = values[kind] if at < HALF else -values[kind]
    for kind in (_X, _RHO):
        for group in range(len(rho)):
            forward(spectra[kind, group], roots)


@inner
def rebuild(
    room: Scratch,
    filters: Reals,
    scalars: Scalars,
    outputs: Reals,
    order: int,
    forgetting: float,
    mask: Reals,
    roots: Reals,
) -> bool:
    """Set C, A, B and the scalars, which start as ρ₀ with its loading, after `take_data`.

    Returns False if the covariance is not positive. Overwrites those filters' `outputs`.
    """
    filters, outputs, block = filters[:W], outputs[:W], filters.shape[2]
    work, theta = room.orders, room.theta
    filters[:] = 0.0
    filters[A, 0, 0, 0] = filters[B, 0, 0, 0] = 1.0
    for done in range(0, order, block):
        work[:] = 0.0
        products.transform_filters(filters, room.spectra, roots)
        for kind in (_X, _RHO):
            products.filter_block(room.spectra, room.data[kind], theta, outputs, roots)
            for k in range(block):
                for row in range(W):
                    work[row, 2 * (k + (row == A)) + kind] = outputs[row, block - 1 - k]
        count = min(block, order - done)
        if not _raise_orders(work, scalars, count, block, forgetting):
            return False
        _gather(work, theta, done + count == order)
        forward_real(theta, block + 1, roots)
        products.update_filters(filters, room.spectra, theta, order, mask, roots)
    return True


@inlined
def _polynomials(block: int) -> int:
    """Where they start in a row, clear of what the lanes spill after the correlations."""
    return (block // HALF + 2) * WIDTH


@inner
def _raise_orders(work: Reals, scalars: Scalars, count: int, block: int, forgetting: float) -> bool:
    """Each row holds a filter's two correlations, interleaved, and then its three polynomials.

    A is held a tap early, which lines it up with B before that is delayed. B is delayed by reading
    its correlations from ever later places, and its polynomials from ever earlier ones.
    """
    alpha, beta, inverse_gamma = scalars.alpha, scalars.beta, 1 / scalars.gamma
    first = _polynomials(block)
    work[C, first + 3 + C] = work[A, first + A] = work[B, first + 3 * count + 3 + B] = 1.0
    for m in range(count):
        p = work[B, 2 * m + _X]
        a = p * inverse_gamma
        beta = (beta - p * a) / forgetting
        if not (alpha > 0 and beta > 0):
            return False
        to_c = a / (forgetting * beta)
        inverse_gamma += a * to_c
        delta = work[B, 2 * m + _RHO] - p * work[C, _RHO]
        to_a, to_b = delta / beta, delta / alpha
        alpha, beta = alpha - delta * to_a, beta - delta * to_b
        for start, stop, shift in (
            (0, 2 * (count - m), 2 * m),
            (first, first + 3 * m + 6, 3 * (count - m)),
        ):
            for j in range(start, stop, WIDTH):
                gain, forward = load(work, (C, j)), load(work, (A, j))
                backward = load(work, (B, j + shift)) - p * gain
                store(work, (C, j), gain - to_c * backward)
                store(work, (A, j), forward - to_a * backward)
                store(work, (B, j + shift), backward - to_b * forward)
    scalars.alpha, scalars.beta, scalars.gamma = alpha, beta, 1 / inverse_gamma
    return alpha > 0 and beta > 0


@inner
def _gather(work: Reals, theta: Reals, last: bool) -> None:
    """The polynomials as `update_filters` takes them. The last ones put the zero in front of C."""
    block = len(theta) // 2
    for j in range(block + 1):
        store(theta, (j, 0), zeros(theta))
        for row in range(W):
            early = row == A or (row == C and last)
            for source in range(3):
                place = _polynomials(block) + 3 * (j + 1 - early) + source
                theta[j, lane(row, source)] = work[row, place]
    theta[0, lane(A, A)] -= 1.0
    theta[0, lane(B, B)] -= 1.0
