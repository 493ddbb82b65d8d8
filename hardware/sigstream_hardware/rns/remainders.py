"""The Chinese remainder theorem, for many integers at once.

With P the product of the primes and wᵢ the inverse of P/pᵢ modulo pᵢ, an integer with the residues
rᵢ is Σ (rᵢwᵢ mod pᵢ)·P/pᵢ modulo P. In digits, that sum is a product of two matrices, which BLAS
works out exactly and without the GIL. A smaller number in the place of P gives the leading digits
alone, at a fraction of the cost.
"""

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from sigstream_hardware.jit.kernels import fused_multiply_add, kernel
from sigstream_hardware.rns.field import (
    BASE,
    DIGIT_BITS,
    PRIME_BITS,
    Digits,
    Field,
    Moduli,
    Residues,
    multiply,
    to_digits,
)

Item = TypeVar("Item")

HALF_BITS = 25  # Half a residue times a digit has 41 bits, so 4,096 such terms add up exactly.
MOST_PRIMES = 256  # In one product of matrices: 512 terms, which is well within that.
MOST_ROWS = 512  # Likewise, so that its halves take 2 MiB and stay in the cache.
_GIL_TURN = 64  # Big integers between offers of the GIL. They take microseconds each.
NOISE_BITS = PRIME_BITS + 32  # How many low bits of `scaled` may be wrong, for up to 2³² primes.


class Remainders:
    """Integers known by their residues, given as (primes, residues) with a row for each integer."""

    def __init__(self, batches: Sequence[tuple[NDArray[np.int64], Residues]]) -> None:
        shapes = [(np.shape(primes), np.shape(residues)) for primes, residues in batches]
        if not any(map(math.prod, (rows for _, rows in shapes))) or any(
            len(primes) != 1 or rows != (*shapes[0][1][:1], *primes) for primes, rows in shapes
        ):
            raise ValueError(
                "each answer should be some primes, and residues with a column for each of them "
                f"and as many rows as the others; the shapes are {shapes}"
            )
        self.primes = np.concatenate([primes for primes, _ in batches])
        field = Field(self.primes)
        cofactors = np.ones(len(field))
        _cofactors(field.moduli, cofactors)
        self._weights = field.inverse(cofactors)
        self._batches = [residues for _, residues in batches]

    def exact(self, rows: slice) -> list[int]:
        """The integers nearest to zero that have these residues."""
        factors: list[int] = self.primes.tolist()
        while len(factors) > 1:  # As a tree, which is quicker.
            odd = factors[-1:] if len(factors) % 2 else []
            factors = [a * b for a, b in zip(factors[::2], factors[1::2], strict=False)] + odd
        return self.scaled(rows, factors[0])

    def scaled(self, rows: slice, modulus: int) -> list[int]:
        """The integers times modulus/P, to within 2^NOISE_BITS."""
        dividends = to_digits([modulus, modulus << HALF_BITS])
        sums = np.zeros((len(self._batches[0][rows]), dividends.shape[1]), np.int64)
        for start in range(0, len(self.primes), MOST_PRIMES):
            group = slice(start, start + MOST_PRIMES)
            field, residues = Field(self.primes[group]), self._gather(rows, group)
            quotients = np.empty((dividends.shape[1], 2, len(field)))
            _divide(dividends, field.moduli, quotients)
            table = quotients.reshape(len(quotients), -1).T
            for at in range(0, len(sums), MOST_ROWS):
                terms = field.times(self._weights[group], residues[at : at + MOST_ROWS])
                high = np.rint(terms / 2**HALF_BITS)
                halves = np.hstack((terms - high * 2**HALF_BITS, high))
                sums[at : at + MOST_ROWS] += (halves @ table).astype(np.int64)
        half = modulus // 2
        return [(total + half) % modulus - half for total in sharing_gil(from_sums(sums))]

    def _gather(self, rows: slice, group: slice) -> Residues:
        parts, start = [], 0
        for batch in self._batches:
            if start < group.stop and group.start < start + batch.shape[1]:
                parts.append(batch[rows, max(group.start - start, 0) : group.stop - start])
            start += batch.shape[1]
        return np.hstack(parts)


def from_sums(sums: NDArray[np.int64]) -> list[int]:
    """An integer for each row of digits, highest first, that may be of any size and sign."""
    digits = np.empty((len(sums), sums.shape[1] + 4), np.uint16)
    _carry(sums, digits)
    rows = digits.astype("<u2", copy=False)
    return [int.from_bytes(row, "little", signed=True) for row in sharing_gil(rows)]


def sharing_gil(items: Iterable[Item]) -> Iterator[Item]:
    """For loops over big integers. Otherwise other threads wait long for the GIL each time."""
    for count, item in enumerate(items, 1):
        yield item
        if count % _GIL_TURN == 0:
            time.sleep(0)


@kernel
def _cofactors(moduli: Moduli, out: Residues) -> None:
    """The product of all the other primes, modulo each."""
    for other in range(len(out)):
        factor = moduli.p[other]
        for lane in range(len(out)):
            p, reciprocal = moduli.p[lane], moduli.reciprocal[lane]
            out[lane] = multiply(out[lane], 1.0 if lane == other else factor, p, reciprocal)


@kernel
def _divide(dividends: Digits, moduli: Moduli, quotients: Digits) -> None:
    """Long division by each prime, to the nearest whole number. Digits may come out negative."""
    for i in range(len(dividends)):
        remainder = np.zeros(len(moduli.p))
        for place in range(dividends.shape[1]):
            digit = dividends[i, place]
            for lane in range(len(remainder)):
                shifted = remainder[lane] * BASE
                quotient = np.rint((shifted + digit) * moduli.reciprocal[lane])
                remainder[lane] = fused_multiply_add(-quotient, moduli.p[lane], shifted) + digit
                quotients[place, i, lane] = quotient


@kernel
def _carry(sums: NDArray[np.int64], digits: NDArray[np.uint16]) -> None:
    """From oversize digits, highest first, to two's complement, lowest first."""
    places = sums.shape[1]
    for i in range(len(sums)):
        carry = 0
        for place in range(digits.shape[1]):
            if place < places:
                carry += sums[i, places - 1 - place]
            digits[i, place] = carry & (1 << DIGIT_BITS) - 1
            carry >>= DIGIT_BITS
