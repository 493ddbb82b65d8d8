"""The Fermat number transform: modulo 2¹⁶ + 1, with shifts and additions alone.

There 2¹⁶ = −1, so 2 is a root of unity of order 32, and √2 = 2¹² − 2⁴ is one of order 64.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

BITS = 16
FERMAT_PRIME = (1 << BITS) + 1
SQRT_2 = (1 << 12) - (1 << 4)
LENGTHS = (2, 4, 8, 16, 32, 64)


def fermat_root(length: int) -> int:
    """The root of unity that the transform of this length uses."""
    return pow(SQRT_2, LENGTHS[-1] // length, FERMAT_PRIME)


def fermat_transform(values: ArrayLike) -> NDArray[np.int64]:
    """Σₖ values[k]·ω^(k·f) modulo 65537 along the first axis, with ω = √2^(64/length)."""
    integers = np.asarray(values).astype(np.int64, casting="safe")
    if integers.ndim == 0 or len(integers) not in LENGTHS:
        raise ValueError(f"the Fermat transform takes one of the lengths {LENGTHS}")
    rows = (integers % FERMAT_PRIME).reshape(len(integers), 1, -1)
    while (half := len(rows) >> 1) > 0:
        turns = np.arange(0, 2 * BITS, 2 * BITS // half).reshape(-1, 1, 1)
        even, odd = rows[:half] + rows[half:], _rotate(rows[:half] - rows[half:], turns)
        rows = _fold(np.concatenate((even, odd), axis=1))
    rows = _fold(_fold(rows))
    return np.where(rows < 0, rows + FERMAT_PRIME, rows).reshape(integers.shape)


def _rotate(values: NDArray[np.int64], turns: NDArray[np.int64]) -> NDArray[np.int64]:
    """values·√2^turns."""
    shifted = _fold(values << (turns >> 1))
    return np.where(turns & 1, _fold((shifted << 12) - (shifted << 4)), shifted)


def _fold(values: NDArray[np.int64]) -> NDArray[np.int64]:
    """The same residues in fewer bits: the high bits count negatively."""
    return (values & (FERMAT_PRIME - 2)) - (values >> BITS)
