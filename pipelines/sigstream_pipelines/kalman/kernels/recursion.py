"""The filter's loop over a batch of samples: predict, compare, update, report.

The loop takes ordinary samples only. It stops at one that is late or outside the gate, and leaves
the verdict to `tracking`, so none of that code is compiled or slows the loop.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sigstream_hardware.jit.kernels import inlined, inner
from sigstream_hardware.jit.scratch import carve
from sigstream_pipelines.block import Floats
from sigstream_pipelines.kalman.kernels import floors
from sigstream_pipelines.kalman.kernels.belief import (
    ANCHOR,
    COVARIANCE,
    DIFFUSE,
    FINE_TOLERANCE,
    FORM,
    MEAN,
    STD,
    TOLERANCE,
    forget,
    observe,
    predict,
    summarise,
)
from sigstream_pipelines.kalman.kernels.dynamics import KIND, MATRICES, STILL, kinematics, whiten
from sigstream_pipelines.kalman.kernels.equations import LEARN, PROBE, copy
from sigstream_pipelines.kalman.kernels.layout import RESTARTED, Batch, Record, Records
from sigstream_pipelines.kalman.kernels.sensors import GIVEN, equations_of, stated_variance
from sigstream_pipelines.kalman.kernels.tally import (
    WILD,
    add_innovation,
    books_of,
    close_sample,
    tick,
)

LARGEST = 1e100  # Of a measurement, so that its square can be summed.
OVERFLOW = 1e140  # Of an estimate or its standard deviation.
LATEST = 1e20  # Of a timestamp, so that a gap's fifth power is a number.


class _Room(NamedTuple):
    """`Batch.scratch`, cut up.

    step: a kinematic model's. rows, noise: a sample's equations, and their covariance.
    used, squares: for each field, the value to learn from and its squared innovation, or NaN.
    """

    work: Floats
    strip: Floats
    step: Floats
    rows: Floats
    noise: Floats
    used: Floats
    squares: Floats


def scratch_size(n: int, m: int) -> int:
    return (5 * n + 4) * (2 * n + 2) + m * (n + 2) + (m + 2) * m


@inner
def run(
    state: Floats, batch: Batch, start: int, stop: int, gate: float, taken: NDArray[np.bool_]
) -> int:
    """Filter these rows of the batch, and return the first that is not done.

    A late row is not begun. One with a value outside the gate is predicted, and gets innovations
    and their variances, but no update. To finish it, call again and say which values are `taken`.
    Returns −1, having changed nothing, if `start` is 0 and any number is out of range.
    """
    model, y, t = batch.model, batch.y, batch.t
    if start == 0 and not _in_range(t, y):
        return -1
    n, m, kinematic = batch.x.shape[1], y.shape[1], len(model.rates) > 0
    tallies, fields, rest = books_of(state, m)
    tally, belief = tallies[0], carve(rest, (n + 3, n + 2))[0]
    room, last_dt = _room(batch.scratch, n, m), math.nan
    for k in range(start, stop):
        step = model.steps[min(k, len(model.steps) - 1)]
        sensor = model.sensors[min(k, len(model.sensors) - 1)]
        if kinematic:
            if t[k] < tally.now:
                return k
            step, dt = room.step, tick(tally, t[k])
            if dt != last_dt:
                kinematics(model.rates, dt, step[MATRICES])
                whiten(step)
                last_dt = dt
        if not len(taken):
            if tally.samples > 0:
                kept = batch.history.shape[2] == 2 * n + 2
                predict(belief, step, batch.history[k] if kept else room.strip, room.work)
            tally.samples += 1
        tolerance = TOLERANCE
        if step[KIND] == STILL and not kinematic:
            tolerance = min(TOLERANCE, FINE_TOLERANCE * math.sqrt(tally.samples))

        _innovate(belief, sensor[GIVEN], batch, k, gate < math.inf, room, tolerance)
        errors, report = batch.innovation[k], batch.reports[k]
        _unwrap(model.periods, fields, room.used, errors)
        halted = gate < math.inf and _distance(errors, batch.variances[k], model.freedom) > gate
        for i in range(m):
            refused = len(taken) > 0 and not taken[i] and not math.isnan(room.used[i])
            room.squares[i] = WILD if refused and not halted else math.nan
            if refused or halted:
                room.used[i] = math.nan

        _update(belief, step, sensor, batch, k, tally, room, tolerance)
        if _overflowed(belief):
            forget(belief)
            tally.restarts += 1
            report.flags = RESTARTED
        close_sample(tally, fields, report, room.used, room.squares, model.freedom)
        for i in range(n):
            batch.x[k, i], batch.std[k, i] = belief[MEAN, i], belief[STD, i]
        if batch.history.shape[2] == n + 2:
            copy(belief, batch.history[k])
        if halted:
            return k
    return stop


@inlined
def _room(scratch: Floats, n: int, m: int) -> _Room:
    work, scratch = carve(scratch, (3 * n + 4, 2 * n + 2))
    step, scratch = carve(scratch, (2, n, 2 * n + 2))
    rows, scratch = carve(scratch, (m, n + 2))
    noise, scratch = carve(scratch, (m + 2, m))
    return _Room(work, work[2 * n + 1 :], step, rows, noise, noise[m], noise[m + 1])


@inlined
def _in_range(t: Floats, y: Floats) -> bool:
    fine = True
    for k in range(len(t)):
        fine &= abs(t[k]) <= LATEST
    for k in range(len(y)):
        for i in range(y.shape[1]):
            fine &= not abs(y[k, i]) > LARGEST
    return fine


@inlined
def _innovate(
    belief: Floats, sensor: Floats, batch: Batch, k: int, gated: bool, room: _Room, tolerance: float
) -> None:
    """Each measurement less its prediction and, for a gate, the variance of that."""
    n, row, stated = batch.x.shape[1], room.rows[0], stated_variance(batch, k)
    diffuse = belief[FORM] == DIFFUSE
    for i in range(len(room.used)):
        room.used[i], batch.variances[k, i] = batch.y[k, i], math.nan
        error = room.used[i] - sensor[i, n]
        for j in range(n):
            error -= sensor[i, j] * belief[ANCHOR if diffuse else MEAN, j]
        if (diffuse or gated) and not math.isnan(error):
            for j in range(n):
                row[j] = sensor[i, j]
            row[n], row[n + 1] = error, stated if stated > 0.0 else sensor[i, n + 1 + i]
            observe(belief, row, room.work, tolerance, PROBE)
            batch.variances[k, i] = row[n + 1]
            if diffuse:
                error = row[n] if row[n + 1] < math.inf else math.nan
        batch.innovation[k, i] = error


@inlined
def _update(
    belief: Floats,
    step: Floats,
    sensor: Floats,
    batch: Batch,
    k: int,
    tally: Record,
    room: _Room,
    tolerance: float,
) -> None:
    """Learn from the values in `room.used`, one independent equation after another."""
    report, rows, anchor, field = batch.reports[k], room.rows, belief[ANCHOR], 0
    report.count, report.squares, report.flags, report.alarm = 0.0, 0.0, 0, 0
    stated = stated_variance(batch, k)
    for i in range(equations_of(sensor, room.used, stated, anchor, rows, room.noise)):
        if rows[i, -1] == 0.0 and belief[FORM] == COVARIANCE:
            floors.review(belief, anchor, step, room.work[0])
            floors.mark(belief, anchor, rows[i])
        observe(belief, rows[i], room.work, tolerance, LEARN)
        residual, variance = rows[i, -2], rows[i, -1]
        batch.variances[k, i] = variance
        while math.isnan(room.used[field]):
            field += 1
        if 0.0 < variance < math.inf:
            room.squares[field] = residual / variance * residual
            add_innovation(tally, report, room.squares[field], variance)
        field += 1
    summarise(belief, room.work, tolerance)


@inlined
def _unwrap(periods: Floats, fields: Records, y: Floats, errors: Floats) -> None:
    """Turn each angle to within half a period of its prediction, or else of the last reading."""
    for i in range(len(y)):
        if periods[i] > 0.0:
            away = y[i] - fields[i].last if math.isnan(errors[i]) else errors[i]
            turns = periods[i] * np.rint(away / periods[i])
            if not math.isnan(turns):
                y[i] -= turns
                errors[i] -= turns


@inlined
def _distance(errors: Floats, variances: Floats, freedom: float) -> float:
    """In standard deviations: of the worst measurement, or of all if they are judged together."""
    square = 0.0
    for i in range(len(errors)):
        if 0.0 < variances[i] < math.inf:
            own = errors[i] / variances[i] * errors[i]
            square = square + own if freedom < 1.0 else max(square, own)
    return math.sqrt(square)


@inlined
def _overflowed(belief: Floats) -> bool:
    """Whether an unstable model has run out of range."""
    sound = True
    for i in range(belief.shape[1] - 2):
        sound &= abs(belief[ANCHOR, i]) < OVERFLOW
        sound &= belief[FORM] == DIFFUSE or abs(belief[MEAN, i]) + belief[STD, i] < OVERFLOW
    return not sound
