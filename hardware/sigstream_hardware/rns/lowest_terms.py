"""Many long fractions with one denominator, brought to lowest terms with a single long gcd.

Whatever a numerator shares with the denominator, so does the product of all the numerators. That
product is taken modulo the denominator, with Fourier transforms for the multiplications. What it
shares is seldom long, and each numerator's own gcd with that is quick.
"""

import math
from fractions import Fraction
from numbers import Rational
from typing import NamedTuple, cast

import numpy as np

from sigstream_hardware.rns.remainders import from_sums

WORTHWHILE_BITS = 4_000  # Below this, Python's own gcd is quicker.
WIDE_DIGITS_BITS = 2**16  # Up to here, products of 16-bit digits round safely. Then bytes are used.
PAIRS = 32  # Products in one batch of transforms: few enough to stay in the cache.


@Rational.register
class _Coprime(NamedTuple):
    """A `Rational` is in lowest terms by contract, so `Fraction` copies it without a gcd."""

    numerator: int
    denominator: int


def lowest_terms(numerators: list[int], denominator: int) -> list[Fraction]:
    size, fractions = abs(denominator), []
    shared = size
    if size.bit_length() > WORTHWHILE_BITS:
        shared = math.gcd(size, _product([n % size for n in numerators if n] or [1], size))
    for numerator in numerators:
        divisor = math.gcd(numerator, shared) if numerator else size
        signed = numerator if denominator > 0 else -numerator
        fractions.append(Fraction(cast(Rational, _Coprime(signed // divisor, size // divisor))))
    return fractions


def _product(factors: list[int], modulus: int) -> int:
    """By Barrett's reduction: the reciprocal gives each quotient to within 2."""
    bits = modulus.bit_length()
    reciprocal = (1 << 2 * bits) // modulus
    while count := min(len(factors) // 2, PAIRS):
        wholes = _multiply(factors[:count], factors[count : 2 * count])
        estimates = _multiply([whole >> bits - 1 for whole in wholes], [reciprocal])
        multiples = _multiply([estimate >> bits + 1 for estimate in estimates], [modulus])
        rests = [(a - b) % modulus for a, b in zip(wholes, multiples, strict=True)]
        factors = factors[2 * count :] + rests
    return factors[0]


def _multiply(left: list[int], right: list[int]) -> list[int]:
    """Products of numbers that aren't negative, pair by pair, or each by a lone `right`."""
    bits = max(map(int.bit_length, left + right))
    size, narrow = 2 * (bits // 16 + 1), bits > WIDE_DIGITS_BITS
    places = 2 * size if narrow else size
    length = min(odd << (places // odd).bit_length() for odd in (1, 3, 5, 9, 15))
    spectra = []
    for numbers in (left, right):
        packed = b"".join([number.to_bytes(size, "little") for number in numbers])
        digits = np.frombuffer(packed, "u1" if narrow else "<u2").reshape(len(numbers), -1)
        spectra.append(np.fft.rfft(digits.astype(np.float64), length))
    sums = np.rint(np.fft.irfft(spectra[0] * spectra[1], length)[:, :places]).astype(np.int64)
    if narrow:
        sums = sums[:, ::2] + (sums[:, 1::2] << 8)
    return from_sums(np.ascontiguousarray(sums[:, ::-1]))
