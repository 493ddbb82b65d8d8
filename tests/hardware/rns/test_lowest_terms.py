import random
from fractions import Fraction

import pytest

from sigstream_hardware.rns.lowest_terms import WIDE_DIGITS_BITS, _multiply, lowest_terms


@pytest.mark.parametrize(("bits", "count"), [(20, 9), (5_000, 150), (70_000, 3)])
@pytest.mark.parametrize("sign", [1, -1])
def test_against_pythons_own_fractions(bits, count, sign):
    draw = random.Random(bits).getrandbits
    rare, other = draw(bits // 3) + 1, draw(bits - bits // 3) + 1
    denominator = sign * 720 * rare * other
    numerators = [draw(bits + 60) - draw(bits + 60) for _ in range(count)]
    for more in ([], [0, rare * draw(bits)], [-denominator]):
        expected = [Fraction(n, denominator).as_integer_ratio() for n in numerators + more]
        found = lowest_terms(numerators + more, denominator)
        assert [fraction.as_integer_ratio() for fraction in found] == expected
    assert lowest_terms([0, 0], denominator) == [0, 0]


@pytest.mark.parametrize("bits", [1, 16, WIDE_DIGITS_BITS, WIDE_DIGITS_BITS + 1, 2**21])
def test_the_largest_digits_multiply_exactly(bits):
    ones = (1 << bits) - 1
    assert _multiply([ones, 0], [ones]) == [(1 << 2 * bits) - (2 << bits) + 1, 0]
