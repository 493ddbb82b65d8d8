"""A cell's arithmetic unit: every result is rounded to the word length, and counted.

A word of 24 bits rounds exactly as IEEE single precision does. The exponent keeps a double's range.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sigstream_hardware.jit.kernels import inlined

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Arithmetic: TypeAlias = Any  # One record of `ARITHMETIC`, as kernels see it.

# The counts, with the names that reports give them.
OPERATIONS = {
    "additions": "additions",
    "multiplications": "multiplications",
    "divisions": "divisions",
    "roots": "square roots",
}
ARITHMETIC = np.dtype(
    [
        *((count, np.int64) for count in OPERATIONS),
        ("busy", np.int64),  # The ticks on which any of them rose.
        ("dropped", np.int64),  # How many of a double's bits the word lacks.
    ],
    align=True,
)
SHORTEST, LONGEST = 8, 53  # Bits of a mantissa, its leading one included.


@inlined
def rounded(unit: Arithmetic, value: float) -> float:
    """To nearest, and ties to even."""
    dropped = unit.dropped
    if dropped == 0 or value != value:
        return value
    bits = np.float64(value).view(np.int64)
    bits += (1 << (dropped - 1)) - 1 + ((bits >> dropped) & 1)
    return float(np.int64(bits >> dropped << dropped).view(np.float64))


@inlined
def add(unit: Arithmetic, a: float, b: float) -> float:
    unit.additions += 1
    return rounded(unit, a + b)


@inlined
def times(unit: Arithmetic, a: float, b: float) -> float:
    unit.multiplications += 1
    return rounded(unit, a * b)


@inlined
def over(unit: Arithmetic, a: float, b: float) -> float:
    unit.divisions += 1
    return rounded(unit, a / b)


@inlined
def root(unit: Arithmetic, a: float) -> float:
    unit.roots += 1
    return rounded(unit, np.sqrt(a))


@inlined
def plus_product(unit: Arithmetic, a: float, b: float, c: float) -> float:
    """a + b·c, as two operations with two roundings."""
    return add(unit, a, times(unit, b, c))
