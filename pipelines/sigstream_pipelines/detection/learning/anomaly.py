"""`method = "anomaly"`: learns a stream as it runs, and reports each surprise.

The statistic is the mean rarity of all summaries of all fields, which is one over the harmonic mean
of their p-values, and so stays near the truth however they depend on each other. In samples, it
says how seldom a steady stream would be this surprising. An alarm is raised when that reaches the
interval asked for.
"""

import math

import numpy as np

from sigstream_hardware.jit.kernels import inner, kernel
from sigstream_pipelines.block import Floats
from sigstream_pipelines.detection.detector import RELEARNINGS, Findings, saved
from sigstream_pipelines.detection.learning import rarity
from sigstream_pipelines.detection.learning.monitor import MARK, Interval, Monitor
from sigstream_pipelines.detection.learning.records import (
    Record,
    Records,
    layout,
    restored_records,
    save_records,
)
from sigstream_pipelines.detection.learning.summaries import (
    FIELD,
    SUMMARIES,
    note_quantum,
    quantum,
    resolution,
    summarise,
)
from sigstream_pipelines.stage import Context, State

DEFAULT_INTERVAL = 1_000  # Samples. On real faults, a longer one misses more than it saves.

_BLOCK = 32  # Samples.
_LONG_BLOCK = 96  # From the start of a surprise, so that it leaves one peak and can grow in full.
# The samples that a block of rarity counts for. They are fewer than it holds, as a harmonic mean
# runs high. Each is set so that no kind of steady noise gives more false alarms than were asked.
_BY_MARGIN, _BY_TAIL = 18.0, 16.0
_MARGIN_BELIEVED = 1_200.0  # Samples: just past the default. Longer intervals rest on the tail.
_STIRRING = 72.0  # Samples. While the statistic is above this, a surprise counts as building.
_QUIET = 100  # Samples below the threshold that end a surprise.
_PAUSE, _LOUDER = 8, 10.0  # So many are enough before one that is this many times as rare.

_TEST = layout(
    due=int,  # Samples until the open block closes.
    extended=int,  # Whether it is a long one.
    stirring=int,
    quiet=int,  # Samples until the latest surprise is over.
    loudest=float,  # Its highest statistic.
    llr=float,
    upper=float,
)


@kernel
def _watch(
    tests: Records,
    fields: Records,
    summaries: Records,
    values: Floats,
    t: Floats,
    intervals: Floats,
    llr: Floats,
    by_field: Floats,
    highest: Floats,
    marks: Records,
) -> int:
    """Fills `llr`, `by_field` and as many `marks` as it returns."""
    test, alarms = tests[0], 0
    for row in range(len(t)):
        total = most = 0.0
        heaviest = 0
        for column in range(len(fields)):
            reading, by_field[row, column] = values[row, column], math.nan
            if not math.isnan(reading):
                own = _judge(fields[column], summaries[column], reading, t[row])
                total, by_field[row, column] = total + own, math.log(own)
                if own > most:
                    most, heaviest = own, column
        if total > 0:
            statistic = total / len(fields)
            test.llr, test.upper = math.log(statistic), math.log(intervals[row])
            if _is_news(test, statistic, intervals[row]):
                mark = marks[alarms]
                mark.row, mark.alarm, mark.field, mark.samples = row, 1, heaviest, test.stirring
                alarms += 1
            if most >= DEFAULT_INTERVAL and not test.extended:
                test.due, test.extended = _LONG_BLOCK, 1
            test.due -= 1
            if test.due <= 0:
                test.due, test.extended = _BLOCK, 0
                for column in range(len(fields)):
                    for index in range(SUMMARIES):
                        rarity.close_block(summaries[column, index], highest)
        llr[row] = test.llr
    return alarms


@inner
def _judge(field: Record, summaries: Records, reading: float, t: float) -> float:
    """Take one field's reading. Gives its summaries' mean rarity, in samples."""
    moved = summarise(field, summaries, reading, t)
    by_margin = by_tail = 0.0
    for index in range(SUMMARIES):
        if moved >> index & 1:
            least = resolution(field, summaries, index)
            margin, tail = rarity.rarity(summaries[index], least, quantum(field, index))
            by_margin, by_tail = by_margin + margin, by_tail + tail
            rarity.note(summaries[index])
    note_quantum(field, summaries)
    believed = min(_BY_MARGIN * by_margin / (2 * SUMMARIES), _MARGIN_BELIEVED)
    return max(believed + _BY_TAIL * by_tail / (2 * SUMMARIES), 1.0)


@inner
def _is_news(test: Record, statistic: float, interval: float) -> bool:
    """Whether this sample begins a surprise, as opposed to none or more of the last."""
    test.stirring = test.stirring + 1 if statistic >= _STIRRING else 0
    test.quiet = max(test.quiet - 1, 0)
    if statistic < interval:
        return False
    louder = test.quiet <= _QUIET - _PAUSE and statistic > _LOUDER * test.loudest
    news = test.quiet == 0 or louder
    test.loudest = statistic if news else max(statistic, test.loudest)
    test.quiet = _QUIET
    return bool(news)


class Anomaly(Monitor):
    def __init__(self, context: Context, interval: Interval, trace: bool) -> None:
        super().__init__(context, interval, trace)
        self._forget()

    def _forget(self) -> None:
        self._test = np.zeros(1, _TEST)
        self._test["due"], self._test["upper"] = _BLOCK, math.log(self._interval.samples)
        self._fields = np.zeros(self._channels, FIELD)
        self._summaries = np.zeros((self._channels, SUMMARIES), rarity.SUMMARY)

    def relearn(self) -> None:
        self._meter.record(RELEARNINGS)
        self._forget()

    def _examine(self, values: Floats, t: Floats) -> Findings:
        llr, by_field, marks = np.empty(len(t)), np.empty(values.shape), np.empty(len(t), MARK)
        highest = np.empty((2, rarity.SPACINGS + 2))
        alarms = _watch(
            self._test, self._fields, self._summaries,
            values, t, self._intervals(t), llr, by_field, highest, marks,
        )  # fmt: skip
        events = [
            (row, self._decision("anomaly", t[row], llr[row], field, samples))
            for row, _, field, samples in (marks[:alarms].tolist() if alarms else ())
        ]
        return Findings(llr, by_field, events)

    def glance(self) -> dict[str, float]:
        test = self._test[0]
        learning = self._summaries["blocks"].max() < rarity.FEWEST_BLOCKS
        return {
            "llr": float(test["llr"]),
            "upper": float(test["upper"]),
            "learning": float(learning),
        }

    def save(self) -> State:
        return super().save() | {
            "test": save_records(self._test),
            "fields": save_records(self._fields),
            "summaries": save_records(self._summaries),
        }

    def restore(self, state: State) -> None:
        self._summaries = restored_records(saved(state, "summaries"), self._summaries)
        self._fields = restored_records(saved(state, "fields"), self._fields)
        self._test = restored_records(saved(state, "test"), self._test)
        super().restore(state)
