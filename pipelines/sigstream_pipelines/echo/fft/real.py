"""Sixteen real signals, a lane each, through one pass of the eight complex FFTs.

Lanes q and q + 8 share a transform. A real signal's bins at f and −f are conjugates, which is what
tells the two apart afterwards.
"""

from sigstream_hardware.jit.kernels import inlined, inner
from sigstream_hardware.jit.vectors import Lanes, absolute, larger, load, store, turn, zeros
from sigstream_pipelines.echo.fft.complex import Reals, forward

_SMALLEST_DOUBLE, _SMALLEST_SINGLE = 1e-300, 1e-37


@inner
def forward_levelled(data: Reals, count: int, roots: Reals) -> Lanes:
    """Transform the first `count` rows, padded with zeros. Returns what each lane was divided by.

    Each is brought to a peak of 1 first, or a large signal's rounding would drown its partner.
    """
    peaks = zeros(data)
    for n in range(count):
        peaks = larger(peaks, absolute(load(data, (n, 0))))
    scales = 1.0 / larger(peaks, _SMALLEST_DOUBLE if data.itemsize == 8 else _SMALLEST_SINGLE)
    for n in range(len(data)):
        store(data, (n, 0), load(data, (n, 0)) * scales if n < count else zeros(data))
    forward(data, roots)
    return peaks


@inner
def forward_real(data: Reals, count: int, roots: Reals) -> None:
    """Transform the first `count` rows, padded with zeros. `rows_of` says where a bin is left."""
    peaks = forward_levelled(data, count, roots)
    for k in range(len(data)):
        if k <= mirror(k):
            real, imaginary = separate(data, k)
            store(data, (mirror(k), 0), imaginary * peaks)
            store(data, (k, 0), real * peaks)


@inlined
def rows_of(k: int) -> tuple[int, int, float]:
    """The rows of bin k's real and imaginary parts, and the factor that the latter needs."""
    other = mirror(k)
    return min(k, other), max(k, other), float((k < other) - (k > other))


@inlined
def separate(data: Reals, k: int) -> tuple[Lanes, Lanes]:
    """The real and the imaginary parts of all sixteen spectra at bin k, from the shared ones."""
    here, there = load(data, (k, 0)), load(data, (mirror(k), 0))
    return (here + there) * 0.5, turn(there - here) * 0.5


@inlined
def combine(data: Reals, k: int, real: Lanes, imaginary: Lanes) -> None:
    """Undo `separate`, for bin k and its mirror."""
    store(data, (k, 0), real + turn(imaginary))
    store(data, (mirror(k), 0), real - turn(imaginary))


@inlined
def mirror(k: int) -> int:
    """Where bit-reversed order puts the opposite frequency: all bits below the highest flip."""
    below = k >> 1
    for places in (1, 2, 4, 8, 16):
        below |= below >> places
    return k ^ below
