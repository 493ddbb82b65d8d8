"""FSU RLS: one block step of RLS, from the displacement generators of its matrices.

With e, r the block's outputs of A, B, with s that of C less the first unit vector, and with
∇M = M − λZMZᵀ, the inverse likelihood matrix G and the block gain K have displacement rank 3:

    ∇G = λ⁻ᴸ (eeᵀ/α − rrᵀ/β + λγ ssᵀ)        ∇K = λ⁻ᴸ (−eA/α + rB/β − λγ sC)

The generalized Schur algorithm gives G = FFᵀ. Each filter then changes by vᵀK, where v = G⁻¹ε for
W and G⁻¹r for B. Neither G nor K is formed: vᵀK is three polynomials that multiply C, A and B, and
each polynomial is a correlation of v with a generator.
"""

from math import sqrt

from sigstream_hardware.jit.kernels import inner
from sigstream_hardware.jit.vectors import (
    HALF,
    WIDTH,
    aligned,
    load,
    padded,
    picker,
    spread,
    store,
    total,
)
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.fft.complex import inverse
from sigstream_pipelines.echo.fft.real import combine, forward_levelled, mirror, separate
from sigstream_pipelines.echo.fsu.products import A, B, C, W, lane
from sigstream_pipelines.echo.fsu.scalars import Scalars

# Rows of the workspace: right-hand sides, their solutions, two generators, and the columns of F.
_SIDES, _SOLVED, _PLUS, _MINUS, _FACTOR = 0, 5, 10, 11, 12
_GENERATORS = HALF  # The first of the three lanes in which the generators are transformed.

# For each lane of theta: its row's v, its source's generator, and the second of two for C and A.
_its_row = picker([at // 3 for at in range(WIDTH)])
_its_generator = picker([_GENERATORS + at % 3 for at in range(WIDTH)])
_or_for_c_and_a = picker([at + WIDTH * (at // 3 < B) for at in range(WIDTH)])


def workspace(block: int) -> Floats:
    """Rows end in spare zeros, which a read from one place before the next row finds."""
    return aligned(_FACTOR + block + 1, padded(block) + HALF)


@inner
def advance(
    outputs: Floats, scalars: Scalars, powers: Floats, theta: Floats, work: Floats, roots: Floats
) -> bool:
    """Fill `theta`, move α, β, γ on, and turn the errors into those of sample-by-sample RLS.

    Returns False if rounding has made G indefinite.
    """
    rows, block = len(outputs), len(theta) // 2
    forgetting, decay = powers[1], powers[block]
    alpha, beta, gamma = scalars.alpha, scalars.beta, scalars.gamma
    # A is a step ahead of the others: it takes one ordinary step, then the next L − 1 samples.
    first_step = outputs[A, 0] * gamma
    stepped_alpha = forgetting * alpha + outputs[A, 0] * first_step
    outputs[C, 0] -= 1.0
    weights = (forgetting * gamma / decay, 1 / (alpha * decay), -1 / (beta * decay))
    for n in range(outputs.shape[1]):
        work[_FACTOR, n] = 0.0
        work[_PLUS, n] = outputs[A, n] * sqrt(weights[A])
        work[_MINUS, n] = outputs[B, n] * sqrt(-weights[B])
        for row in range(B, rows):
            work[_SIDES + row, n] = outputs[row, n]
        ahead = outputs[A, n + 1] + first_step * outputs[C, n + 1] if n + 1 < block else 0.0
        work[_SIDES + A, n] = ahead
    for n in range(block):
        work[_FACTOR, n] = outputs[C, n] * sqrt(weights[C])
    if not _factor_and_substitute(work, rows, block, sqrt(forgetting)):
        return False

    last = work[_FACTOR + block, block - 1]
    work[_SOLVED + A, block - 1] = 0.0
    alpha, beta = decay * stepped_alpha, decay * beta
    for n in range(block):
        alpha += work[_SOLVED + A, n] ** 2
        beta += work[_SOLVED + B, n] ** 2
        work[_SOLVED + C, n] = last if n == block - 1 else 0.0
        for row in range(W, rows):
            outputs[row, n] = work[_SOLVED + row, n] * work[_FACTOR + n + 1, n]
    _substitute_back(work, rows, block)
    _correlate(work, outputs, weights, powers, theta, roots)
    theta[0, lane(A, C)] = first_step
    scalars.alpha, scalars.beta, scalars.gamma = alpha / forgetting, beta, 1 / last**2
    return bool(last > 0.999)


@inner
def _factor_and_substitute(work: Floats, rows: int, block: int, shrink: float) -> bool:
    """The generalized Schur algorithm, solving F·solved = sides as F's columns appear.

    A plane rotation and a hyperbolic one clear the top of two generators. What remains of the
    third is a column of F, and shifted down and shrunk by √λ it is the next step's generator.
    """
    for n in range(block):
        behind, scale = (1, shrink) if n else (0, 1.0)
        top, plus, minus = work[_FACTOR + n, n - behind] * scale, work[_PLUS, n], work[_MINUS, n]
        squares = top * top + plus * plus
        if not squares > minus * minus:
            return False
        length, pivot = sqrt(squares), sqrt(squares - minus * minus)
        cos, sin = top / length, plus / length
        tanh, sech, cosh = minus / length, pivot / length, length / pivot
        for row in range(A, rows):
            work[_SOLVED + row, n] = work[_SIDES + row, n] / pivot
        a, b = work[_SOLVED + A, n], work[_SOLVED + B, n]
        first, last = work[_SOLVED + W, n], work[_SOLVED + rows - 1, n]
        for j in range(n - n % WIDTH, block, WIDTH):
            u = load(work, (_FACTOR + n, j - behind))
            v, w = load(work, (_PLUS, j)), load(work, (_MINUS, j))
            column = cosh * ((cos * scale) * u + sin * v - tanh * w)
            store(work, (_FACTOR + n + 1, j), column)
            store(work, (_PLUS, j), cos * v - (sin * scale) * u)
            store(work, (_MINUS, j), sech * w - tanh * column)
            store(work, (_SIDES + A, j), load(work, (_SIDES + A, j)) - a * column)
            store(work, (_SIDES + B, j), load(work, (_SIDES + B, j)) - b * column)
            store(work, (_SIDES + W, j), load(work, (_SIDES + W, j)) - first * column)
            if rows > W + 1:
                store(work, (_SIDES + W + 1, j), load(work, (_SIDES + W + 1, j)) - last * column)
    return True


@inner
def _substitute_back(work: Floats, rows: int, block: int) -> None:
    """Solve Fᵀ·sides = solved, which leaves each filter's v in its row of the sides."""
    for row in range(rows):
        for j in range(0, block, WIDTH):
            store(work, (_SIDES + row, j), spread(0.0))
    for n in range(block - 1, -1, -1):
        c = a = b = first = last = spread(0.0)
        for j in range((block - 1) // WIDTH * WIDTH, n - n % WIDTH - 1, -WIDTH):
            column = load(work, (_FACTOR + n + 1, j))
            c = c + column * load(work, (_SIDES + C, j))
            a = a + column * load(work, (_SIDES + A, j))
            b = b + column * load(work, (_SIDES + B, j))
            first = first + column * load(work, (_SIDES + W, j))
            if rows > W + 1:
                last = last + column * load(work, (_SIDES + W + 1, j))
        sums = (total(c), total(a), total(b), total(first), total(last))
        scale = 1 / work[_FACTOR + n + 1, n]
        for row in range(rows):
            work[_SIDES + row, n] = (work[_SOLVED + row, n] - sums[row]) * scale


@inner
def _correlate(
    work: Floats,
    generators: Floats,
    weights: tuple[float, float, float],
    powers: Floats,
    theta: Floats,
    roots: Floats,
) -> None:
    """Each polynomial is −weight·λʲ Σ v[n + j]·generator[n], delayed by one for C and A."""
    rows, block = len(generators), len(theta) // 2
    for n in range(block):
        store(theta, (n, 0), spread(0.0))
        for row in range(rows):
            theta[n, row] = work[_SIDES + row, n]
        for g in range(3):
            theta[n, _GENERATORS + g] = generators[g, n] * weights[g]
    peaks = forward_levelled(theta, block, roots)
    for k in range(2 * block):
        if k <= mirror(k):
            real, imaginary = separate(theta, k)
            a, b = _its_row(real, real), _its_row(imaginary, imaginary)
            c, d = _its_generator(real, real), _its_generator(imaginary, imaginary)
            combine(theta, k, a * c + b * d, b * c - a * d)
    inverse(theta, roots)
    scales = _its_row(peaks, peaks) * _its_generator(peaks, peaks) * (-0.5 / block)
    before = spread(0.0)
    for j in range(block + 1):
        now = load(theta, (j, 0)) * scales * (powers[j] if j < block else 0.0)
        store(theta, (j, 0), _or_for_c_and_a(now, before))
        before = now
