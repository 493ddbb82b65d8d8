"""What the filter knows of the state, and the steps that change it in either form.

A belief is an array (n + 3, n + 2): a triangle, and under it the rows ANCHOR, MEAN and STD. The
triangle describes x − anchor, and the anchor follows the estimate, so rounding errors scale with
the uncertainty and not with the size of x. The last place of the row STD holds the form.

`work` is scratch space, (2n + 1, 2n + 2). A `strip`, (n + 3, 2n + 2), records a prediction for
the smoother: the first strip, the anchors BEFORE and AFTER, and the ORDER of its columns.
"""

import math

from sigstream_hardware.jit.kernels import inner
from sigstream_pipelines.block import Floats
from sigstream_pipelines.kalman.kernels import covariance, information
from sigstream_pipelines.kalman.kernels.dynamics import (
    EQUATIONS,
    INTEGRATING,
    KIND,
    MATRICES,
    SINGULAR,
    STILL,
)
from sigstream_pipelines.kalman.kernels.equations import (
    PROBE,
    absorb,
    absorb_exactly,
    clear,
    is_full,
    measure,
)

ANCHOR, MEAN, STD = -3, -2, -1
BEFORE, AFTER, ORDER = -3, -2, -1
FORM = (-1, -1)
DIFFUSE, INFORMATION, COVARIANCE = 0, 1, 2  # The first is the second with empty rows.

# What counts as zero while the state is not determined, as a fraction of the terms that cancelled.
# Predictions pile up rounding errors; a plain regression can afford to look much closer.
TOLERANCE, FINE_TOLERANCE = 1e-11, 1e-14
# A mean this many standard deviations from zero can't be cancelled by the next readings.
WELL_KNOWN = 16


@inner
def forget(belief: Floats) -> None:
    """Know nothing."""
    n = belief.shape[1] - 2
    clear(belief, n)
    for i in range(n):
        belief[ANCHOR, i], belief[MEAN, i], belief[STD, i] = 0.0, math.nan, math.nan
    belief[FORM] = DIFFUSE


@inner
def predict(belief: Floats, step: Floats, strip: Floats, work: Floats) -> None:
    """Move one step on. Unless the belief is diffuse, its MEAN must be current, and stays so."""
    equations, matrices = step[EQUATIONS], step[MATRICES]
    n, kind = len(matrices), step[KIND]
    if kind != STILL and belief[FORM] == INFORMATION:
        _move_anchor(belief)
    for i in range(n):
        strip[BEFORE, i], strip[ORDER, i], work[0, i] = belief[ANCHOR, i], i, belief[MEAN, i]
    for i in range(n):
        anchor = mean = matrices[i, 2 * n]
        for j in range(n):
            anchor += matrices[i, n + j] * strip[BEFORE, j]
            mean += matrices[i, n + j] * work[0, j]
        belief[ANCHOR, i], strip[AFTER, i], belief[MEAN, i] = anchor, anchor, mean

    if kind == STILL:
        for i in range(n):
            for j in range(2 * n + 2):
                strip[i, j] = -equations[i, j]
    elif belief[FORM] == DIFFUSE:
        information.predict_diffuse(belief, equations, strip, work, strip[ORDER], TOLERANCE)
        summarise(belief, work, TOLERANCE)
    else:
        if belief[FORM] == INFORMATION:
            stiff = math.inf if kind == INTEGRATING else information.STIFF
            if kind != SINGULAR and information.predict(belief, equations, strip, work, stiff):
                return
            covariance.convert(belief, n, work)
            belief[FORM] = COVARIANCE
        covariance.predict(belief, step, work)
        for i in range(n):
            belief[ANCHOR, i] = belief[MEAN, i]


@inner
def _move_anchor(belief: Floats) -> None:
    """Anchor a state at its mean only if that is well known: a wild guess would have to cancel."""
    n = belief.shape[1] - 2
    for j in range(n):
        anchor = belief[MEAN, j] if abs(belief[MEAN, j]) > WELL_KNOWN * belief[STD, j] else 0.0
        shift = anchor - belief[ANCHOR, j]
        if shift != 0.0:
            for i in range(j):
                belief[i, n] -= belief[i, j] * shift
            belief[j, n] -= shift
            belief[ANCHOR, j] = anchor


@inner
def observe(belief: Floats, row: Floats, work: Floats, tolerance: float, learn: bool) -> None:
    """Turn an equation in x − anchor into its innovation and variance, and perhaps learn from it.

    The variance is infinite if the belief could not predict the equation.
    """
    n = len(row) - 2
    if belief[FORM] == INFORMATION and learn:
        if row[-1] > 0.0:
            absorb(belief, n, row)
            return
        covariance.convert(belief, n, work)
        belief[FORM] = COVARIANCE
    if belief[FORM] == COVARIANCE:
        covariance.update(belief, n, row, work[0], learn)
    else:
        measure(row, work[0])
        absorb_exactly(
            belief, n, row, work[0], tolerance if belief[FORM] == DIFFUSE else 0.0, learn
        )


@inner
def summarise(belief: Floats, work: Floats, tolerance: float) -> None:
    """Work out the rows MEAN and STD, with NaN for what is not determined."""
    n = belief.shape[1] - 2
    if belief[FORM] == DIFFUSE:
        if not is_full(belief, n):
            _summarise_diffuse(belief, work[1][: n + 2], work[0], tolerance)
            return
        belief[FORM] = INFORMATION
    inverted = belief[FORM] == COVARIANCE
    if not inverted:
        information.invert(belief, n, work)
    inverse = belief if inverted else work
    for i in range(n):
        shift, variance = 0.0, belief[i, n + 1]
        for j in range(i + 1, n):
            shift += inverse[i, j] * belief[j, n]
            variance += inverse[i, j] * belief[j, n + 1] * inverse[i, j]
        belief[MEAN, i] = belief[ANCHOR, i] + (belief[i, n] + (0.0 if inverted else shift))
        belief[STD, i] = math.sqrt(variance)


@inner
def _summarise_diffuse(belief: Floats, row: Floats, size: Floats, tolerance: float) -> None:
    """The innovation of the exact equation xᵢ = anchorᵢ tells the mean and variance of xᵢ."""
    n = len(row) - 2
    for i in range(n):
        for j in range(n + 2):
            row[j] = size[j] = 1.0 if i == j else 0.0
        absorb_exactly(belief, n, row, size, tolerance, PROBE)
        known = row[-1] < math.inf
        belief[MEAN, i] = belief[ANCHOR, i] - row[n] if known else math.nan
        belief[STD, i] = math.sqrt(row[-1]) if known else math.nan
