"""`method = "baseline"`: learns what is normal, then says when a stream leaves it and returns."""

import math
from collections.abc import Sequence

import numpy as np

from sigstream_pipelines.block import Floats
from sigstream_pipelines.detection.detector import RELEARNINGS, Findings, saved, saved_array
from sigstream_pipelines.detection.learning import page
from sigstream_pipelines.detection.learning.monitor import MARK, Interval, Monitor
from sigstream_pipelines.detection.learning.normal import Normal, shortcomings
from sigstream_pipelines.detection.learning.records import restored_records, save_records
from sigstream_pipelines.errors import BadInput
from sigstream_pipelines.stage import Context, Event, State

DEFAULT_INTERVAL = 100_000  # Samples. A longer one costs little: the delay is its logarithm.


class Baseline(Monitor):
    """Starts from `normal`, a table a field, if there is one, and otherwise by learning."""

    def __init__(
        self,
        context: Context,
        interval: Interval,
        trace: bool,
        learn: int,
        normal: Sequence[Normal],
    ) -> None:
        super().__init__(context, interval, trace)
        self._learn = learn
        self._start(normal)

    def _start(self, normal: Sequence[Normal | None]) -> None:
        """Watch these fields, or with none, learn."""
        self._verdict = np.zeros(1, page.VERDICT)
        self._verdict["upper"] = math.log(page.TESTS * self._channels * self._interval.samples)
        self._fields = np.zeros(self._channels, page.FIELD)
        for record, learnt in zip(self._fields, normal, strict=False):
            if learnt is not None:
                learnt.set_up(record)
        self._learning = not any(normal)
        self._lesson = bytearray()  # The samples gathered so far.
        self._doubtful = bool(normal) and all(n is None or n.drifts for n in normal)

    def relearn(self) -> None:
        self._meter.record(RELEARNINGS)
        self._start(())

    def _examine(self, values: Floats, t: Floats) -> Findings:
        intervals = self._intervals(t)
        found = Findings(np.zeros(len(t)), np.full(values.shape, np.nan), [])
        row = 0
        while self._learning and row < len(t):
            row += self._gather(values[row:])
            if len(self._gathered) == self._learn:
                last = row - 1
                found.events.extend((last, e) for e in self._conclude(t[last], intervals[last]))
        marks = np.empty(len(t) - row, MARK)
        count = page.watch(
            self._verdict, self._fields, values[row:], intervals[row:],
            found.llr[row:], found.x[row:], marks,
        )  # fmt: skip
        for offset, alarm, field, samples in marks[:count].tolist() if count else ():
            at, name = row + offset, "abnormal" if alarm else "normal"
            found.events.append((at, self._decision(name, t[at], found.llr[at], field, samples)))
        return found

    @property
    def _gathered(self) -> Floats:
        return np.frombuffer(self._lesson).reshape(-1, self._channels)

    def _gather(self, values: Floats) -> int:
        """Keep samples for the learning, but none that is wholly missing. Gives the rows used."""
        wanted = self._learn - len(self._gathered)
        rows = np.flatnonzero(~np.isnan(values).all(axis=1))[:wanted]
        self._lesson += values[rows].tobytes()
        return int(rows[-1]) + 1 if len(rows) == wanted else len(values)

    def _conclude(self, t: float, interval: float) -> list[Event]:
        """Learn from what was gathered, and go over its end again to find each field's centre."""
        lesson = self._gathered
        normal = [
            Normal.of(name, column) for name, column in zip(self._names, lesson.T, strict=True)
        ]
        told_before = self._doubtful
        self._start(normal)
        events = []
        # With no field to watch, the learning starts again, and one warning is enough.
        if (problems := shortcomings(self._names, normal)) and not told_before:
            advice = "raise `learn`, or learn again once the stream is steady"
            events.append(Event.warning(f"the learning looks too short: {problems}; {advice}"))
        if self._learning:
            return events
        for column, values in enumerate(lesson.T):
            last = values[~np.isnan(values)][-page.SETTLING :, np.newaxis].copy()
            count, record = len(last), self._fields[column : column + 1]
            outputs = np.empty(count), np.empty((count, 1)), np.empty(count, MARK)
            page.watch(self._verdict, record, last, np.full(count, interval), *outputs)
        self._verdict["condition"] = page.NORMAL
        self._verdict["upper"] = math.log(page.TESTS * self._channels * interval)
        first = int(self._fields["watched"].argmax())
        return [*events, self._decision("normal", t, 0.0, first, self._learn)]

    def glance(self) -> dict[str, float]:
        llr, upper = float(self._verdict["llr"][0]), float(self._verdict["upper"][0])
        flags = {"learning": float(self._learning), "doubtful": float(self._doubtful)}
        return {"llr": llr, "upper": upper, "lower": page.RELEASE * upper} | flags

    def save(self) -> State:
        return super().save() | {
            "verdict": save_records(self._verdict),
            "fields": save_records(self._fields),
            "lesson": self._gathered.copy(),
            "doubtful": self._doubtful,
        }

    def restore(self, state: State) -> None:
        lesson = saved_array(state, "lesson", None, self._channels)
        if len(lesson) >= self._learn:
            raise BadInput("the state is of a detector that learns for longer")
        self._fields = restored_records(saved(state, "fields"), self._fields)
        self._verdict = restored_records(saved(state, "verdict"), self._verdict)
        self._lesson, self._doubtful = bytearray(lesson.tobytes()), bool(saved(state, "doubtful"))
        self._learning = not self._fields["watched"].any()
        super().restore(state)
