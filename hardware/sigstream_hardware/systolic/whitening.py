"""The three arrays that turn equations M, with noise of covariance L·Lᵀ, into L⁻¹·M.

Wave r carries row r through all three. Each array's output is skewed as the next one's input, and
a cell in row i of any of them loads its register from wave i and uses it on the later waves.

    Cholesky   an upper triangle. Rows of the covariance come down; rows of L leave to the right.
    inverse    a lower triangle. It eliminates on I with those rows; rows of L⁻¹ leave below.
    product    a rectangle that holds M. Rows of L⁻¹ go across; their sums with M come down.
"""

from sigstream_hardware.jit.kernels import inlined
from sigstream_hardware.systolic.arithmetic import Floats, Ints, over, plus_product, root
from sigstream_hardware.systolic.signals import DOWN, HELD, RIGHT1, SIDE


@inlined
def cholesky_boundary_cell(unit: Ints, lag: int, own: Floats, a: float, out: Floats) -> None:
    """`lag` is the wave's row less the cell's."""
    if lag == 0:
        own[HELD] = out[RIGHT1] = root(unit, a)
    elif lag > 0:
        out[RIGHT1] = over(unit, a, own[HELD])


@inlined
def eliminating_cell(
    unit: Ints, lag: int, own: Floats, b: float, factor: float, out: Floats
) -> None:
    """An internal cell of the Cholesky array, and any cell of the inverse."""
    out[RIGHT1] = factor
    if lag == 0:
        b = own[HELD] = over(unit, b, factor)
    elif lag > 0:
        b = plus_product(unit, b, -factor, own[HELD])
    out[DOWN] = b


@inlined
def product_cell(
    unit: Ints, lag: int, own: Floats, above: Floats, factor: float, out: Floats
) -> None:
    """L⁻¹ is lower triangular, so row i of M is not needed before wave i brings it."""
    if lag == 0:
        own[HELD] = above[SIDE]
    out[RIGHT1], out[SIDE] = factor, above[SIDE]
    out[DOWN] = above[DOWN] if lag < 0 else plus_product(unit, above[DOWN], factor, own[HELD])
