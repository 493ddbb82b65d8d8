"""How rare a value of a summary is, judged against that summary's own past.

Real signals are far from Gaussian and far from independent, so no law is assumed. The past is the
highest and the lowest value in each of the last n blocks, and a rarity is a number of blocks:

    by rank:   (n + 1)/(c + 1), where c of them went as far. It is exact if blocks are alike.
    by margin: that, times 1 + excess/(MARGIN·h), for an excess over the record.
    by tail:   (n + 1)/2 · (1 + ln(1 + excess/h)/L)ᵏ, for an excess over the second highest.

Here h is half the range. The last is the predictive law of a Pareto tail, with L the sum of k
weighted spacings of the logarithms of the highest peaks (Hill's estimator, less the highest). It
holds however heavy the tail, and errs on the safe side for a light one. The margin is quicker to
find real faults, but is a rule of thumb, to be believed only so far.
"""

import math

import numpy as np

from sigstream_hardware.jit.kernels import inner
from sigstream_pipelines.block import Floats
from sigstream_pipelines.detection.learning.records import Record, layout

BLOCKS = 192  # Remembered. With more, one old fault hides new ones for too long.
FEWEST_BLOCKS = 6  # Before there are this many, nearly everything is a record.
SPACINGS = 16  # The k of the tail: few enough to lie in it, and enough to fix its slope.
MARGIN = 0.025  # Of half the range: each such step past the record counts as one more record.
_LONE = 0.15  # Of half the range: how far a record is believed past the second highest peak.
_LIGHTEST = 0.1  # The least mean spacing. It is a Gaussian's, and keeps tied peaks from giving 0.
_RAREST = 1e30  # Blocks. It keeps sums finite.

# Pairs are for the upper side and, with the sign changed, the lower.
SUMMARY = layout(
    mean=float,
    readings=int,
    fresh=int,  # Values in the open block.
    blocks=int,
    peak=("f4", 2),  # Of the open block.
    peaks=("f4", (2, BLOCKS)),
    record=(float, 2),
    second=(float, 2),
    spacings=(float, 2),
)


@inner
def note(summary: Record) -> None:
    """Enter the summary's present value in the open block."""
    for side in range(2):
        value = np.float32(-summary.mean if side else summary.mean)
        if summary.fresh == 0 or value > summary.peak[side]:
            summary.peak[side] = value
    summary.fresh += 1


@inner
def rarity(summary: Record, resolution: float, quantum: float) -> tuple[float, float]:
    """The present value's rarity by rank and margin, and by the tail, each summed over the sides.

    No range counts as less than `resolution`, so that rounding surprises nobody. The tail forgives
    one `quantum`: peaks that are tied at one value say nothing of how rare the next is.
    """
    blocks = min(summary.blocks, BLOCKS)
    if blocks < FEWEST_BLOCKS:
        return 2.0, 0.0
    by_margin = by_tail = 0.0
    for side in range(2):
        value, peaks = np.float32(-summary.mean if side else summary.mean), summary.peaks[side]
        as_far = np.int32(0)
        for block in range(blocks):
            as_far = np.int32(as_far + (peaks[block] >= value))
        rank = (blocks + 1) / (as_far + 1)
        if value > summary.record[side]:
            half = max((summary.record[0] + summary.record[1]) / 2, resolution)
            rank *= 1 + (value - summary.record[side]) / (MARGIN * half)
            half = max((summary.second[0] + summary.second[1]) / 2, resolution)
            excess = math.log1p(max(value - summary.second[side] - quantum, 0.0) / half)
            growth = _spacings_used(blocks) * math.log1p(excess / summary.spacings[side])
            by_tail += min((blocks + 1) / 2 * math.exp(growth), _RAREST)
        by_margin += min(rank, _RAREST)
    return by_margin, by_tail


@inner
def close_block(summary: Record, highest: Floats) -> None:
    """Move the open block into the past. `highest` is scratch, of shape (2, SPACINGS + 2).

    A record that stands alone is believed only to a little past the second highest peak. So one
    wild reading or old fault hides nothing, and it takes two to make a thing usual.
    """
    if summary.fresh == 0:
        return
    for side in range(2):
        summary.peaks[side, summary.blocks % BLOCKS] = summary.peak[side]
    summary.fresh = 0
    summary.blocks += 1
    blocks = min(summary.blocks, BLOCKS)
    if blocks < FEWEST_BLOCKS:
        return
    for side in range(2):
        _select(summary.peaks[side, :blocks], highest[side])
    k = _spacings_used(blocks)
    half = (highest[0, 1] + highest[1, 1]) / 2
    base = max((highest[0, k + 1] + highest[1, k + 1]) / 2, 1e-300)
    for side in range(2):
        top = highest[side]
        summary.second[side] = top[1]
        summary.record[side] = min(top[0], top[1] + _LONE * half)
        spacings = 0.0
        for i in range(1, k + 1):
            height = top[i + 1] - top[k + 1] + base
            spacings += (i + 1) * math.log1p((top[i] - top[i + 1]) / height)
        summary.spacings[side] = max(spacings, k * _LIGHTEST)


@inner
def _spacings_used(blocks: int) -> int:
    return min(SPACINGS, blocks // 2 - 1)


@inner
def _select(values: Floats, highest: Floats) -> None:
    """Fill `highest` with the highest values, in falling order."""
    for place in range(len(highest)):
        highest[place] = -math.inf
    for index in range(len(values)):
        place = len(highest) - 1
        if values[index] > highest[place]:
            while place > 0 and highest[place - 1] < values[index]:
                highest[place] = highest[place - 1]
                place -= 1
            highest[place] = values[index]
