"""Makes whole samples from fields that come on topics of their own."""

import numpy as np
from msgspec.structs import replace

from sigstream.streams.steps import Parcel
from sigstream_pipelines import State


class ReadingJoin:
    """A sample is made when every field has come, or one comes again, or its wait is over."""

    __slots__ = ("_fields", "_made", "_parts", "_wait_s")

    def __init__(self, fields: int, wait_s: float, state: State) -> None:
        self._fields, self._wait_s = fields, wait_s
        self._made: int = state.get("made", 0)
        self._parts = {field: Parcel.restore(saved) for field, saved in state.get("parts", ())}

    def take(self, field: int, parcel: Parcel, arrival: float) -> list[Parcel]:
        """Lists of samples are joined row by row, so one of another length also starts anew."""
        rows = len(parcel.reading.values)
        fits = all(len(part.reading.values) == rows for part in self._parts.values())
        ready = [] if fits and field not in self._parts else self._make()
        self._parts[field] = parcel
        return ready + self._make() if len(self._parts) == self._fields else ready

    def waits(self) -> dict[bytes, float]:
        return {b"join %d" % self._made: self._wait_s} if self._parts else {}

    def time_out(self, token: bytes) -> list[Parcel]:
        return self._make() if token in self.waits() else []

    def save(self) -> State:
        parts = [(field, part.save()) for field, part in self._parts.items()]
        return {"made": self._made, "parts": parts}

    def _make(self) -> list[Parcel]:
        """The sample as it stands, with the time and the rate of its first part that has one."""
        parts, self._parts = self._parts, {}
        if not parts:
            return []
        self._made += 1
        readings = [part.reading for part in parts.values()]
        values = np.full((len(readings[0].values), self._fields), np.nan)
        for field, part in parts.items():
            values[:, field] = part.reading.values[:, 0]
        times = next((reading.times for reading in readings if reading.times), [])
        rate = next((reading.rate for reading in readings if reading.rate), None)
        reading = replace(readings[0], samples=values, times=times, rate=rate)
        *_, last = parts.values()
        return [Parcel(last.source, reading, last.format)]
