"""The running summaries of one field that `anomaly` watches.

Each is an exponential mean, m ← m + 2(v − m)/(span + 1), of one of six views v of a reading:

    level:      the reading
    daily:      the reading less the median at this time of day over the last week
    recent:     the reading less the slowest mean of the level
    step:       the size of the step from the reading before
    bulk:       the reading, and
    roughness:  the step, each as asinh of its mean deviations from its own mean

The last two hardly notice spikes, so a small but lasting change shows in a spiky signal too.
"""

import math

import numpy as np

from sigstream_hardware.jit.kernels import inner
from sigstream_pipelines.detection.learning.rarity import FEWEST_BLOCKS
from sigstream_pipelines.detection.learning.records import Record, Records, layout

LEVEL, DAILY, RECENT, STEP, BULK, ROUGHNESS = range(6)
# Each summary's view, and its span in readings.
VIEWS = (*[LEVEL] * 3, *[DAILY] * 3, *[RECENT] * 3, STEP, BULK, ROUGHNESS)
SPANS = (*(1, 8, 64) * 3, 1, 64, 64)
SUMMARIES = len(SPANS)
_SLOWEST_LEVEL, _STEP = 2, 9  # Places among the summaries.

_DAY = 86_400.0
_SLOTS = 288  # Of five minutes each.
_DAYS = 7
_FEWEST_DAYS = 3  # The fewest whose median forgets one odd day.
_SKIPPED = 3  # First readings, which are often a sensor's power-on values.
_LARGEST = 1e36  # Readings are held to this size, so that their differences fit 32 bits.
_REACH = 4.0  # Ranges past its record that a view may pull a slow mean: a wild reading soon fades.
_SCALE_MEMORY = 1_024  # Readings: long beside the spans, so that a change isn't scaled away.
_LEAST_COMPRESSED = 0.1  # Less than a slow mean of any noise strays by.
_SCALE_START = 16  # Readings before there is a scale to speak of.
_PULL_ON_MEAN, _PULL_ON_SCALE = 3.0, 100.0  # Mean deviations, the most that a value counts for.

FIELD = layout(
    readings=int,
    origin=float,  # Taken from every reading, so that 32 bits are enough for the past.
    previous=float,
    quantum=float,  # The smallest step so far that was not 0.
    means=(float, 2),  # Of the level and of the step,
    scales=(float, 2),  # and their mean deviations.
    slot=int,
    slot_readings=int,
    slot_sum=float,
    usual=float,  # The median for this slot, or NaN.
    visits=("u1", _SLOTS),
    days=("f4", (_SLOTS, _DAYS)),  # Each slot's mean at its latest visits, newest first.
)


@inner
def summarise(field: Record, summaries: Records, reading: float, t: float) -> int:
    """Take a reading. Gives a bit for each summary that has moved."""
    reading = min(max(reading, -_LARGEST), _LARGEST)
    field.readings += 1
    if field.readings <= _SKIPPED:
        field.origin = reading
        return 0
    level = reading - field.origin
    step = abs(level - field.previous)
    views = (
        level,
        level - _usual(field, level, t),
        level - summaries[_SLOWEST_LEVEL].mean,
        step,
        _compressed(field, 0, level),
        _compressed(field, 1, step),
    )
    field.previous = level
    moved, value = 0, 0.0
    for index in range(SUMMARIES):
        summary, span = summaries[index], SPANS[index]
        if index == 0 or VIEWS[index] != VIEWS[index - 1]:
            value = views[VIEWS[index]]
        if math.isnan(value):
            continue
        summary.readings += 1
        summary.mean += (value - summary.mean) * max(2 / (span + 1), 1 / summary.readings)
        if span == 1:
            summary.mean, value = value, _tamed(value, summary)
        moved |= 1 << index
    return moved


@inner
def note_quantum(field: Record, summaries: Records) -> None:
    """Called after a reading is judged, so that the first step of all can still surprise."""
    step = summaries[_STEP].mean
    if step > 0 and not 0 < field.quantum < step:
        field.quantum = step


@inner
def quantum(field: Record, index: int) -> float:
    """How far the least change in one reading moves a summary."""
    return 0.0 if VIEWS[index] >= BULK else float(field.quantum * 2 / (SPANS[index] + 1))


@inner
def _compressed(field: Record, which: int, value: float) -> float:
    count, scale = field.readings - _SKIPPED, field.scales[which]
    error = pull = value - field.means[which]
    size, z = abs(error), 0.0
    if count > _SCALE_START and scale > 0:
        z, size = math.asinh(error / scale), min(size, _PULL_ON_SCALE * scale)
        pull = min(max(error, -_PULL_ON_MEAN * scale), _PULL_ON_MEAN * scale)
    field.means[which] += pull / min(count, _SCALE_MEMORY)
    field.scales[which] += (size - scale) / min(count, _SCALE_MEMORY)
    return z


@inner
def resolution(field: Record, summaries: Records, index: int) -> float:
    """A size well above the rounding errors in a summary."""
    if VIEWS[index] >= BULK:
        return _LEAST_COMPRESSED
    level = summaries[LEVEL]
    size = abs(level.second[0]) + abs(level.second[1])
    return float(1e-6 * size + 1e-12 * abs(field.origin) + 1e-36)


@inner
def _tamed(value: float, view: Record) -> float:
    reach = _REACH * (view.record[0] + view.record[1])
    if view.blocks < FEWEST_BLOCKS or reach <= 0:
        return value
    return float(min(max(value, -view.record[1] - reach), view.record[0] + reach))


@inner
def _usual(field: Record, level: float, t: float) -> float:
    """The median of earlier days at this time, or NaN if there have been too few."""
    slot = int(t % _DAY / _DAY * _SLOTS) % _SLOTS
    if slot != field.slot or field.slot_readings == 0:
        if field.slot_readings > 0:
            _file_slot(field)
        field.slot, field.slot_readings, field.slot_sum = slot, 0, 0.0
        visits = min(int(field.visits[slot]), _DAYS)
        field.usual = _median(field.days[slot, :visits]) if visits >= _FEWEST_DAYS else math.nan
    field.slot_readings += 1
    field.slot_sum += level
    return float(field.usual)


@inner
def _file_slot(field: Record) -> None:
    slot = field.slot % _SLOTS
    for day in range(_DAYS - 1, 0, -1):
        field.days[slot, day] = field.days[slot, day - 1]
    field.days[slot, 0] = np.float32(field.slot_sum / field.slot_readings)
    if field.visits[slot] < _DAYS:
        field.visits[slot] += 1


@inner
def _median(values: Records) -> float:
    """Of a few values, by counting those below each."""
    median = 0.0
    for i in range(len(values)):
        below = 0
        for j in range(len(values)):
            below += values[j] < values[i] or (values[j] == values[i] and j < i)
        median += values[i] * ((below == (len(values) - 1) // 2) + (below == len(values) // 2)) / 2
    return median
