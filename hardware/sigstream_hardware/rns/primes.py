"""Primes that have a transform of a given length, each with its root of unity."""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import count
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sigstream_hardware.rns import fermat
from sigstream_hardware.rns.field import PRIME_BITS, Field, Residues
from sigstream_hardware.rns.transform import convolution_length, prime_factors

WITNESSES = (2, 3, 5, 7, 11, 13, 17, 19, 23)  # No composite below 3·10¹⁸ passes for all of these.
PAGE = 8_192  # Candidates tried at a time. About one in seventeen is prime, or more.


@dataclass(frozen=True)
class Channels:
    """Primes, and modulo each a root of unity of the given order."""

    primes: NDArray[np.int64]
    roots: Residues
    order: int

    @classmethod
    def of(cls, primes: ArrayLike, order: int) -> Self:
        """For primes that are 1 modulo `order`."""
        given = np.array(primes, dtype=np.int64)
        roots = np.zeros(len(given))
        for trial in count(2):
            if not len(rootless := np.flatnonzero(roots == 0)):
                break
            field = Field(given[rootless])
            root = field.power(np.full(len(field), float(trial)), (field.primes - 1) // order)
            full = np.ones(len(field), dtype=bool)
            for factor in set(prime_factors(order)):
                full &= ~field.equal(field.power(root, order // factor), 1)
            roots[rootless] = root * full
        return cls(given, roots, order)

    def __len__(self) -> int:
        return len(self.primes)

    def __getitem__(self, some: slice) -> "Channels":
        return Channels(self.primes[some], self.roots[some], self.order)


def fermat_channel(length: int) -> Channels:
    root = float(fermat.fermat_root(length))
    return Channels(np.array([fermat.FERMAT_PRIME]), np.array([root]), length)


def largest_channels(length: int, number: int) -> Channels:
    """The channels with the largest primes, in descending order. Each is above 2⁴⁸."""
    order = math.lcm(2, length, convolution_length(length))
    pages = [_page(order, 0)]
    while sum(map(len, pages)) < number:
        pages.append(_page(order, len(pages)))
    primes = np.concatenate([page.primes for page in pages])
    return Channels(primes, np.concatenate([page.roots for page in pages]), order)[:number]


@lru_cache(maxsize=512)
def _page(order: int, index: int) -> Channels:
    top = (2**PRIME_BITS - 2) // order - index * PAGE
    if (top - PAGE) * order < 2 ** (PRIME_BITS - 1):
        raise OverflowError("there are too few primes for a transform this long; use a shorter one")
    return Channels.of(only_primes(np.arange(top, top - PAGE, -1) * order + 1), order)


def only_primes(odd: NDArray[np.int64]) -> NDArray[np.int64]:
    """The primes among odd numbers above the witnesses, by Miller and Rabin's test."""
    for witness in WITNESSES:
        odd = odd[odd % witness != 0]
    for witness in WITNESSES:
        if not len(odd):
            break
        field, twos = Field(odd), (odd - 1) & (1 - odd)
        value = field.power(np.full(len(odd), float(witness)), (odd - 1) // twos)
        passed = field.equal(value, 1)
        for _ in range(int(twos.max()).bit_length() - 1):
            twos >>= 1
            passed |= field.equal(value, -1) & (twos > 0)
            value = field.times(value, value)
        odd = odd[passed]
    return odd
