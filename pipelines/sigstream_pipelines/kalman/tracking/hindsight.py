"""What a tracker's verdicts turned out to be, once a whole stretch of samples has been seen.

A filter must refuse the first readings after a real jump, and may follow nonsense for a while.
Afterwards it is plain which was which: the true tracks are the last leader and those that it
descends from by jumps, and a reading that none of them took was wild.
"""

from copy import deepcopy
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sigstream_pipelines.block import Floats
from sigstream_pipelines.kalman.kernels.layout import LATE, Batch
from sigstream_pipelines.kalman.tracking.gate import Verdict, Win
from sigstream_pipelines.kalman.tracking.lateness import Backlog
from sigstream_pipelines.kalman.tracking.track import Track
from sigstream_pipelines.kalman.tracking.tracker import Tracker


class Ordered(NamedTuple):
    """Samples in the order of time, on the clock that the tracker had before them.

    places: for each of those that came, its row now. None if no stamp went back.
    late: for each of those that came, whether it was late.
    """

    batch: Batch
    places: NDArray[np.intp] | None
    late: NDArray[np.bool_]


class Screened(NamedTuple):
    """wild: for each value. jumps: for each group, the rows at which its state starts afresh.

    least_std: of each row's states. It is 0 but in a contest that is undecided at the end.
    """

    wild: NDArray[np.bool_]
    jumps: list[list[int]]
    least_std: Floats


def in_order(tracker: Tracker, batch: Batch) -> Ordered:
    """Put late readings in their places. Those from before these samples become missing."""
    rules, now = tracker.track.rules, tracker.track.tally["now"]
    if not rules.order or not (np.diff(batch.t, prepend=now) < 0).any():
        return Ordered(batch, None, np.zeros(len(batch.t), bool))
    ledger = _Ledger(batch, len(rules.groups))
    _copy(tracker).follow(batch, ledger)
    late, t = (batch.reports["flags"] & LATE > 0) & ~ledger.excused, batch.t - ledger.shifts
    too_old = late & (t < now)
    present = np.fmax.accumulate(np.fmax(np.where(late, np.nan, t), now))
    t = np.where(late & ~too_old, t, present)
    batch = batch._replace(y=np.where(too_old[:, np.newaxis], np.nan, batch.y), t=t)
    rows = np.argsort(t, kind="stable")
    return Ordered(rules.rows_of(batch, rows), np.argsort(rows), late)


def screened(tracker: Tracker, batch: Batch) -> Screened:
    """Run a copy of the tracker through samples that are in order, and look back."""
    groups = tracker.track.rules.groups
    ledger = _Ledger(batch, len(groups))
    tracker = _copy(tracker)
    tracker.backlog = None
    tracker.follow(batch, ledger)
    wild, jumps = ~np.isnan(batch.y), []
    for group, first, reign in zip(groups, ledger.first, ledger.reigns, strict=True):
        reign.career.led.append(slice(reign.since, None))
        career: _Career | None = reign.career
        starts = []
        while career:
            for rows in career.led:
                wild[rows, group.fields] &= ledger.refused[rows, group.fields]
            wild[np.ix_(career.took, group.fields)] = False
            if career is not first:
                starts.append(min(career.took) if career.parent else 0)
            career = career.parent
        jumps.append(sorted(set(starts)))
    least_std = np.zeros(batch.x.shape)
    for index, contest in (tracker.contests or {}).items():
        if contest.undecided:
            states = contest.group.states
            least_std[ledger.contested[index].start :, states] = tracker.latest()[1][states]
    return Screened(wild, jumps, least_std)


def _copy(tracker: Tracker) -> Tracker:
    rules = tracker.track.rules
    return deepcopy(tracker, {id(rules): rules})


@dataclass(eq=False)
class _Career:
    """One track's rows as leader and as rival, and the track whose end was its beginning."""

    led: list[slice] = field(default_factory=list)
    took: list[int] = field(default_factory=list)
    parent: "_Career | None" = None


class _Reign(NamedTuple):
    career: _Career
    since: int


class _Ledger:
    def __init__(self, batch: Batch, groups: int) -> None:
        self._y = batch.y
        self.refused = np.zeros(batch.y.shape, bool)
        self.first = [_Career() for _ in range(groups)]
        self.reigns = [_Reign(career, 0) for career in self.first]
        self.contested = [range(0)] * groups  # The latest unbroken stretch of judged rows.
        self._careers: dict[Track, _Career] = {}
        self.shifts = np.zeros(len(batch.y))  # Of each row's clock from the first.
        self.excused = np.zeros(len(batch.y), bool)  # Rows that only seemed late.

    def judged(self, k: int, group: int, verdict: Verdict, displaced: Track | None) -> None:
        self.refused[k, verdict.refused] = True
        rows = self.contested[group]
        self.contested[group] = range(rows.start if rows.stop == k else k, k + 1)
        if verdict.taker is None:
            return
        career = self._careers.setdefault(verdict.taker, _Career())
        if verdict.seeded:
            career.took += self._readings_before(k, 1, verdict.refused)
        career.took.append(k)
        if displaced:
            old, since = self.reigns[group]
            old.led.append(slice(since, k))
            self._careers[displaced] = old
            if not career.led and verdict.win is not Win.RETURN:
                career.parent = old if verdict.win is Win.PATIENCE else old.parent
            self.reigns[group] = _Reign(career, k + 1)

    def clock_changed(self, k: int, backlog: Backlog, seconds: float) -> None:
        fields = list(range(self._y.shape[1]))
        start = min(self._readings_before(k, backlog.count - 1, fields), default=k)
        self.shifts[start:] += seconds
        self.excused[start:k] = True

    def _readings_before(self, k: int, count: int, fields: list[int]) -> list[int]:
        """The last rows before k, up to `count` of them, that have any of these fields."""
        rows: list[int] = []
        while k > 0 and len(rows) < count:
            k -= 1
            if not np.isnan(self._y[k, fields]).all():
                rows.append(k)
        return rows
