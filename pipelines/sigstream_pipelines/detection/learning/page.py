"""Page's tests of whether each field has left its normal.

A field's error e = reading − centre is whitened by two lags, z = (e − a₁e₋₁ − a₂e₋₂)/noise. Each
test weighs one departure, a shift δ or a spread s, by the ratio of two of Student's densities:

    S ← max(0, S + weight · (ln[f((z − δ)/s)/(s·f(z))] − offset))

The offset makes the ratio's mean over the learning at most 1, whatever the noise's real law. With
K tests, a threshold of ln(K·interval) then keeps the mean run between false alarms above the
interval (Lorden's bound). While its field is normal, the centre follows the readings slowly.
"""

import math

from sigstream_hardware.jit.kernels import inner, kernel
from sigstream_pipelines.block import Floats
from sigstream_pipelines.detection.learning.records import Record, Records, layout

# Each test's shift, in the field's own units of shift, and its spread: noisier, and stuck.
SHIFTS = (1.5, -1.5, 3.0, -3.0, 6.0, -6.0, 0.0, 0.0)
SPREADS = (1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 3.0, 0.1)
TESTS = len(SHIFTS)
STUCK = TESTS - 1
WILD = 8.0  # Units of shift. A larger error counts as this one.
SETTLING = 16  # Readings that find the centre. As many again come before "normal" is first said.
UNDECIDED, NORMAL, ABNORMAL = range(3)

_DEGREES = 8.0  # Of Student's law: near a Gaussian in the middle, but unmoved by outliers.
# The most that one sample adds, so that no glitch decides alone. Bursts pass for a spread easily.
_MOST_FOR_SHIFT, _MOST_FOR_SPREAD = 4.0, 1.0
_CEILING = 2.0  # Thresholds at which a sum stops, so that a long fault is soon seen to be over.
RELEASE = 0.5  # Thresholds below which the alarm ends.

FIELD = layout(
    # What was learnt. Sizes are in the readings' units.
    watched=int,
    mean=float,
    noise=float,
    lags=(float, 2),
    unit=float,  # Of shift, in the error.
    whitened_unit=float,  # The same in z.
    gain=float,  # The share of an error by which the centre moves,
    followed=float,  # if it is no larger than this.
    start=float,  # How far from the mean the centre may start,
    leash=float,  # how far it may ever go,
    creep=float,  # and how far it may move at each reading that is not normal.
    offsets=(float, TESTS),
    weights=(float, TESTS),
    # What changes.
    readings=int,
    centre=float,
    errors=(float, 2),
    shifted=int,  # Whether a test of a shift is in alarm,
    alarmed=int,  # and whether any is.
    sums=(float, TESTS),
    ages=(int, TESTS),  # Readings since each sum was 0.
)
VERDICT = layout(condition=int, calm=int, llr=float, upper=float)


@inner
def _log_ratio(z: float, test: int, unit: float) -> float:
    wild = WILD * max(unit, 1.0)
    z = min(max(z, -wild), wild)
    # A field that is given more room to shift is given more room to spread, too.
    spread = SPREADS[test] * (math.sqrt(max(unit, 1.0)) if SPREADS[test] > 1 else 1.0)
    other = (z - SHIFTS[test] * unit) / spread
    ratio = (_DEGREES + 1) / 2 * math.log((_DEGREES + z * z) / (_DEGREES + other * other))
    if SHIFTS[test] != 0:
        return min(ratio, _MOST_FOR_SHIFT)
    return min(ratio - math.log(spread), _MOST_FOR_SPREAD)


@kernel
def log_ratios(z: Floats, unit: float, out: Floats) -> None:
    """Fill `out`, a row a test, with the evidence in whitened errors."""
    for test in range(TESTS):
        for index in range(len(z)):
            out[test, index] = _log_ratio(z[index], test, unit)


@kernel
def watch(
    verdicts: Records,
    fields: Records,
    values: Floats,
    intervals: Floats,
    llr: Floats,
    by_field: Floats,
    marks: Records,
) -> int:
    """Fills `llr`, `by_field` and as many `marks` as it returns."""
    verdict, decisions = verdicts[0], 0
    for row in range(len(values)):
        threshold = math.log(TESTS * len(fields) * intervals[row])
        highest, heaviest, age = -1.0, 0, 0
        tested = alarmed = False
        for column in range(len(fields)):
            field, by_field[row, column] = fields[column], math.nan
            if not field.watched:
                continue
            if not math.isnan(values[row, column]):
                tested |= _take(field, values[row, column], threshold)
            test = _leading_test(field)
            field.alarmed = _is_over(field.sums[test], threshold, field.alarmed)
            alarmed |= field.alarmed != 0
            by_field[row, column] = field.sums[test]
            if field.sums[test] > highest:
                highest, heaviest, age = field.sums[test], column, field.ages[test]
        llr[row] = verdict.llr = max(highest, 0.0)
        verdict.upper = threshold
        if tested and _changes(verdict, alarmed):
            mark = marks[decisions]
            mark.row, mark.alarm, mark.field = row, alarmed, heaviest
            mark.samples = age if alarmed else verdict.calm
            decisions += 1
    return decisions


@inner
def _leading_test(field: Record) -> int:
    leader = 0
    for test in range(TESTS):
        if field.sums[test] > field.sums[leader]:
            leader = test
    return leader


@inner
def _is_over(total: float, threshold: float, already: int) -> bool:
    return total >= threshold * (RELEASE if already else 1.0)


@inner
def _changes(verdict: Record, alarmed: bool) -> bool:
    """Bring the condition up to date, and say whether it is a new one."""
    before = verdict.condition
    verdict.calm = 0 if verdict.llr >= verdict.upper else verdict.calm + 1
    if alarmed:
        verdict.condition = ABNORMAL
    elif before != UNDECIDED or (
        verdict.calm >= SETTLING and verdict.llr < RELEASE * verdict.upper
    ):
        verdict.condition = NORMAL
    return bool(verdict.condition != before)


@inner
def _take(field: Record, reading: float, threshold: float) -> bool:
    """Take one field's reading, and say whether it was tested."""
    error = min(max(reading - field.centre, -WILD * field.unit), WILD * field.unit)
    z = (error - field.lags[0] * field.errors[0] - field.lags[1] * field.errors[1]) / field.noise
    field.errors[0], field.errors[1] = error, field.errors[0]
    field.readings += 1
    if field.readings <= SETTLING:
        gain = max(1 / field.readings, 3 * field.gain)
        _move_centre(field, gain * (reading - field.centre), field.start)
        return False
    shifted = 0.0
    for test in range(TESTS):
        evidence = _log_ratio(z, test, field.whitened_unit) - field.offsets[test]
        total = min(field.sums[test] + field.weights[test] * evidence, _CEILING * threshold)
        field.sums[test] = max(total, 0.0)
        field.ages[test] = field.ages[test] + 1 if total > 0 else 0
        if SHIFTS[test] != 0:
            shifted = max(shifted, total)
    field.shifted = _is_over(shifted, threshold, field.shifted)
    move = field.gain * error
    if field.shifted or abs(error) > field.followed:
        move = min(max(move, -field.creep), field.creep)
    _move_centre(field, move, field.leash)
    return True


@inner
def _move_centre(field: Record, move: float, reach: float) -> None:
    field.centre = min(max(field.centre + move, field.mean - reach), field.mean + reach)
