"""The three arrays that turn equations M, with noise of covariance L·Lᵀ, into L⁻¹·M.

Wave r carries row r through all three. Each array's output is skewed as the next one's input, and
a cell in row i of any of them loads its register from wave i and uses it on the later waves.

    Cholesky   an upper triangle. Rows of the covariance come down; rows of L leave to the right.
    inverse    a lower triangle. It eliminates on I with those rows; rows of L⁻¹ leave below.
    product    a rectangle that holds M. Rows of L⁻¹ go across; their sums with M come down.
"""

from sigstream_hardware.jit.kernels import inlined
from sigstream_hardware.systolic.arithmetic import Arithmetic, over, plus_product, root
from sigstream_hardware.systolic.signals import Latch, Registers


@inlined
def cholesky_boundary_cell(
    unit: Arithmetic, lag: int, own: Registers, a: float, out: Latch
) -> None:
    """`lag` is the wave's row less the cell's."""
    if lag == 0:
        own.held = out.right1 = root(unit, a)
    elif lag > 0:
        out.right1 = over(unit, a, own.held)


@inlined
def eliminating_cell(
    unit: Arithmetic, lag: int, own: Registers, b: float, factor: float, out: Latch
) -> None:
    """An internal cell of the Cholesky array, and any cell of the inverse."""
    out.right1 = factor
    if lag == 0:
        b = own.held = over(unit, b, factor)
    elif lag > 0:
        b = plus_product(unit, b, -factor, own.held)
    out.down = b


@inlined
def product_cell(
    unit: Arithmetic, lag: int, own: Registers, above: Latch, factor: float, out: Latch
) -> None:
    """L⁻¹ is lower triangular, so row i of M is not needed before wave i brings it."""
    if lag == 0:
        own.held = above.side
    out.right1, out.side = factor, above.side
    out.down = above.down if lag < 0 else plus_product(unit, above.down, factor, own.held)
