"""FSU RLS: one block step of RLS, from the displacement generators of its matrices.

With e, r the block's outputs of A, B, with s that of C less the first unit vector, and with
∇M = M − λZMZᵀ, the inverse likelihood matrix G and the block gain K have displacement rank 3:

    ∇G = λ⁻ᴸ (eeᵀ/α − rrᵀ/β + λγ ssᵀ)        ∇K = λ⁻ᴸ (−eA/α + rB/β − λγ sC)

The generalized Schur algorithm gives G = LDLᵀ. Free of square roots, it is the FTF's step on the
block's outputs, and a column of L is the outputs of a gain. Each filter then changes by vᵀK, where
v = G⁻¹ε for W and G⁻¹r for B. Neither G nor K is formed: vᵀK is three polynomials that multiply C,
A and B, and each polynomial is a correlation of v with a generator.
"""

from numpy.typing import DTypeLike

from sigstream_hardware.jit.kernels import inner
from sigstream_hardware.jit.vectors import (
    HALF,
    WIDTH,
    aligned,
    load,
    padded,
    picker,
    store,
    total,
    zeros,
)
from sigstream_pipelines.echo.fft.complex import Reals, inverse
from sigstream_pipelines.echo.fft.real import combine, forward_levelled, mirror, separate
from sigstream_pipelines.echo.fsu.products import A, B, C, W, lane
from sigstream_pipelines.echo.fsu.scalars import Scalars

# Rows of the workspace: the outputs and later each v, the errors before each sample, the
# likelihood variable after each, and the gains' outputs.
_SIDES, _ERRORS, _GAMMA, _GAINS = 0, 5, 10, 11
_GENERATORS = HALF  # The first of the three lanes in which the generators are transformed.

# For each lane of theta: its row's v, its source's generator, and the second of two for C and A.
_its_row = picker([at // 3 for at in range(WIDTH)])
_its_generator = picker([_GENERATORS + at % 3 for at in range(WIDTH)])
_or_for_c_and_a = picker([at + WIDTH * (at // 3 < B) for at in range(WIDTH)])


def workspace(block: int, dtype: DTypeLike) -> Reals:
    """Rows end in spare places, which a read from one place before the next row finds."""
    return aligned(_GAINS + block + 1, padded(block) + WIDTH, dtype=dtype)


@inner
def advance(
    outputs: Reals, scalars: Scalars, powers: Reals, theta: Reals, work: Reals, roots: Reals
) -> bool:
    """Fill `theta`, move α, β, γ on, and turn the errors into those of sample-by-sample RLS.

    Returns False if rounding has made G indefinite.
    """
    rows, block = len(outputs), len(theta) // 2
    forgetting, decay = powers[1], powers[block]
    weights = (
        forgetting * scalars.gamma / decay,
        1 / (scalars.alpha * decay),
        -1 / (scalars.beta * decay),
    )
    # A is a step ahead of the others: it takes one ordinary step, then the next L − 1 samples.
    first_step = outputs[A, 0] * scalars.gamma
    outputs[C, 0] = -1 / scalars.gamma
    for n in range(0, block, WIDTH):
        for row in range(A, rows):
            store(work, (_SIDES + row, n), load(outputs, (row, n)))
        store(work, (_GAINS, n - 1), load(outputs, (C, n)))
    if not _factor(work, scalars, rows, block, forgetting):
        return False
    _substitute_back(work, rows, block, powers)
    _correlate(work, outputs, weights, powers, theta, roots)
    theta[0, lane(A, C)] = first_step
    for row in range(W, rows):
        for n in range(block):
            outputs[row, n] = work[_ERRORS + row, n]
    return True


@inner
def _factor(work: Reals, scalars: Scalars, rows: int, block: int, forgetting: float) -> bool:
    """The Schur recursion, which also leaves L⁻¹ of each side: its errors before each sample."""
    for n in range(block):
        for row in range(A, rows):
            work[_ERRORS + row, n] = work[_SIDES + row, n]
        c0, c1, to_a, to_b = scalars.step(work[_SIDES + A, n], work[_SIDES + B, n], forgetting)
        if not scalars.sound:
            return False
        work[_GAMMA, n] = gamma = scalars.gamma
        to_first, to_last = work[_SIDES + W, n] * gamma, work[_SIDES + rows - 1, n] * gamma
        for j in range(n - n % WIDTH, block, WIDTH):
            c = load(work, (_GAINS + n, j - 1))
            a, b = load(work, (_SIDES + A, j)), load(work, (_SIDES + B, j))
            gain = c + c0 * a + c1 * b
            store(work, (_SIDES + A, j), a + to_a * c)
            store(work, (_SIDES + B, j), b + to_b * gain)
            store(work, (_GAINS + n + 1, j), gain)
            store(work, (_SIDES + W, j), load(work, (_SIDES + W, j)) + to_first * gain)
            if rows > W + 1:
                store(work, (_SIDES + W + 1, j), load(work, (_SIDES + W + 1, j)) + to_last * gain)
    return True


@inner
def _substitute_back(work: Reals, rows: int, block: int, powers: Reals) -> None:
    """Solve DLᵀv = errors, which leaves each filter's v in its row of the sides."""
    for row in range(W + 2):
        for j in range(0, block, WIDTH):
            store(work, (_SIDES + row, j), zeros(work))
    for n in range(block - 1, -1, -1):
        c = a = b = first = last = zeros(work)
        for j in range((block - 1) // WIDTH * WIDTH, n - n % WIDTH - 1, -WIDTH):
            gain = load(work, (_GAINS + n + 1, j))
            c = c + gain * load(work, (_SIDES + C, j))
            a = a + gain * load(work, (_SIDES + A, j))
            b = b + gain * load(work, (_SIDES + B, j))
            first = first + gain * load(work, (_SIDES + W, j))
            last = last + gain * load(work, (_SIDES + W + 1, j))
        gamma, fade, newest = work[_GAMMA, n], powers[block - 1 - n], n == block - 1
        work[_SIDES + C, n] = 1.0 if newest else gamma * total(c)
        work[_SIDES + A, n] = (
            0.0 if newest else gamma * (fade * work[_ERRORS + A, n + 1] + total(a))
        )
        work[_SIDES + B, n] = gamma * (fade * work[_ERRORS + B, n] + total(b))
        work[_SIDES + W, n] = gamma * (fade * work[_ERRORS + W, n] + total(first))
        if rows > W + 1:
            work[_SIDES + W + 1, n] = gamma * (fade * work[_ERRORS + W + 1, n] + total(last))


@inner
def _correlate(
    work: Reals,
    generators: Reals,
    weights: tuple[float, float, float],
    powers: Reals,
    theta: Reals,
    roots: Reals,
) -> None:
    """Each polynomial is −weight·λʲ Σ v[n + j]·generator[n], delayed by one for C and A."""
    rows, block = len(generators), len(theta) // 2
    for n in range(block):
        store(theta, (n, 0), zeros(theta))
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
    before = zeros(theta)
    for j in range(block + 1):
        now = load(theta, (j, 0)) * scales * (powers[j] if j < block else 0.0)
        store(theta, (j, 0), _or_for_c_and_a(now, before))
        before = now
