"""The FFT products that both algorithms share: filtering a block, and updating the filters.

A filter is cut into partitions of L taps and laid out as (groups, L, 16), a partition to a lane.
Lanes q and q + 8 go through the FFT as one complex signal, and never need separating: real
polynomials act on both parts alike, and Re((x − ix′) ∗ (w + iw′)) = x ∗ w + x′ ∗ w′.
"""

import numpy as np

from sigstream_hardware.jit.kernels import inlined, inner
from sigstream_hardware.jit.vectors import (
    HALF,
    WIDTH,
    Lanes,
    absolute,
    conjugate,
    load,
    picker,
    product,
    store,
    times,
    total,
    turn,
    zeros,
)
from sigstream_pipelines.echo.fft.complex import AHEAD, BACK, Reals, forward, inverse, rotated
from sigstream_pipelines.echo.fft.real import forward_real, rows_of

C, A, B, W = range(4)  # Rows of the filters and their outputs. Further W follow the first.
_NEWEST = WIDTH - 1  # The spare lane of theta, in which the block itself is transformed.
_moved_up = picker([WIDTH, *range(WIDTH - 1)])  # By a lane. The second set fills the first.
# These sum the eight lanes of several spectra at once: first within each four, and then across.
_evens, _odds = (
    picker([four + at + pick for four in range(0, WIDTH, 4) for pick in (0, 2, WIDTH, WIDTH + 2)])
    for at in (0, 1)
)
_lower_fours, _upper_fours = (
    picker([start + at + n for start in (0, WIDTH, HALF, WIDTH + HALF) for n in range(4)])
    for at in (0, 4)
)


@inlined
def lane(row: int, source: int) -> int:
    """Where theta holds the polynomial that multiplies C, A or B on its way into a row."""
    return 3 * row + source


def to_lanes(taps: Reals, block: int) -> Reals:
    """Rows of taps in the layout of the kernels."""
    groups = -(-taps.shape[-1] // (WIDTH * block))
    whole = np.zeros((*taps.shape[:-1], groups * WIDTH * block), taps.dtype)
    whole[..., : taps.shape[-1]] = taps
    return whole.reshape(*taps.shape[:-1], groups, WIDTH, block).swapaxes(-1, -2)


def from_lanes(lanes: Reals, length: int) -> Reals:
    """A copy of the first `length` taps, in their natural order."""
    return lanes.swapaxes(-1, -2).reshape(*lanes.shape[:-3], -1)[..., :length].copy()


def padding_mask(taps: int, block: int) -> Reals:
    """1/2L where a filter has entries and 0 beyond: up to its last entry's row, and after that."""
    return to_lanes(np.full(taps + 1, 0.5 / block), block)[:, [0, -1]].copy()


@inner
def scale(source: Reals, target: Reals, factor: float) -> None:
    """Set one filter to a multiple of another."""
    for group in range(len(source)):
        for n in range(source.shape[1]):
            store(target, (group, n, 0), factor * load(source, (group, n, 0)))


@inner
def is_silent(recent: Reals) -> bool:
    """Whether all of the input that `take_block` holds is zero."""
    for n in range(len(recent)):
        for column in range(0, recent.shape[1], WIDTH):
            if total(absolute(load(recent, (n, column)))):
                return False
    return True


@inner
def take_block(samples: Reals, recent: Reals, spectra: Reals, roots: Reals) -> None:
    """Move the input on by a block, and transform the 2L samples that each partition sees.

    recent: (L, 16·groups + 16), a column for each block of input, the newest first.
    """
    groups, block = len(spectra), len(recent)
    for n in range(block):
        for group in range(groups - 1, -1, -1):
            store(recent, (n, WIDTH * group + 1), load(recent, (n, WIDTH * group)))
        recent[n, 0] = samples[n]
    for group in range(groups):
        for n in range(block):
            store(spectra, (group, n, 0), conjugate(load(recent, (n, WIDTH * group + 1))))
            store(spectra, (group, block + n, 0), conjugate(load(recent, (n, WIDTH * group))))
        forward(spectra[group], roots)


@inner
def transform_filters(filters: Reals, spectra: Reals, roots: Reals) -> None:
    """Of L taps and L zeros, the even bins and the odd ones are two transforms of length L."""
    rows, groups, block, _ = filters.shape
    for row in range(rows):
        for group in range(groups):
            taps, spectrum = filters[row, group], spectra[row, group]
            for n in range(block):
                store(spectrum, (n, 0), load(taps, (n, 0)))
            forward(spectrum[:block], roots)
            for n in range(block):
                store(spectrum, (block + n, 0), rotated(load(taps, (n, 0)), roots, n, BACK))
            forward(spectrum[block:], roots)


@inner
def filter_block(spectra: Reals, inputs: Reals, work: Reals, outputs: Reals, roots: Reals) -> None:
    """The filters' outputs over the block, by overlap-save: three to five rows of them."""
    rows, block = len(outputs), len(work) // 2
    # One loop serves any number of rows. With fewer than five, it repeats the last.
    for k in range(2 * block):
        c, a = _partial_sums(spectra[C], inputs, k), _partial_sums(spectra[A], inputs, k)
        b = _partial_sums(spectra[B], inputs, k)
        first = _partial_sums(spectra[min(W, rows - 1)], inputs, k)
        last = _partial_sums(spectra[rows - 1], inputs, k)
        four, fifth = _folded(_folded(c, a), _folded(b, first)), _folded(last, last)
        fifth = _folded(fifth, fifth)
        store(work, (k, 0), _lower_fours(four, fifth) + _upper_fours(four, fifth))
    inverse(work, roots)
    for row in range(rows):
        for n in range(block):
            outputs[row, n] = work[block + n, row] * (0.5 / block)


@inlined
def _partial_sums(spectra: Reals, inputs: Reals, k: int) -> Lanes:
    summed = product(load(spectra, (0, k, 0)), load(inputs, (0, k, 0)))
    for group in range(1, len(inputs)):
        summed = summed + product(load(spectra, (group, k, 0)), load(inputs, (group, k, 0)))
    return summed


@inlined
def _folded(first: Lanes, second: Lanes) -> Lanes:
    """In each four lanes, the sums of the first's two pairs and then those of the second's."""
    return _evens(first, second) + _odds(first, second)


@inner
def transform_theta(theta: Reals, recent: Reals, powers: Reals, roots: Reals) -> None:
    """Transform the polynomials, and with them the newest block, weighted by its age."""
    block = len(recent)
    for n in range(block):
        theta[n, _NEWEST] = recent[n, 0] * powers[block - 1 - n]
    forward_real(theta, block + 1, roots)


@inner
def update_filters(
    filters: Reals, spectra: Reals, theta: Reals, taps: int, mask: Reals, roots: Reals
) -> None:
    """Apply the polynomial matrix by overlap-add: it replaces C, and is added to the others.

    theta: (2L, 16), from `transform_theta`.
    mask: (groups, 2, 16), from `padding_mask`.
    """
    rows, groups, block, _ = filters.shape
    last_group, last_lane, last = taps // block // WIDTH, taps // block % WIDTH, taps % block
    # From the last group back, so that each spills into one that is already done.
    for group in range(groups - 1, -1, -1):
        for k in range(2 * block):
            c, a = load(spectra, (C, group, k, 0)), load(spectra, (A, group, k, 0))
            b = load(spectra, (B, group, k, 0))
            real, imaginary, sign = rows_of(k)
            sources = ((C, c, turn(c) * sign), (A, a, turn(a) * sign), (B, b, turn(b) * sign))
            for row in range(rows):
                change = zeros(spectra)
                for source, spectrum, turned in sources:
                    at = np.uintp(lane(row, source))
                    change = change + spectrum * theta[real, at] + turned * theta[imaginary, at]
                store(spectra, (row, group, k, 0), change)
        for row in range(rows):
            even, odd = spectra[row, group, :block], spectra[row, group, block:]
            inverse(even, roots)
            inverse(odd, roots)
            for n in range(block):
                u, v = load(even, (n, 0)), rotated(load(odd, (n, 0)), roots, n, AHEAD)
                heads, tails, part = u + v, u - v, 1 if n > last else 0
                change = (heads + _moved_up(tails, zeros(spectra))) * load(mask, (group, part, 0))
                old = zeros(spectra) if row == C else load(filters, (row, group, n, 0))
                store(filters, (row, group, n, 0), old + change)
                if group + 1 < groups:
                    store(odd, (n, 0), tails)
                    filters[row, group + 1, n, 0] += odd[n, WIDTH - 1] * mask[group + 1, part, 0]
    for row in range(W, rows):
        filters[row, last_group, last, last_lane] = 0.0


@inner
def update_covariance(
    rho: Reals, inputs: Reals, theta: Reals, decay: float, work: Reals, roots: Reals
) -> None:
    """ρ[j] ← λᴸρ[j] + Σ λ^age x(n) x(n − j), the first column of the covariance matrix."""
    groups, block, _ = rho.shape
    for group in range(groups):
        for k in range(2 * block):
            past = conjugate(load(inputs, (group, k, 0)))
            real, imaginary, sign = rows_of(k)
            store(work, (k, 0), times(past, theta[real, _NEWEST], sign * theta[imaginary, _NEWEST]))
        inverse(work, roots)
        for n in range(block):
            news = load(work, (block + n, 0)) * (0.5 / block)
            store(rho, (group, n, 0), load(rho, (group, n, 0)) * decay + news)
