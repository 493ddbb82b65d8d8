"""The filter's loop over a block of samples: predict, gate, update, report."""

import math

import numpy as np

from sigstream_hardware.jit.kernels import inner, kernel
from sigstream_hardware.jit.scratch import carve
from sigstream_pipelines.block import Floats
from sigstream_pipelines.kalman.kernels import traces
from sigstream_pipelines.kalman.kernels.belief import (
    ANCHOR,
    COVARIANCE,
    DIFFUSE,
    DUST,
    FINE_DUST,
    FORM,
    MEAN,
    STD,
    forget,
    observe,
    predict,
    summarise,
)
from sigstream_pipelines.kalman.kernels.dynamics import MATRICES, STILL, kinematics, tick, whiten
from sigstream_pipelines.kalman.kernels.equations import LEARN, PROBE, copy
from sigstream_pipelines.kalman.kernels.sensors import GIVEN, equations_of

# A stream's single numbers share one array, the `tally`, since every argument slows a call. After
# the two of the clock come counts, three sums over the innovations, settings, and for each
# measurement its refusals in a row. FREEDOM is the data's degrees of freedom a measurement: under
# 1, the measurements are coordinates of one thing, and pass the gate together or not at all.
SAMPLES, GATED, RESTARTS = range(2, 5)
COUNT, LOG_VARIANCES, SQUARES = range(5, 8)
GATE, PATIENCE, FREEDOM, HAS_PRIOR, STREAKS = range(8, 13)

LARGEST = 1e100  # Of a measurement, so that its square can be summed.
OVERFLOW = 1e140  # Of an estimate or its standard deviation.
LATEST = 1e20  # Of a timestamp, so that a gap's fifth power is a number.


def new_scratch(n: int, m: int) -> Floats:
    """The last argument of `run`, which cuts it up. One thread at a time may use it."""
    return np.empty((5 * n + 4) * (2 * n + 2) + m * (n + 2) + (m + 1) * m)


@kernel(_nrt=False, no_cfunc_wrapper=True)
def run(
    belief: Floats,
    tally: Floats,
    steps: Floats,
    rates: Floats,
    sensors: Floats,
    t: Floats,
    y: Floats,
    estimates: Floats,
    innovation: Floats,
    record: Floats,
    scratch: Floats,
) -> float:
    """Filter the rows of y into estimates[0] (means), estimates[1] (std) and innovation[0].

    innovation[1] gets the variance of each independent equation's innovation, in their order.
    `steps` and `sensors` hold one entry, or one a sample. If there are `rates`, steps come from
    the timestamps instead. `record` takes a strip or a belief for each sample, as its shape allows.
    Returns the log-likelihood so far, or NaN, having changed nothing, if a number is out of range.
    """
    if not in_range(t, y):
        return math.nan
    n, m = belief.shape[1] - 2, y.shape[1]
    work, scratch = carve(scratch, (3 * n + 4, 2 * n + 2))
    timed, scratch = carve(scratch, (2, n, 2 * n + 2))
    rows, scratch = carve(scratch, (m, n + 2))
    noise, scratch = carve(scratch, (m + 1, m))
    strip, used, last_dt = work[2 * n + 1 :], noise[m], math.nan
    for k in range(len(y)):
        step, sensor = steps[min(k, len(steps) - 1)], sensors[min(k, len(sensors) - 1)]
        if len(rates):
            step, dt = timed, tick(tally, t[k])
            if dt != last_dt:
                kinematics(rates, dt, timed[MATRICES])
                whiten(timed)
                last_dt = dt
        if tally[SAMPLES] > 0:
            predict(belief, step, record[k] if record.shape[2] == 2 * n + 2 else strip, work)
        tally[SAMPLES] += 1
        dust = DUST
        if step[MATRICES, 0, -1] == STILL and not len(rates):
            dust = min(DUST, FINE_DUST * math.sqrt(tally[SAMPLES]))

        given, errors = sensor[GIVEN], innovation[0, k]
        _innovate(belief, given, y[k], tally[GATE], errors, used, rows[0], work, dust)
        _gate(belief, tally, y[k], used)
        for i in range(equations_of(sensor, used, belief[ANCHOR], rows, noise)):
            if rows[i, -1] == 0.0 and belief[FORM] == COVARIANCE:
                traces.review(belief, belief[ANCHOR], step, work[0])
                traces.mark(belief, belief[ANCHOR], rows[i])
            observe(belief, rows[i], work, dust, LEARN)
            residual, variance = rows[i, n], rows[i, n + 1]
            innovation[1, k, i] = variance
            if 0.0 < variance < math.inf:
                tally[COUNT] += 1
                tally[LOG_VARIANCES] += math.log(variance)
                tally[SQUARES] += residual / variance * residual
        summarise(belief, work, dust)
        _report(belief, tally, estimates[0, k], estimates[1, k])
        if record.shape[2] == n + 2:
            copy(belief, record[k])
    return loglik(tally)


@kernel(_nrt=False)
def loglik(tally: Floats) -> float:
    spread = tally[COUNT] * math.log(2 * math.pi) + tally[LOG_VARIANCES]
    return float(0.0 - 0.5 * (tally[FREEDOM] * spread + tally[SQUARES]))


@kernel(_nrt=False)
def in_range(t: Floats, y: Floats) -> bool:
    fine = True
    for k in range(len(t)):
        fine &= abs(t[k]) <= LATEST
    for k in range(len(y)):
        for i in range(y.shape[1]):
            fine &= not abs(y[k, i]) > LARGEST
    return fine


@inner
def _innovate(
    belief: Floats,
    sensor: Floats,
    y: Floats,
    gate: float,
    innovation: Floats,
    distance: Floats,
    row: Floats,
    work: Floats,
    dust: float,
) -> None:
    """Each measurement's innovation and, for a gate, how many standard deviations that is."""
    n = len(row) - 2
    diffuse = belief[FORM] == DIFFUSE
    for i in range(len(y)):
        error, distance[i] = y[i] - sensor[i, n], 0.0
        for j in range(n):
            error -= sensor[i, j] * belief[ANCHOR if diffuse else MEAN, j]
        if (diffuse or gate < math.inf) and not math.isnan(error):
            for j in range(n):
                row[j] = sensor[i, j]
            row[n], row[n + 1] = error, sensor[i, n + 1 + i]
            observe(belief, row, work, dust, PROBE)
            if diffuse:
                error = row[n] if row[n + 1] < math.inf else math.nan
            if 0.0 < row[n + 1] < math.inf:
                distance[i] = abs(error) / math.sqrt(row[n + 1])
        innovation[i] = error


@inner
def _gate(belief: Floats, tally: Floats, y: Floats, used: Floats) -> None:
    """Replace the distances in `used` with the measurements, or with NaN for those refused.

    One that is still out after PATIENCE refusals in a row shows that the jump was real.
    """
    together, refused, jump = 0.0, False, 0.0
    for i in range(len(y)):
        together += used[i] * used[i]
    for i in range(len(y)):
        distance = math.sqrt(together) if tally[FREEDOM] < 1 else used[i]
        used[i] = y[i]
        if distance > tally[GATE]:
            used[i], refused = math.nan, True
            tally[STREAKS + i] += 1
            if tally[STREAKS + i] > tally[PATIENCE]:
                jump = max(jump, distance)
        elif not math.isnan(y[i]):
            tally[STREAKS + i] = 0
    if jump == 0.0:
        tally[GATED] += refused
        return
    tally[RESTARTS] += 1
    for i in range(len(y)):
        used[i], tally[STREAKS + i] = y[i], 0
    if tally[HAS_PRIOR]:  # Measurements alone may never determine the state, so only loosen it.
        for i in range(belief.shape[1] - 2):
            belief[i, -1] *= min(1e6 * jump * jump, 1e30)
    else:
        forget(belief)


@inner
def _report(belief: Floats, tally: Floats, mean: Floats, std: Floats) -> None:
    """Copy the estimate out. An unstable model that has run out of range starts afresh."""
    sound = True
    for i in range(len(mean)):
        sound &= abs(belief[ANCHOR, i]) < OVERFLOW
        sound &= belief[FORM] == DIFFUSE or abs(belief[MEAN, i]) + belief[STD, i] < OVERFLOW
    if not sound:
        forget(belief)
        tally[RESTARTS] += 1
    for i in range(len(mean)):
        mean[i], std[i] = belief[MEAN, i], belief[STD, i]
