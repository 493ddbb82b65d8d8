"""The filter's loop over a block of samples: predict, gate, update, report.

A `sensor` is the array [H | d | R] of y = H·x + d + v, with v ~ N(0, R).
"""

import math

import numpy as np
from numba import boolean, int64

from sigstream_hardware.jit import kernel
from sigstream_pipelines.block import Floats
from sigstream_pipelines.kalman.belief import (
    ANCHOR,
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
from sigstream_pipelines.kalman.dynamics import MATRICES, STILL, kinematics, tick, whiten
from sigstream_pipelines.kalman.equations import LEARN, PROBE, copy, decorrelate, inner

# Places in a stream's `tally`, after the two of its clock. COUNT, LOG_VARIANCES and SQUARES are
# sums over the innovations, and from STREAKS on come each measurement's refusals in a row.
SAMPLES, COUNT, LOG_VARIANCES, SQUARES, GATED, RESTARTS, STREAKS = range(2, 9)
# Places in `rules`.
GATE, PATIENCE, TOGETHER, HAS_PRIOR = range(4)

LARGEST = 1e100  # Of a measurement, so that its square can be summed.
LATEST = 1e20  # Of a timestamp, so that a gap's fifth power is a number.


@kernel
def run(
    belief: Floats,
    tally: Floats,
    steps: Floats,
    rates: Floats,
    sensors: Floats,
    rules: Floats,
    t: Floats,
    y: Floats,
    estimates: Floats,
    innovation: Floats,
    strips: Floats,
    beliefs: Floats,
) -> bool:
    """Filter the rows of y into estimates[0] (means), estimates[1] (std) and innovation[0].

    innovation[1] gets the variance of each independent equation's innovation, in their order.
    `steps` and `sensors` hold one entry, or one a sample. If there are `rates`, steps come from
    the timestamps instead. `strips` and `beliefs`, unless empty, record each sample for a smoother.
    Returns False, having changed nothing, if a number is out of range.
    """
    if not in_range(t, y):
        return False
    n, m = belief.shape[1] - 2, y.shape[1]
    work, strip = np.empty((2 * n + 1, 2 * n + 2)), np.empty((n + 3, 2 * n + 2))
    rows, noise = np.empty((m, n + 2)), np.empty((m + 1, m))
    timed, used, last_dt = np.empty((2, n, 2 * n + 2)), noise[m], math.nan
    for k in range(len(y)):
        step, sensor = steps[min(k, len(steps) - 1)], sensors[min(k, len(sensors) - 1)]
        if len(rates):
            step, dt = timed, tick(tally, t[k])
            if dt != last_dt:
                kinematics(rates, dt, timed[MATRICES])
                whiten(timed)
                last_dt = dt
        if tally[SAMPLES] > 0:
            predict(belief, step, strips[k] if len(strips) else strip, work)
        tally[SAMPLES] += 1
        dust = DUST
        if step[MATRICES, 0, -1] == STILL:
            dust = min(DUST, FINE_DUST * math.sqrt(tally[SAMPLES]))

        _innovate(belief, sensor, y[k], rules[GATE], innovation[0, k], used, rows[0], work, dust)
        _gate(belief, tally, rules, y[k], used)
        for i in range(equations_of(sensor, used, belief[ANCHOR], rows, noise)):
            observe(belief, rows[i], work, dust, LEARN)
            residual, variance = rows[i, n], rows[i, n + 1]
            innovation[1, k, i] = variance
            if 0.0 < variance < math.inf:
                tally[COUNT] += 1
                tally[LOG_VARIANCES] += math.log(variance)
                tally[SQUARES] += residual / variance * residual
        summarise(belief, work, dust)
        _report(belief, tally, estimates[0, k], estimates[1, k])
        if len(beliefs):
            copy(belief, beliefs[k])
    return True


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
def _gate(belief: Floats, tally: Floats, rules: Floats, y: Floats, used: Floats) -> None:
    """Replace the distances in `used` with the measurements, or with NaN for those refused.

    One that is still out after PATIENCE refusals in a row shows that the jump was real.
    """
    together, refused, jump = 0.0, False, 0.0
    for i in range(len(y)):
        together += used[i] * used[i]
    for i in range(len(y)):
        distance = math.sqrt(together) if rules[TOGETHER] else used[i]
        used[i] = y[i]
        if distance > rules[GATE]:
            used[i], refused = math.nan, True
            tally[STREAKS + i] += 1
            if tally[STREAKS + i] > rules[PATIENCE]:
                jump = max(jump, distance)
        elif not math.isnan(y[i]):
            tally[STREAKS + i] = 0
    if jump == 0.0:
        tally[GATED] += refused
        return
    tally[RESTARTS] += 1
    for i in range(len(y)):
        used[i], tally[STREAKS + i] = y[i], 0
    if rules[HAS_PRIOR]:  # Measurements alone may never determine the state, so only loosen it.
        for i in range(belief.shape[1] - 2):
            belief[i, -1] *= min(1e6 * jump * jump, 1e30)
    else:
        forget(belief)


@inner
def equations_of(sensor: Floats, y: Floats, anchor: Floats, rows: Floats, noise: Floats) -> int:
    """Write the measurements that are present as independent equations in x − anchor: how many."""
    n, count, correlated = rows.shape[1] - 2, int64(0), False
    for i in range(len(y)):
        if math.isnan(y[i]):
            continue
        error = y[i] - sensor[i, n]
        for j in range(n):
            rows[count, j] = sensor[i, j]
            error -= sensor[i, j] * anchor[j]
        rows[count, n], rows[count, n + 1] = error, sensor[i, n + 1 + i]
        column = 0
        for j in range(len(y)):
            if not math.isnan(y[j]):
                noise[count, column] = sensor[i, n + 1 + j]
                correlated |= i != j and noise[count, column] != 0.0
                column += 1
        count += 1
    if correlated:
        decorrelate(noise, rows, count, boolean(False))
    return int(count)


@inner
def _report(belief: Floats, tally: Floats, mean: Floats, std: Floats) -> None:
    """Copy the estimate out. An unstable model that has run out of range starts afresh."""
    sound = True
    for i in range(len(mean)):
        sound &= abs(belief[ANCHOR, i]) < 1e140
        sound &= belief[FORM] == DIFFUSE or abs(belief[MEAN, i]) + belief[STD, i] < 1e140
    if not sound:
        forget(belief)
        tally[RESTARTS] += 1
    for i in range(len(mean)):
        mean[i], std[i] = belief[MEAN, i], belief[STD, i]
