"""One stream's track, with a verdict for each sample that the kernel stops at."""

import math
from typing import Protocol

import numpy as np

from sigstream_pipelines.block import Floats
from sigstream_pipelines.errors import BadInput
from sigstream_pipelines.kalman.kernels.layout import GATED, LATE, RESTARTED, Batch
from sigstream_pipelines.kalman.tracking.gate import Contest, Verdict
from sigstream_pipelines.kalman.tracking.lateness import Backlog
from sigstream_pipelines.kalman.tracking.rivals import distances
from sigstream_pipelines.kalman.tracking.track import Forecast, Track, forecast
from sigstream_pipelines.stage import State

RIVAL_SIGMAS = 2.0  # While a contest is undecided, the other track is within this many `std`.


class Listener(Protocol):
    """Is told of each verdict, by the row of the batch."""

    def judged(self, k: int, group: int, verdict: Verdict, displaced: Track | None) -> None: ...

    def clock_changed(self, k: int, backlog: Backlog, seconds: float) -> None: ...


class Tracker:
    """Most streams have neither contests, which are kept by group, nor a backlog."""

    __slots__ = ("backlog", "contests", "track")

    def __init__(self, track: Track) -> None:
        self.track = track
        self.contests: dict[int, Contest] | None = None
        self.backlog: Backlog | None = None

    def follow(self, batch: Batch, listener: Listener | None = None) -> bool:
        """Filter a batch, and say if it took any verdict. After `BadInput`, nothing has changed."""
        track, k, stop = self.track, 0, len(batch.y)
        judged = False
        while True:
            contested = self.contests and any(map(Contest.is_open, self.contests.values()))
            plain = not (contested or self.backlog)
            k = track.run(batch, k, stop if plain else k, track.rules.gate)
            if k == stop:
                return judged
            judged = True
            if track.rules.order and batch.t[k] < track.tally["now"]:
                if self._is_late(batch, k, listener):
                    self._report_late(batch, k)
                    k += 1
                continue
            self.backlog = None
            if plain or contested:
                led = forecast(batch, k) if plain else track.foresee(batch, k)
                self._judge(batch, k, led, listener)
                k += 1

    def tie(self) -> None:
        """Treat all fields as one group from now on, since the matrices may come to tie them."""
        rules = self.track.rules
        if rules.gate < math.inf and len(rules.groups) > 1:
            self.track.rules, self.contests = rules.as_one_group, None

    def latest(self) -> tuple[Floats, Floats]:
        """The estimate, and standard deviations that reach to the tracks that may yet be right."""
        track = self.track
        mean, own = track.mean.copy(), track.std
        std = own.copy()
        for contest in (self.contests or {}).values():
            states = contest.group.states
            for other in contest.undecided:
                reach = np.hypot(own, track.rules.states_apart(mean, other.mean) / RIVAL_SIGMAS)
                std[states] = np.fmax(std, reach)[states]
        return mean, std

    def _judge(self, batch: Batch, k: int, led: Forecast, listener: Listener | None) -> None:
        track, rules = self.track, self.track.rules
        contests, verdicts, refused = self.contests or {}, {}, []
        for index, group in enumerate(rules.groups):
            far, contest = distances(rules, group, led), contests.get(index)
            if (contest and contest.is_open()) or (far and max(far.values()) > rules.gate):
                contest = contests[index] = contest or Contest(track, group)
                verdicts[index] = contest.hear(batch, k, led, far)
                refused += verdicts[index].refused
        track.take(batch, k, [i for i in range(len(led.errors)) if i not in refused])

        flags = 0
        for index, verdict in verdicts.items():
            contest, displaced = contests[index], None
            if verdict.taker and verdict.win:
                displaced = contest.hand_over(verdict.taker, verdict.win)
                flags |= RESTARTED
            elif verdict.refused:
                flags |= GATED
            contest.settle(verdict.win)
            if not (contest.streaks or contest.tracks):
                del contests[index]
            if listener:
                listener.judged(k, index, verdict, displaced)
        self.contests = contests or None
        if flags:
            tally = track.tally
            tally["gated"] += bool(flags & GATED)
            tally["restarts"] += bool(flags & RESTARTED)
            batch.reports["flags"][k] |= flags
        if contests or flags:
            batch.x[k], batch.std[k] = self.latest()

    def _is_late(self, batch: Batch, k: int, listener: Listener | None) -> bool:
        """Judge a stamp that goes back. If it is of a new clock, follow that from now on."""
        y, t, backlog = batch.y[k], float(batch.t[k]), self.backlog
        if np.isnan(y).all():
            return True
        if backlog is None or t < backlog.end:
            self.backlog = Backlog.begin(y, t)
            return True
        contests = (self.contests or {}).values()
        stated = float(batch.stated[k]) if len(batch.stated) else math.nan
        backlog.extend(y, t, stated, self.track, [c.rival for c in contests if c.rival])
        if backlog.count < backlog.needed:
            return True
        now = backlog.start - backlog.step  # As if the clock had changed within one usual step.
        seconds = now - self.track.tally["now"]
        for track in [self.track, *(other for contest in contests for other in contest.tracks)]:
            track.shift_time(seconds, latest=now)
        self.backlog = None
        if listener:
            listener.clock_changed(k, backlog, seconds)
        return False

    def _report_late(self, batch: Batch, k: int) -> None:
        batch.x[k], batch.std[k] = self.latest()
        batch.innovation[k] = batch.variances[k] = math.nan
        batch.reports[k] = self.track.loglik, 0.0, 0.0, LATE, 0

    def save(self) -> State:
        saved = self.track.save()
        saved["previous"] = self.backlog.end if self.backlog else saved["now"]
        streaks = saved["streaks"] = [0.0] * self.track.rules.model.measurements
        if self.track.rules.tied:
            saved["tied"] = True
        if self.backlog:
            saved["backlog"] = self.backlog.save()
        if self.contests:
            saved["contests"] = {str(index): c.save() for index, c in sorted(self.contests.items())}
            for contest in self.contests.values():
                for field, streak in contest.streaks.items():
                    streaks[field] = float(streak)
        return saved

    def restore(self, saved: State) -> None:
        """Raises `BadInput`, and is then as it was."""
        rules, m = self.track.rules, self.track.rules.model.measurements
        try:
            if len(saved["streaks"]) != m:
                raise BadInput(f"it is of a model with {len(saved['streaks'])} fields, not {m}")
            backlog = Backlog.restored(saved["backlog"], m) if "backlog" in saved else None
            if saved.get("tied"):
                self.track.rules = rules.as_one_group
            contests = self._restored_contests(saved)
            self.track.restore(saved)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            self.track.rules = rules
            cause = error if isinstance(error, BadInput) else f"it is no filter's ({error!r})"
            raise BadInput(f"the saved state doesn't fit: {cause}") from None
        self.backlog, self.contests = backlog, contests

    def _restored_contests(self, saved: State) -> dict[int, Contest] | None:
        streaks, rules = saved["streaks"], self.track.rules
        if rules.gate == math.inf or not (any(streaks) or "contests" in saved):
            return None
        contests = {}
        for index, group in enumerate(rules.groups):
            contest = Contest(self.track, group)
            contest.streaks = {i: int(streaks[i]) for i in group.fields if streaks[i]}
            if kept := saved.get("contests", {}).get(str(index)):
                contest.restore(kept)
            if contest.streaks or contest.tracks:
                contests[index] = contest
        return contests or None
