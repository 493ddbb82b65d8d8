"""What the filter's kernel reads and writes.

A track's *state* is one flat array, since 10,000 streams each have one and every array has a
header: a `TALLY`, then a `FIELD` for each measurement, then the belief.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sigstream_pipelines.block import Floats

Record: TypeAlias = Any
Records: TypeAlias = NDArray[Any]


def _doubles(*names: str) -> np.dtype[Any]:
    return np.dtype([(name, np.float64) for name in names])


TALLY = _doubles(
    "now",  # The time that the state stands at.
    "samples",
    "gated",
    "restarts",
    "count",  # Of the innovations in the log-likelihood, which takes the next two sums over them.
    "log_variances",
    "squares",
    "first",  # The first timestamp.
    "gap_start",  # The latest long silence, which readings that a device stored would fill.
    "gap_end",
)
FIELD = _doubles(
    "support",  # How many readings the track has taken.
    "last",  # The latest of them, unwrapped if it is an angle,
    "last_t",  # and its time.
    "judged",  # How many innovations are in the next, up to `MEMORY`.
    "misfit",  # Their running mean square, in standard deviations.
    "alarm",  # 1 if that has long been far too large, −1 if far too small, or else 0.
    "repeats",  # The running share of the track's readings that had the bits of the one before.
)
TALLY_SIZE, FIELD_SIZE = len(TALLY.names or ()), len(FIELD.names or ())

# One for each sample. `loglik` is of the stream so far; `count` and `squares` are of this sample's
# innovations. `alarm` is that of a doubtful field, times its number from 1.
REPORT = np.dtype(
    [("loglik", "f8"), ("count", "f8"), ("squares", "f8"), ("flags", "i4"), ("alarm", "i4")]
)
GATED, LATE, RESTARTED, DOUBTFUL = 1, 2, 4, 8


class Packed(NamedTuple):
    """A model as the kernels read it.

    steps, sensors: one entry, or one for each sample.
    rates: if there are any, steps come from them and the timestamps instead.
    periods: for each measurement, its period if it is an angle, or else 0.
    freedom: the data's degrees of freedom a measurement. Under 1, the measurements are coordinates
        of one thing, and are judged together.
    """

    steps: Floats
    rates: Floats
    sensors: Floats
    periods: Floats
    freedom: float


class Batch(NamedTuple):
    """Samples on their way through the kernel, with a row for each in what comes out.

    stated: empty, or each sample's own standard deviation, which holds where it is positive.
    variances: of the innovations. After an update, of each independent equation's, in their order.
    history: empty, or takes a strip or a belief for each sample, as its shape allows.
    """

    model: Packed
    y: Floats
    t: Floats
    stated: Floats
    x: Floats
    std: Floats
    innovation: Floats
    variances: Floats
    reports: Records
    history: Floats
    scratch: Floats
