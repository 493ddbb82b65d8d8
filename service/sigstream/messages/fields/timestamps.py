"""The value under a pipeline's `time` key, as seconds since 1970."""

from typing import Any

import numpy as np

from sigstream.config.reading import ReadingSettings
from sigstream.messages.paths import ABSENT, find
from sigstream.messages.reading import Reading
from sigstream.messages.refusal import BadMessage
from sigstream.messages.times import MOST_SECONDS, Habits, read_time, zone_named


class Timestamps:
    """Each method also gives the stream's habits after what it has read."""

    def __init__(self, settings: ReadingSettings, key: str) -> None:
        self.key = key
        self._unit, self._order = settings.time_unit, settings.date_order
        self._zone = zone_named(settings.timezone)
        self._in_seconds = settings.time_unit in ("auto", "s")

    def one(self, stamp: Any, habits: Habits) -> tuple[float, Habits]:
        if type(stamp) in (float, int) and 0 <= stamp < MOST_SECONDS and self._in_seconds:
            return float(stamp), habits
        if self._order and habits.date_order is None:
            habits = habits._replace(date_order=self._order)
        return read_time(stamp, self.key, self._unit, self._zone, habits)

    def of(self, document: Any, reading: Reading, habits: Habits) -> tuple[list[float], Habits]:
        """One for each of the reading's samples, or the first one's alone."""
        raw = find(document, self.key)
        if raw is ABSENT:
            if np.isnan(reading.samples).all():  # A bare `unavailable` has nowhere to put a time.
                return [], habits
            raise BadMessage("time", f"the message lacks its timestamp, {self.key}")
        if type(raw) is list and len(raw) != (count := len(reading.values)):
            raise BadMessage("time", f"{self.key}: {len(raw)} timestamps for {count} samples")
        times = []
        for stamp in raw if type(raw) is list else [raw]:
            moment, habits = self.one(stamp, habits)
            times.append(moment)
        return times, habits
