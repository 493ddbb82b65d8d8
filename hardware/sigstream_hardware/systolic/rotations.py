"""The cells of a QR array: Table 2 and equation [1] of Chen and Yao.

A boundary cell holds d, takes x and σ from above, and sends a rotation to the right. An internal
cell holds k, applies the rotation to the b that comes from above, and sends the result down.

    cell                  boundary                             internal
    givens                d' = √(d² + x²), σ' = σd/d'          b' = cb − sk, k' = sb + ck
    fast-givens           d' = d + σx², σ' = σd/d'             b' = b − xk, k' = ck + sb
    modified-fast-givens  d' = d + x²/δ, δ' = δ + x²/d         b' = b − (x/d)k, k' = k + bx/δ
    gram-schmidt-1        d' = e, σ' = σ + x²/d'               as 2, and e' = e − k'²/d'
    gram-schmidt-2        d' = d + x²/(1 − σ), σ' = σ + x²/d'  k' = k + bx/(1 − σ), b' = b − k'x/d'

δ = 1/σ travels in the place of σ, and e is what is left of a column's sum of squares. The paper
leaves out the empty cell, d = 0, which takes in the whole row: here it sets the row's weight to 0.
"""

import math

from sigstream_hardware.jit.kernels import inlined
from sigstream_hardware.systolic.arithmetic import (
    Arithmetic,
    Floats,
    add,
    over,
    plus_product,
    root,
    times,
)
from sigstream_hardware.systolic.signals import (
    FAST_GIVENS,
    GIVENS,
    GRAM_SCHMIDT_1,
    MODIFIED_FAST_GIVENS,
    Latch,
)


@inlined
def boundary_cell(
    unit: Arithmetic, cell: int, d: float, x: float, sigma: float, energy: float, out: Latch
) -> float:
    """Latch the rotation and the next σ, and return the new d."""
    if cell == GIVENS:
        new = root(unit, plus_product(unit, times(unit, d, d), x, x))
        first, second = (over(unit, d, new), over(unit, x, new)) if new > 0 else (1.0, 0.0)
        sigma = times(unit, sigma, first)
    elif cell == FAST_GIVENS:
        weighted = times(unit, sigma, x)
        new = plus_product(unit, d, weighted, x)
        first, second = (over(unit, d, new), over(unit, weighted, new)) if new > 0 else (1.0, 0.0)
        sigma, out.right3 = times(unit, sigma, first), x
    elif cell == MODIFIED_FAST_GIVENS:
        first, second = over(unit, x, d) if d > 0 else 0.0, over(unit, x, sigma)
        new = plus_product(unit, d, second, x)
        sigma = math.inf if d == 0 < new else plus_product(unit, sigma, first, x)
    else:
        weight = add(unit, 1.0, -sigma)
        second = over(unit, x, weight) if weight > 0 else 0.0
        new = energy if cell == GRAM_SCHMIDT_1 else plus_product(unit, d, second, x)
        if d == 0 and second == 0:
            new = 0.0
        first = over(unit, x, new) if new > 0 else 0.0
        sigma, out.right3 = 1.0 if d == 0 < new else plus_product(unit, sigma, first, x), new
    out.right1, out.right2, out.side = first, second, sigma
    return new


@inlined
def internal_cell(
    unit: Arithmetic, cell: int, k: float, b: float, energy: float, out: Latch
) -> float:
    """Apply the rotation that `out` is passing on to the right, latch b', and return the new k."""
    first, second, third = out.right1, out.right2, out.right3
    if cell in (GIVENS, FAST_GIVENS):
        if cell == GIVENS:
            out.down = plus_product(unit, times(unit, first, b), -second, k)
        else:
            out.down = plus_product(unit, b, -third, k)
        return plus_product(unit, times(unit, first, k), second, b)
    new = plus_product(unit, k, b, second)
    out.down = plus_product(unit, b, -first, k if cell == MODIFIED_FAST_GIVENS else new)
    if cell == GRAM_SCHMIDT_1:
        taken = over(unit, times(unit, new, new), third) if third > 0 else 0.0
        out.energy = add(unit, energy, -taken)
    return new


@inlined
def solving_cell(
    unit: Arithmetic, cell: int, d: float, x: float, variance: float, out: Latch
) -> None:
    """A boundary cell that eliminates without learning, so that a row of I yields one unknown.

    What travels as σ then adds up to that unknown's variance.
    """
    ratio = over(unit, x, d) if x != 0 else 0.0
    out.right1 = x if cell == FAST_GIVENS else ratio
    out.side = plus_product(unit, variance, ratio, ratio if cell == GIVENS else x)


@inlined
def residual_cell(unit: Arithmetic, cell: int, b: float, sigma: float) -> float:
    """The row's residual in the fit that includes it (McWhirter)."""
    if cell in (GIVENS, FAST_GIVENS):
        return times(unit, sigma, b)
    return over(unit, b, sigma) if cell == MODIFIED_FAST_GIVENS else b


def fresh_sigma(cell: int) -> float:
    """The σ with which a row of weight 1 comes in."""
    return 0.0 if cell >= GRAM_SCHMIDT_1 else 1.0


def innovation_variance(cell: int, sigma: Floats) -> Floats:
    """Of rows that came in with variance 1 and left with these σ."""
    if cell == MODIFIED_FAST_GIVENS:
        return sigma
    return 1 / (sigma * sigma if cell == GIVENS else sigma if cell == FAST_GIVENS else 1 - sigma)
