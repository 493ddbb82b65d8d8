"""A cell's arithmetic unit: every result is rounded to the word length, and counted.

A `unit` is an array of integers: the four counts, then how many of a double's bits to drop. A word
of 24 bits rounds exactly as IEEE single precision does. The exponent keeps a double's range.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from sigstream_hardware.jit.kernels import inlined

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]

OPERATIONS = ("additions", "multiplications", "divisions", "square roots")
ADDITIONS, MULTIPLICATIONS, DIVISIONS, ROOTS, DROPPED = range(5)
SHORTEST, LONGEST = 8, 53  # Bits of a mantissa, its leading one included.


@inlined
def rounded(unit: Ints, value: float) -> float:
    """To nearest, and ties to even."""
    dropped = unit[DROPPED]
    if dropped == 0 or value != value:
        return value
    bits = np.float64(value).view(np.int64)
    bits += (1 << (dropped - 1)) - 1 + ((bits >> dropped) & 1)
    return float(np.int64(bits >> dropped << dropped).view(np.float64))


@inlined
def add(unit: Ints, a: float, b: float) -> float:
    unit[ADDITIONS] += 1
    return rounded(unit, a + b)


@inlined
def times(unit: Ints, a: float, b: float) -> float:
    unit[MULTIPLICATIONS] += 1
    return rounded(unit, a * b)


@inlined
def over(unit: Ints, a: float, b: float) -> float:
    unit[DIVISIONS] += 1
    return rounded(unit, a / b)


@inlined
def root(unit: Ints, a: float) -> float:
    unit[ROOTS] += 1
    return rounded(unit, np.sqrt(a))


@inlined
def plus_product(unit: Ints, a: float, b: float, c: float) -> float:
    """a + b·c, as two operations with two roundings."""
    return add(unit, a, times(unit, b, c))
