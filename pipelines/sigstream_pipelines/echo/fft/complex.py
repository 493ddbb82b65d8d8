"""Eight complex FFTs at once, one in each lane of an (n, 16) array of either precision, in place.

Spectra are left in bit-reversed order, which products of spectra don't mind. Neither direction
scales. The length is a power of two, and `roots` may be those of a multiple of it.
"""

from functools import cache
from math import sqrt
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sigstream_hardware.jit.classes import Indices
from sigstream_hardware.jit.kernels import inlined, inner
from sigstream_hardware.jit.vectors import (
    HALF,
    PART,
    Lanes,
    load,
    load_part,
    part_of,
    store,
    store_part,
    times,
    turn,
)

Reals: TypeAlias = NDArray[Any]  # Doubles or singles.
Four: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes]

AHEAD, BACK = np.uintp(1), np.uintp(2)  # The columns of the sines.

_DIAGONAL = sqrt(0.5)
_RADIX = 8 if PART == HALF else 4  # Eight rows at once would spill out of AVX2's registers.


@cache
def unit_roots(length: int, dtype: DTypeLike = np.float64) -> Reals:
    """The cosine, the sine and the negated sine of 2πk/length, a row for each k."""
    angles = 2 * np.pi * np.arange(length) / length
    return np.stack((np.cos(angles), np.sin(angles), -np.sin(angles)), axis=1).astype(dtype)


@cache
def bit_reversed(length: int) -> Indices:
    """The row of each bin."""
    order = np.zeros(1, np.intp)
    while len(order) < length:
        order = np.concatenate((2 * order, 2 * order + 1))
    return order


@inner
def forward(data: Reals, roots: Reals) -> None:
    """Decimation in frequency, two or three radix-2 stages to a pass."""
    length = span = len(data)
    while span >= 8:
        step, stride = span // _RADIX, len(roots) // span
        for start in range(0, length, span):
            for j in range(step):
                for lane in range(0, HALF, part_of(data)):
                    _split_pass(data, start + j, lane, step, roots, j * stride)
        span = step
    if span == 4:
        for i in range(0, length, 4):
            for lane in range(0, HALF, part_of(data)):
                _store_four(data, i, lane, 1, _split(_load_four(data, i, lane, 1)))
    elif span == 2:
        _pairs(data)


@inner
def inverse(data: Reals, roots: Reals) -> None:
    """The passes of `forward`, undone from last to first."""
    length = step = len(data)
    while step >= 8:
        step //= _RADIX
    if step == 4:
        for i in range(0, length, 4):
            for lane in range(0, HALF, part_of(data)):
                _store_four(data, i, lane, 1, _merge(_load_four(data, i, lane, 1)))
    elif step == 2:
        _pairs(data)
    while step < length:
        span = _RADIX * step
        stride = len(roots) // span
        for start in range(0, length, span):
            for j in range(step):
                for lane in range(0, HALF, part_of(data)):
                    _merge_pass(data, start + j, lane, step, roots, j * stride)
        step = span


@inlined
def _split_four(data: Reals, i: int, lane: int, step: int, roots: Reals, k: int) -> None:
    """The transform of four rows that are `step` apart, twiddled by root k."""
    a, b, c, d = _split(_load_four(data, i, lane, step))
    b, c, d = (
        rotated(b, roots, 2 * k, BACK),
        rotated(c, roots, k, BACK),
        rotated(d, roots, 3 * k, BACK),
    )
    _store_four(data, i, lane, step, (a, b, c, d))


@inlined
def _merge_four(data: Reals, i: int, lane: int, step: int, roots: Reals, k: int) -> None:
    """Its inverse."""
    a, b, c, d = _load_four(data, i, lane, step)
    b, c, d = (
        rotated(b, roots, 2 * k, AHEAD),
        rotated(c, roots, k, AHEAD),
        rotated(d, roots, 3 * k, AHEAD),
    )
    _store_four(data, i, lane, step, _merge((a, b, c, d)))


@inlined
def _split_eight(data: Reals, i: int, lane: int, step: int, roots: Reals, k: int) -> None:
    """The transform of eight rows that are `step` apart, twiddled by root k."""
    a, b, c, d = _load_four(data, i, lane, step)
    e, f, g, h = _load_four(data, i + 4 * step, lane, step)
    even = _split((a + e, b + f, c + g, d + h))
    f, g, h = b - f, g - c, h - d
    odd = _split((a - e, (f - turn(f)) * _DIAGONAL, turn(g), (h + turn(h)) * _DIAGONAL))
    if k:
        even, odd = _twiddle(even, odd, roots, k, BACK)
    _store_four(data, i, lane, step, even)
    _store_four(data, i + 4 * step, lane, step, odd)


@inlined
def _merge_eight(data: Reals, i: int, lane: int, step: int, roots: Reals, k: int) -> None:
    """Its inverse."""
    even, odd = _load_four(data, i, lane, step), _load_four(data, i + 4 * step, lane, step)
    if k:
        even, odd = _twiddle(even, odd, roots, k, AHEAD)
    (a, b, c, d), (e, f, g, h) = _merge(even), _merge(odd)
    f, g, h = (f + turn(f)) * _DIAGONAL, turn(g), (turn(h) - h) * _DIAGONAL
    _store_four(data, i, lane, step, (a + e, b + f, c + g, d + h))
    _store_four(data, i + 4 * step, lane, step, (a - e, b - f, c - g, d - h))


_split_pass, _merge_pass = (
    (_split_eight, _merge_eight) if _RADIX == 8 else (_split_four, _merge_four)
)


@inlined
def rotated(value: Lanes, roots: Reals, k: int, sense: np.uintp) -> Lanes:
    """Times root k, or its conjugate if `sense` is `BACK`."""
    return times(value, roots[np.uintp(k), 0], roots[np.uintp(k), sense])


@inlined
def _split(values: Four) -> Four:
    """The transform of length four."""
    a, b, c, d = values
    a, b, c, d = a + c, b + d, a - c, turn(b - d)
    return a + b, a - b, c - d, c + d


@inlined
def _merge(values: Four) -> Four:
    """Its inverse."""
    a, b, c, d = values
    a, b, c, d = a + b, a - b, c + d, turn(c - d)
    return a + c, b + d, a - c, b - d


@inlined
def _twiddle(even: Four, odd: Four, roots: Reals, k: int, sense: np.uintp) -> tuple[Four, Four]:
    """Each of eight bins times that power of root k, or of its conjugate if `sense` is `BACK`."""

    def turned(value: Lanes, power: int) -> Lanes:
        return rotated(value, roots, power * k, sense)

    return (
        (even[0], turned(even[1], 4), turned(even[2], 2), turned(even[3], 6)),
        (turned(odd[0], 1), turned(odd[1], 5), turned(odd[2], 3), turned(odd[3], 7)),
    )


@inlined
def _load_four(data: Reals, i: int, lane: int, step: int) -> Four:
    a, b = load_part(data, (i, lane)), load_part(data, (i + step, lane))
    return a, b, load_part(data, (i + 2 * step, lane)), load_part(data, (i + 3 * step, lane))


@inlined
def _store_four(data: Reals, i: int, lane: int, step: int, values: Four) -> None:
    for n in range(4):
        store_part(data, (i + n * step, lane), values[n])


@inner
def _pairs(data: Reals) -> None:
    for i in range(0, len(data), 2):
        a, b = load(data, (i, 0)), load(data, (i + 1, 0))
        store(data, (i, 0), a + b)
        store(data, (i + 1, 0), a - b)
