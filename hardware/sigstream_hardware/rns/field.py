"""Arithmetic modulo many primes at once.

The last axis of an array has a lane for each prime, so that every inner loop is vector code. A
residue is a whole number between −p and p, held in a double. With p below 2⁴⁹, a fused multiply-add
recovers the bits that a product rounds away, and every result here is exact.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sigstream_hardware.jit.kernels import fused_multiply_add, kernel

Residues: TypeAlias = NDArray[np.float64]
Digits: TypeAlias = NDArray[np.float64]

PRIME_BITS = 49
DIGIT_BITS = 16  # A residue times the base, 2⁶⁵, still has an exact remainder.
BASE = 2.0**DIGIT_BITS


class Moduli(NamedTuple):
    """The primes as kernels read them, a lane for each."""

    p: Residues
    reciprocal: NDArray[np.float64]


class Field:
    """The integers modulo each of some primes."""

    def __init__(self, primes: ArrayLike) -> None:
        self.primes = np.array(primes, dtype=np.int64)
        self.moduli = Moduli(self.primes.astype(np.float64), 1 / self.primes)

    def __len__(self) -> int:
        return len(self.primes)

    def residues(self, digits: Digits) -> Residues:
        """A row for each of the integers that `to_digits` took apart."""
        out = np.zeros((len(digits), len(self)))
        _horner(digits, self.moduli, out)
        return out

    def reduced(self, sums: Residues) -> Residues:
        """Sums of a few residues, as residues."""
        excess: Residues = self.moduli.p * np.rint(sums * self.moduli.reciprocal)
        return sums - excess

    def matmul(self, a: Residues, b: Residues) -> Residues:
        """The products of two stacks of matrices, each (count, rows, columns, lanes)."""
        if (len(a), *a.shape[2:]) != (*b.shape[:2], len(self)) or b.shape[3] != len(self):
            raise ValueError(f"stacks {a.shape} and {b.shape} don't multiply in {len(self)} lanes")
        out = np.zeros((*a.shape[:2], *b.shape[2:]))
        _matmul(np.ascontiguousarray(a), np.ascontiguousarray(b), self.moduli, out)
        return out

    def times(self, factors: Residues, values: Residues) -> Residues:
        """`values` times one factor a lane, or times a row of factors for each of its rows."""
        left = factors.reshape(-1, 1, 1, len(self))
        return self.matmul(left, values.reshape(len(left), 1, -1, len(self))).reshape(values.shape)

    def power(self, base: Residues, exponents: NDArray[np.int64] | int) -> Residues:
        out = np.ones(len(self))
        _power(base.copy(), np.full(len(self), exponents, np.int64), self.moduli, out)
        return out

    def inverse(self, values: Residues) -> Residues:
        """By Fermat's little theorem, which takes the same steps in every lane. Zero stays zero."""
        return self.power(values, self.primes - 2)

    def powers(self, base: Residues, count: int) -> Residues:
        """Rows of 1, base, base², and so on."""
        table = np.ones((count, len(self)))
        _powers(base, self.moduli, table)
        return table

    def equal(self, values: Residues, number: int) -> NDArray[np.bool_]:
        same: NDArray[np.bool_] = self.reduced(values - number) == 0
        return same


def to_digits(numbers: list[int]) -> Digits:
    """A row of digits for each integer, highest first. The highest carries the sign."""
    count = max(map(int.bit_length, numbers)) // DIGIT_BITS + 1
    packed = b"".join([number.to_bytes(2 * count, "big", signed=True) for number in numbers])
    digits = np.frombuffer(packed, ">u2").reshape(-1, count).astype(np.float64)
    digits[:, 0] -= BASE * (digits[:, 0] >= BASE / 2)
    return digits


@kernel
def reduce(value: float, p: float, reciprocal: float) -> float:
    """The remainder nearest to zero, of any whole number whose quotient is below 2⁴⁹."""
    remainder: float = fused_multiply_add(-np.rint(value * reciprocal), p, value)
    return remainder


@kernel
def multiply(a: float, b: float, p: float, reciprocal: float) -> float:
    """a·b modulo p, for |a| ≤ 2p and |b| ≤ p. The quotient is off by under 7/8, so |result| < p."""
    rounded = a * b
    lost: float = fused_multiply_add(a, b, -rounded)
    return reduce(rounded, p, reciprocal) + lost


@kernel
def multiply_add(a: float, b: float, c: float, p: float, reciprocal: float) -> float:
    return reduce(multiply(a, b, p, reciprocal) + c, p, reciprocal)


@kernel
def _horner(digits: Digits, moduli: Moduli, out: Residues) -> None:
    for i in range(len(digits)):
        for j in range(digits.shape[1]):
            digit = digits[i, j]
            for lane in range(len(moduli.p)):
                p, reciprocal = moduli.p[lane], moduli.reciprocal[lane]
                shifted = reduce(out[i, lane] * BASE, p, reciprocal)
                out[i, lane] = reduce(shifted + digit, p, reciprocal)


@kernel
def _matmul(a: Residues, b: Residues, moduli: Moduli, out: Residues) -> None:
    for k in range(len(a)):
        for i in range(a.shape[1]):
            for inner in range(a.shape[2]):
                for j in range(b.shape[2]):
                    for lane in range(len(moduli.p)):
                        out[k, i, j, lane] = multiply_add(
                            a[k, i, inner, lane], b[k, inner, j, lane], out[k, i, j, lane],
                            moduli.p[lane], moduli.reciprocal[lane],
                        )  # fmt: skip


@kernel
def _power(base: Residues, exponents: NDArray[np.int64], moduli: Moduli, out: Residues) -> None:
    for bit in range(PRIME_BITS):
        for lane in range(len(base)):
            p, reciprocal = moduli.p[lane], moduli.reciprocal[lane]
            factor = base[lane] if exponents[lane] >> bit & 1 else 1.0
            out[lane] = multiply(out[lane], factor, p, reciprocal)
            base[lane] = multiply(base[lane], base[lane], p, reciprocal)


@kernel
def _powers(base: Residues, moduli: Moduli, table: Residues) -> None:
    previous = base.copy()
    for i in range(1, len(table)):
        for lane in range(len(base)):
            table[i, lane] = previous[lane]
            previous[lane] = multiply(
                previous[lane], base[lane], moduli.p[lane], moduli.reciprocal[lane]
            )
