"""Eight complex FFTs at once, one in each lane of an (n, 16) array, in place.

Spectra are left in bit-reversed order, which products of spectra don't mind. Neither direction
scales. The length is a power of two, and `roots` may be those of a multiple of it.
"""

from functools import cache

import numpy as np

from sigstream_hardware.jit import kernel
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.lanes import load, store, times, turn


@cache
def unit_roots(length: int) -> Floats:
    """The cosine and sine of 2πk/length, a row for each k."""
    angles = 2 * np.pi * np.arange(length) / length
    return np.stack((np.cos(angles), np.sin(angles)), axis=1)


@kernel
def forward(data: Floats, roots: Floats) -> None:
    """Decimation in frequency, two radix-2 stages to a pass."""
    length = span = len(data)
    while span >= 4:
        quarter, stride = span // 4, len(roots) // span
        for start in range(0, length, span):
            for j in range(quarter):
                i, k = start + j, j * stride
                a, b = load(data, (i, 0)), load(data, (i + quarter, 0))
                c, d = load(data, (i + 2 * quarter, 0)), load(data, (i + 3 * quarter, 0))
                a, b, c, d = a + c, b + d, a - c, turn(b - d)
                a, b, c, d = a + b, a - b, c - d, c + d
                if j:
                    b = times(b, roots[2 * k, 0], -roots[2 * k, 1])
                    c = times(c, roots[k, 0], -roots[k, 1])
                    d = times(d, roots[3 * k, 0], -roots[3 * k, 1])
                store(data, (i, 0), a)
                store(data, (i + quarter, 0), b)
                store(data, (i + 2 * quarter, 0), c)
                store(data, (i + 3 * quarter, 0), d)
        span = quarter
    if span == 2:
        _pairs(data)


@kernel
def inverse(data: Floats, roots: Floats) -> None:
    """The passes of `forward`, undone from last to first."""
    length = quarter = len(data)
    while quarter >= 4:
        quarter //= 4
    if quarter == 2:
        _pairs(data)
    while quarter < length:
        span = 4 * quarter
        stride = len(roots) // span
        for start in range(0, length, span):
            for j in range(quarter):
                i, k = start + j, j * stride
                a, b = load(data, (i, 0)), load(data, (i + quarter, 0))
                c, d = load(data, (i + 2 * quarter, 0)), load(data, (i + 3 * quarter, 0))
                if j:
                    b = times(b, roots[2 * k, 0], roots[2 * k, 1])
                    c = times(c, roots[k, 0], roots[k, 1])
                    d = times(d, roots[3 * k, 0], roots[3 * k, 1])
                a, b, c, d = a + b, a - b, c + d, turn(c - d)
                store(data, (i, 0), a + c)
                store(data, (i + quarter, 0), b + d)
                store(data, (i + 2 * quarter, 0), a - c)
                store(data, (i + 3 * quarter, 0), b - d)
        quarter = span


@kernel
def _pairs(data: Floats) -> None:
    for i in range(0, len(data), 2):
        a, b = load(data, (i, 0)), load(data, (i + 1, 0))
        store(data, (i, 0), a + b)
        store(data, (i + 1, 0), a - b)
