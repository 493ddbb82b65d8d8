"""Perturbed-circulant matrices, and a bound on the integers that their solutions are made of."""

import math
import operator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Integers: TypeAlias = NDArray[np.object_]  # Python's own, of any size.


class PerturbedCirculant:
    """The integer matrix H − J·Ψ·Jᵀ, of `length` blocks a side.

    H is block circulant. `band` holds its blocks from γ left of the diagonal to γ right of it, as
    (2γ + 1, m, m), or as a flat list if m = 1. J picks the first γ blocks and then the last γ, so
    `psi` has 2γm rows and columns. Entries that land on one place in a short matrix add up.
    """

    def __init__(self, band: ArrayLike, psi: ArrayLike, length: int) -> None:
        blocks = integers("band", band)
        self.band = blocks.reshape(-1, 1, 1) if blocks.ndim == 1 else blocks
        shape = self.band.shape
        if len(shape) != 3 or shape[0] < 3 or shape[0] % 2 == 0 or not shape[1] == shape[2] > 0:
            raise ValueError(f"band should be 3, 5, 7… square blocks, not of the shape {shape}")
        self.reach, self.block = shape[0] // 2, shape[1]
        self.psi = integers("psi", psi)
        side = 2 * self.reach * self.block
        if self.psi.shape != (side, side):
            raise ValueError(f"psi should have the shape {(side, side)}, not {self.psi.shape}")
        if not isinstance(length, int | np.integer) or length < self.reach:
            raise ValueError(
                f"length should be at least {self.reach}, the reach of the band, and a whole number"
            )
        self.length = int(length)

    def bits(self, rhs: Integers) -> int:
        """A number b such that the determinant and each of Cramer's numerators is within ±2ᵇ.

        By Hadamard's inequality, a determinant is at most the product of its columns' norms. A
        numerator has `rhs` in the place of one column, and no norm below is taken as under 1.
        """
        folded = np.zeros((min(self.length, len(self.band)), self.block, self.block), object)
        np.add.at(folded, np.arange(len(self.band)) % self.length, self.band)
        plain = np.array([_norm(folded[:, :, j]) for j in range(self.block)], object)
        _, edge = np.unique(edges(self.reach, self.length), return_inverse=True)
        perturbed = np.tile(plain, (edge.max() + 1, 1))
        np.add.at(perturbed, edge, np.abs(self.psi).sum(axis=0).reshape(-1, self.block))
        logarithms = [math.log2(norm) * (self.length - len(perturbed)) for norm in plain]
        logarithms += map(math.log2, [*perturbed.flat, _norm(rhs)])
        return math.ceil(math.fsum(logarithms)) + 1  # One more for the logarithms' rounding.


def edges(reach: int, length: int) -> NDArray[np.int64]:
    """The blocks that J picks."""
    return np.concatenate((np.arange(reach), np.arange(length - reach, length)))


def integers(name: str, values: Any) -> Integers:
    given = np.array(values, dtype=object)
    try:
        return np.array(list(map(operator.index, given.flat)), object).reshape(given.shape)
    except TypeError:
        raise ValueError(f"{name} should hold only integers, in rows of equal length") from None


def _norm(column: Integers) -> int:
    """An integer above the Euclidean norm."""
    return math.isqrt((column * column).sum()) + 1
