"""Inverses and determinants of stacks of small matrices, modulo many primes at once."""

import numpy as np

from sigstream_hardware.jit.kernels import kernel
from sigstream_hardware.rns.field import Field, Moduli, Residues, multiply, multiply_add


def invert(field: Field, matrices: Residues) -> tuple[Residues, Residues]:
    """The inverses of (count, n, n, lanes) matrices, and the product of all their determinants.

    Where that product is zero, the lane's inverses mean nothing. This is Gauss–Jordan elimination
    with the whole stack in step, so that one division serves all the pivots of a column.
    """
    count, n = matrices.shape[:2]
    table = np.zeros((count, n, 2 * n, len(field)))
    table[:, :, :n] = matrices
    table[:, range(n), range(n, 2 * n)] = 1.0
    determinant, before = np.ones(len(field)), np.empty((count, len(field)))
    for column in range(n):
        product = np.ones(len(field))
        _gather_pivots(table, column, field.moduli, before, product)
        determinant = field.times(product, determinant)
        _clear_column(table, column, field.moduli, before, field.inverse(product))
    return np.ascontiguousarray(table[:, :, n:]), determinant


@kernel
def _gather_pivots(
    table: Residues, column: int, moduli: Moduli, before: Residues, product: Residues
) -> None:
    """Multiply the pivots up, keeping the product before each one. Zero pivots are swapped away."""
    for k in range(len(table)):
        for row in range(column + 1, table.shape[1]):
            for lane in range(len(product)):
                if table[k, column, column, lane] == 0:
                    for j in range(table.shape[2]):  # The change of sign keeps the determinant.
                        upper = table[k, column, j, lane]
                        table[k, column, j, lane] = table[k, row, j, lane]
                        table[k, row, j, lane] = -upper
        for lane in range(len(product)):
            before[k, lane] = product[lane]
            pivot = table[k, column, column, lane]
            product[lane] = multiply(product[lane], pivot, moduli.p[lane], moduli.reciprocal[lane])


@kernel
def _clear_column(
    table: Residues, column: int, moduli: Moduli, before: Residues, inverse: Residues
) -> None:
    """`inverse` is that of the product of all pivots. Each one's own is peeled off it in turn."""
    lanes = len(inverse)
    factor = np.empty(lanes)
    for k in range(len(table) - 1, -1, -1):
        for lane in range(lanes):
            p, reciprocal = moduli.p[lane], moduli.reciprocal[lane]
            factor[lane] = multiply(inverse[lane], before[k, lane], p, reciprocal)
            inverse[lane] = multiply(inverse[lane], table[k, column, column, lane], p, reciprocal)
        for j in range(column + 1, table.shape[2]):
            for lane in range(lanes):
                table[k, column, j, lane] = multiply(
                    table[k, column, j, lane], factor[lane], moduli.p[lane], moduli.reciprocal[lane]
                )
            for row in range(table.shape[1]):
                for lane in range(lanes if row != column else 0):
                    table[k, row, j, lane] = multiply_add(
                        -table[k, row, column, lane], table[k, column, j, lane],
                        table[k, row, j, lane], moduli.p[lane], moduli.reciprocal[lane],
                    )  # fmt: skip
