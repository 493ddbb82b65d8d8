"""Stretches in which a noisy sensor stands still: a lamp that is off, or a reading that is stuck.

They say nothing of its noise or of how the signal moves, and would pull both levels towards zero.
"""

import numpy as np
from numpy.typing import NDArray

from sigstream_pipelines.block import Floats

LONG = 20  # Times a usual run of one value, which is far beyond chance.
USUAL = 0.75  # The quantile of the runs' lengths that is taken as usual.
BREAK = 8  # Samples between two repeats of one value. A few wild ones don't end its run.
COARSE = 1 / 3  # Of the changes. With so many in the last digit, rounding holds the values.


def idle(y: Floats) -> NDArray[np.bool_]:
    """The rows of each long run of one value, but for its first. The columns are of one thing."""
    found, rows = np.zeros(len(y), bool), np.flatnonzero(~np.isnan(y).any(axis=1))
    y = y[rows]
    changes = np.abs(np.diff(y, axis=0)).max(axis=1)
    moves, repeats = np.flatnonzero(changes), 1 + np.flatnonzero(changes == 0)
    if not len(moves) or _is_coarse(changes[moves]):
        return found
    lengths = np.diff(moves, prepend=-1, append=len(changes))
    long = LONG * np.quantile(lengths, USUAL, method="lower")
    ends = (np.diff(repeats) > BREAK) | np.diff(y[repeats], axis=0).any(axis=1)
    for run in np.split(repeats, 1 + np.flatnonzero(ends)):
        if len(run) >= long:
            span = slice(run[0], run[-1] + 1)
            found[rows[span]] = (y[span] == y[run[0]]).all(axis=1)
    return found


def _is_coarse(changes: Floats) -> bool:
    digit = np.quantile(changes, 0.1, method="lower")  # Not the least, which may be a wild one's.
    return bool(np.mean(changes < 1.5 * digit) >= COARSE)
