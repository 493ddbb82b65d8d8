"""The host's part after a run of the arrays: innovations, likelihood and time."""

import math
from typing import NamedTuple

from sigstream_hardware.jit.kernels import inner
from sigstream_pipelines.block import Floats
from sigstream_pipelines.kalman.kernels.layout import Records
from sigstream_pipelines.kalman.kernels.tally import add_innovation, books_of, close_sample, tick


class Fed(NamedTuple):
    """What went into the arrays and came out, with a row for each sample.

    t: empty unless the model is kinematic.
    before: the estimate at the sample before.
    squares, spreads: each whitened equation's squared innovation over its variance, and that.
    """

    y: Floats
    t: Floats
    before: Floats
    F: Floats
    c: Floats
    H: Floats
    log_det_R: Floats
    squares: Floats
    spreads: Floats


@inner
def keep_books(
    state: Floats, fed: Fed, innovation: Floats, reports: Records, freedom: float
) -> None:
    """Take the predictions off the measurements in `innovation`, and tally those samples."""
    n, m = fed.before.shape[1], innovation.shape[1]
    tallies, fields, _ = books_of(state, m)
    tally = tallies[0]
    for k in range(len(innovation)):
        for j in range(n):
            predicted = fed.c[k, j]
            for p in range(n):
                predicted += fed.F[k, j, p] * fed.before[k, p]
            for i in range(m):
                innovation[k, i] -= fed.H[k, i, j] * predicted
        if len(fed.t):
            tick(tally, fed.t[k])
        tally.samples += 1
        tally.log_variances += fed.log_det_R[k]
        report, squares = reports[k], fed.squares[k]
        report.count, report.squares, report.flags, report.alarm = 0.0, 0.0, 0, 0
        for i in range(m):
            if squares[i] < math.inf and not math.isnan(innovation[k, i]):
                add_innovation(tally, report, squares[i], fed.spreads[k, i])
            else:
                squares[i] = math.nan
        close_sample(tally, fields, report, fed.y[k], squares, freedom)
