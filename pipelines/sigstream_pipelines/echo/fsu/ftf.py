"""FSU FTF: L steps of the fast transversal filter, gathered into one polynomial matrix.

With e, r, ε the outputs of A, B and d + W at one sample, a step is

    c₀ = −e/(λα)    c₁ = r/(λβ)      C′ = C + c₀A + c₁B
    A += eγ·C       α = λα + e²γ     1/γ ← 1/γ − c₀e − c₁r
    B += rγ·C′      β = λβ + r²γ     W += εγ·C′     C = C′ delayed by one

It is linear in the filters, so it can act on their outputs over the block instead (the Schur
recursion, which yields the next e, r and ε) and on a matrix of polynomials that starts as I.
"""

from numpy.typing import DTypeLike

from sigstream_hardware.jit.kernels import inner
from sigstream_hardware.jit.vectors import WIDTH, aligned, load, padded, store, zeros
from sigstream_pipelines.echo.fft.complex import Reals
from sigstream_pipelines.echo.fsu.products import A, B, C, W, lane
from sigstream_pipelines.echo.fsu.scalars import Scalars


def workspace(rows: int, block: int, dtype: DTypeLike) -> Reals:
    """Each row holds its filter's outputs, then its three polynomials, interleaved."""
    return aligned(rows, 8 * padded(block) + 3 * WIDTH, dtype=dtype)


@inner
def advance(outputs: Reals, scalars: Scalars, powers: Reals, theta: Reals, work: Reals) -> bool:
    """Fill `theta`, move α, β, γ on, and turn the errors into those of sample-by-sample RLS.

    Returns False if rounding has made the covariance indefinite.
    """
    rows, block = len(outputs), len(theta) // 2
    # C is delayed by reading it from an ever earlier place: `lead` and `3 * lead` past the others.
    width = outputs.shape[1]
    polynomials = 2 * width + WIDTH
    for row in range(rows):
        for j in range(0, work.shape[1], WIDTH):
            store(work, (row, j), zeros(work))
        for n in range(block):
            work[row, n + (block if row == C else 0)] = outputs[row, n]
    work[C, polynomials + 3 * block + C] = work[A, polynomials + A] = work[B, polynomials + B] = 1.0

    for n in range(block):
        c0, c1, to_a, to_b = scalars.step(work[A, n], work[B, n], powers[1])
        if not scalars.sound:
            return False
        gamma, lead = scalars.gamma, block - n
        for row in range(W, rows):
            outputs[row, n] = work[row, n]
        to_first, to_last = outputs[W, n] * gamma, outputs[rows - 1, n] * gamma
        for start, stop, ahead in (
            (n - n % WIDTH, block, lead),
            (polynomials, polynomials + 3 * n + 3, 3 * lead),
        ):
            for j in range(start, stop, WIDTH):
                c, a, b = load(work, (C, j + ahead)), load(work, (A, j)), load(work, (B, j))
                gain = c + c0 * a + c1 * b
                store(work, (C, j + ahead), gain)
                store(work, (A, j), a + to_a * c)
                store(work, (B, j), b + to_b * gain)
                store(work, (W, j), load(work, (W, j)) + to_first * gain)
                if rows > W + 1:
                    store(work, (W + 1, j), load(work, (W + 1, j)) + to_last * gain)

    work[A, polynomials + A] -= 1.0
    work[B, polynomials + B] -= 1.0
    for j in range(block + 1):
        store(theta, (j, 0), zeros(work))
        for row in range(rows):
            for source in range(3):
                theta[j, lane(row, source)] = work[row, polynomials + 3 * j + source]
    return True
