"""Timestamps that go back: readings that a device had stored, or a clock that was set back?

Either way a reading older than the estimate is first marked late, and not used. Stored readings
show where the track was, and tend to fill a silence. After a clock was set back, readings go on
from where the track is. So a run of rising stamps is believed to be a new clock after a number of
readings that depends on which of the two it looks like.
"""

from dataclasses import dataclass

import numpy as np

from sigstream_pipelines.block import Floats
from sigstream_pipelines.kalman.kernels.sensors import VAGUEST
from sigstream_pipelines.kalman.tracking.rules import nearest_turn
from sigstream_pipelines.kalman.tracking.track import Track
from sigstream_pipelines.stage import State

# How many readings in a row it takes to be believed, if they look like…
NEW_CLOCK = 4  # …a new clock: three steps show its pace, and a few swapped messages never pass.
EITHER = 32  # …both or neither: a wrong guess then costs a short stretch.
STORED = 10_000  # …stored readings: hours of them, yet no stream is shut out for good.

LONGEST_STORAGE_S = 30 * 86_400.0  # Older stamps are of a clock that has lost its date.
SETTLED = 10  # Samples after which a device has sent what it stored before its first.
NEAR = 4.0  # Standard deviations within which a reading goes on from the estimate.


@dataclass(slots=True)
class Backlog:
    """A run of late readings whose stamps don't fall.

    first, last: each field's first and latest value in it.
    pace: each field's largest change from one reading to the next.
    needed: how long the run must get to be believed.
    """

    start: float
    end: float
    first: Floats
    last: Floats
    pace: Floats
    count: int = 1
    needed: int = NEW_CLOCK

    @classmethod
    def begin(cls, y: Floats, t: float) -> "Backlog":
        return cls(t, t, y.copy(), y.copy(), np.zeros(len(y)))

    @property
    def step(self) -> float:
        return (self.end - self.start) / (self.count - 1)

    def extend(self, y: Floats, t: float, stated: float, track: Track, rivals: list[Track]) -> None:
        self.end, self.count = t, self.count + 1
        self.pace = np.fmax(self.pace, np.abs(nearest_turn(y - self.last, track.rules.periods)))
        self.first = np.where(np.isnan(self.first), y, self.first)
        self.last = np.where(np.isnan(y), self.last, y)
        if self.count == NEW_CLOCK:
            self.needed = self._readings_needed(stated, track, rivals)

    def _readings_needed(self, stated: float, track: Track, rivals: list[Track]) -> int:
        rules, tally, order = track.rules, track.tally, track.rules.order
        now, lag = tally["now"], tally["now"] - self.start
        noise = min(stated, VAGUEST) ** 2 if stated > 0 else np.diagonal(rules.model.R)
        std = np.sqrt(noise + track.std[::order] ** 2 + rules.model.rates[:, 0] * self.step)

        def sigmas(differences: Floats) -> float:
            with np.errstate(all="ignore"):
                return float(np.fmax.reduce(np.abs(nearest_turn(differences, rules.periods)) / std))

        def goes_on_from(other: Track) -> bool:
            leap = sigmas(self.first - other.mean[::order])
            return not leap > max(NEAR, 2 * sigmas(self.pace))

        in_gap = tally["gap_start"] < self.start and self.end < tally["gap_end"]
        lone = in_gap and tally["gap_end"] == now  # That one stamp may have been the wrong one.
        if lag > LONGEST_STORAGE_S or (lone and any(map(goes_on_from, rivals))):
            return NEW_CLOCK
        offset = self.first - track.mean[::order]
        if order > 1:
            from_then = sigmas(offset + lag * track.mean[1::order])
            if sigmas(offset) > 2 * max(from_then, 1):  # Far nearer to where the track was then.
                return STORED
        if goes_on_from(track):
            return EITHER if in_gap and not lone else NEW_CLOCK
        if in_gap:
            return STORED
        long_before = lag > 2 * (now - tally["first"]) and tally["samples"] >= SETTLED
        return NEW_CLOCK if long_before else EITHER

    def save(self) -> State:
        values = np.array([self.first, self.last, self.pace])
        return {
            "stamps": [self.start, self.end],
            "values": values,
            "counts": [self.count, self.needed],
        }

    @classmethod
    def restored(cls, saved: State, fields: int) -> "Backlog":
        (start, end), (count, needed) = saved["stamps"], saved["counts"]
        first, last, pace = np.array(saved["values"], float).reshape(3, fields)
        return cls(start, end, first, last, pace, count, needed)
