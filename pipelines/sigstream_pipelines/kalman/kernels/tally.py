"""The filter's bookkeeping, for either engine: time, likelihood, and how well the model fits."""

import math

from sigstream_hardware.jit.kernels import inlined
from sigstream_pipelines.block import Floats
from sigstream_pipelines.kalman.kernels.layout import (
    DOUBTFUL,
    FIELD,
    FIELD_SIZE,
    TALLY,
    TALLY_SIZE,
    Record,
    Records,
)

LOG_TWO_PI = math.log(2 * math.pi)
NO_NEWS = 1e-6  # For the share of repeats, which would otherwise decay into slow subnormals.
GAP_STEPS = 4  # A silence of this many mean steps has room for a run of stored readings.

# The misfit is a mean square of innovations, in standard deviations: 1 ± 0.1 if the model is right.
MEMORY = 100  # Samples in the mean, and before any verdict.
WILD = 16.0  # The most that one sample adds, so that it takes a fifth of them to raise the alarm.
TOO_LARGE = 2.0**2  # One estimate in eight is then over three of its `std` off.
TOO_SMALL = 0.25**2  # Caution does less harm, so it gets more room.
CALM, CALM_MEMORY = 0.5**2, 1000  # Things rest at times, so below this the mean moves slowly.
HYSTERESIS = 1.5  # How much nearer to 1 the misfit must come for an alarm to end.


@inlined
def books_of(state: Floats, measurements: int) -> tuple[Records, Records, Floats]:
    """A state's tally, alone in an array, its fields, and the flat rest."""
    end = TALLY_SIZE + FIELD_SIZE * measurements
    return state[:TALLY_SIZE].view(TALLY), state[TALLY_SIZE:end].view(FIELD), state[end:]


@inlined
def tick(tally: Record, t: float) -> float:
    """Move on to a timestamp that is not in the past, and return the seconds that pass."""
    if math.isnan(tally.now):
        tally.now = tally.first = t
    dt: float = t - tally.now
    if dt * tally.samples > GAP_STEPS * (tally.now - tally.first):
        tally.gap_start, tally.gap_end = tally.now, t
    tally.now = t
    return dt


@inlined
def add_innovation(tally: Record, report: Record, square: float, variance: float) -> None:
    """Count one independent innovation, whose square is given in standard deviations."""
    tally.count += 1
    tally.log_variances += math.log(variance)
    tally.squares += square
    report.count += 1
    report.squares += square


@inlined
def close_sample(
    tally: Record, fields: Records, report: Record, used: Floats, squares: Floats, freedom: float
) -> None:
    """Note each field's reading and squared innovation, either of which may be NaN."""
    spread = tally.count * LOG_TWO_PI + tally.log_variances
    report.loglik = 0.0 - 0.5 * (freedom * spread + tally.squares)
    pooled = 0.0
    for i in range(len(fields)):
        pooled += squares[i]
    for i in range(len(fields)):
        field = fields[i]
        square = squares[i] if freedom == 1.0 else pooled / (freedom * len(fields))
        # A coarse or idle sensor repeats itself, which is no sign that its noise is overstated.
        if not (math.isnan(square) or (used[i] == field.last and field.misfit <= 1.0)):
            _judge(field, min(square, WILD))
        if not math.isnan(used[i]):
            news = (1.0 if used[i] == field.last else 0.0) - field.repeats
            if abs(news) > NO_NEWS and field.support > 0.0:
                field.repeats += news / min(field.support, MEMORY)
            field.support += 1
            field.last, field.last_t = used[i], tally.now
        if field.alarm != 0.0 and report.alarm <= 0:
            report.flags |= DOUBTFUL
            report.alarm = int(field.alarm) * (i + 1)


@inlined
def _judge(field: Record, square: float) -> None:
    field.judged = min(field.judged + 1, MEMORY)
    calm = field.judged == MEMORY and field.misfit < CALM
    field.misfit += (square - field.misfit) / (CALM_MEMORY if calm else field.judged)
    if field.judged == MEMORY:
        slack = 1.0 if field.alarm == 0.0 else HYSTERESIS
        large, small = field.misfit * slack > TOO_LARGE, field.misfit < TOO_SMALL * slack
        field.alarm = 1.0 if large else -1.0 if small else 0.0
