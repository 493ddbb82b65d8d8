"""A gate that can change its mind.

A reading outside the gate is refused, and starts a *rival*: a track that knows nothing else. Later
readings go to whichever track explains them, and each is a vote for it. The rival takes the lead

- once it has more votes than the leader, so a bad start is outvoted at once;
- or once the leader has refused `patience` readings in a row, so a real jump is taken up.

A leader that was well established is then kept as a *former* track, and is back at the first
reading that fits it, so a run of nonsense leaves no mark. Each `Group` has a contest of its own.

A real jump brings the sensor's noise along, and an error code doesn't. So unless the user has set
the patience, there is more for a rival that began very far off and is frozen on one value. A real
change also stays on one side of the leader, so refusals on the other side don't count for it.
"""

import math
from enum import Enum
from operator import mul
from typing import NamedTuple

from sigstream_pipelines.kalman.kernels.layout import Batch
from sigstream_pipelines.kalman.tracking import rivals
from sigstream_pipelines.kalman.tracking.rivals import distances, surprise
from sigstream_pipelines.kalman.tracking.rules import Group
from sigstream_pipelines.kalman.tracking.track import Forecast, Track
from sigstream_pipelines.stage import State

MAJORITY = 2  # A contest is decided when the leader has this many times the other's votes.
OUTLIVED = 10  # A former track is dropped when the leader has this many times its readings,
LONGEST_WAIT = 10_000  # or after this many samples, which bounds the work of catching up.
DISTINCT = 2  # Or when it is within this many of its gates of the leader: vague tracks fit all.
MOST_FORMERS = 3  # Enough for a real jump and then two kinds of nonsense in a row.

OUTLANDISH = 100.0  # Standard deviations. Error codes lie outside the range of what is measured.


class Win(Enum):
    VOTES, PATIENCE, RETURN = range(3)


class Verdict(NamedTuple):
    """What became of one sample's values in a group.

    refused: the fields that the leader is not to take.
    taker: the track that took them instead, if any did.
    seeded: whether that track began with the reading before.
    win: why it now takes the lead, if it does.
    """

    refused: list[int]
    taker: Track | None = None
    seeded: bool = False
    win: Win | None = None


class Contest:
    """One group's tracks beside the leader.

    streaks: its fields' refusals in a row.
    misses: for each of those rows, the way in which its refused values lay from the leader.
    outlandish: whether any of those was that far off. The leader grows vaguer with each.
    """

    __slots__ = (
        "formers", "group", "leader", "misses", "outlandish", "rival", "streaks", "undecided",
    )  # fmt: skip

    def __init__(self, leader: Track, group: Group) -> None:
        self.leader, self.group = leader, group
        self.streaks: dict[int, int] = {}
        self.misses: list[list[float]] = []
        self.outlandish = False
        self.rival: Track | None = None
        self.formers: list[Track] = []
        self.undecided: list[Track] = []  # Those that may yet be right. They follow each sample.

    def is_open(self) -> bool:
        """Whether the next sample must be heard even if it passes the gate."""
        return bool(self.streaks or self.undecided)

    @property
    def tracks(self) -> list[Track]:
        return [self.rival, *self.formers] if self.rival else self.formers

    def hear(self, batch: Batch, k: int, led: Forecast, far: dict[int, float]) -> Verdict:
        """Judge a row that the leader has foreseen, from this `far`. It is left to the caller."""
        rules, group = self.leader.rules, self.group
        refused = [i for i in far if far[i] > rules.gate]
        recent = self.outlandish and bool(self.streaks)
        self.outlandish = recent or (bool(refused) and max(far.values()) > OUTLANDISH)
        fitting: list[int] = []
        before = math.nan
        if self.rival:
            before = self.rival.tally["now"]
            seen = self.rival.foresee(batch, k)
            near = distances(rules, group, seen)
            fitting = [i for i in near if near[i] <= rules.gate]
            # Readings slip through the gate after a jump about as large, or as the gate widens.
            least = 0.0 if self.outlandish else rules.gate / 2
            refused += [
                i
                for i in fitting
                if i in self.streaks
                and least < far[i] <= rules.gate
                and surprise(near[i], seen.variances[i]) < surprise(far[i], led.variances[i])
            ]
        if former := self._returning(batch, k, led, refused):
            former.take(batch, k, list(far))
            return Verdict(refused, former, win=Win.RETURN)

        seeded = False
        if not set(refused) <= set(fitting):
            doubted = self.rival if self.rival and self.streaks else self.leader
            start = rivals.start_rival(self.leader, doubted, group, batch, k, refused)
            self.rival, fitting, seeded = start
        elif self.rival and (refused or self.streaks.keys() - far.keys()):
            self.rival.take(batch, k, fitting)
        absent = {i: streak for i, streak in self.streaks.items() if i not in far}
        self.streaks = absent | {i: self.streaks.get(i, 0) + 1 for i in refused}
        if self.rival and far.keys() - refused - set(fitting):
            # A value vouches for the leader, and against the rival.
            self.streaks, self.rival = {}, None if refused else self.rival
        if not (refused and self.rival):
            return Verdict(refused)

        votes = self.rival.support(group)
        lead = votes - self.leader.support(group)
        # Of two lines through one reading, believe the flatter.
        tie_won = seeded and lead == 0 and rivals.is_flatter(self.leader, group, batch, k, led)
        streak = max(self.streaks.values())
        # An angle that jumps by half a turn lies on both sides, but its readings agree.
        run = max(streak - self._opposed(led, refused, streak), min(streak, votes))
        outvoted, impatient = lead > 0 or tie_won, run > rules.patience
        win = Win.VOTES if outvoted else Win.PATIENCE if impatient else None
        may_wait = self.outlandish and streak <= rules.code_patience
        if win and may_wait and rivals.is_code(self.rival, self.leader, refused, before):
            win = None
        return Verdict(refused, self.rival, seeded, win)

    def _opposed(self, led: Forecast, refused: list[int], streak: int) -> int:
        """Note this row's miss, and count those of the streak that lay on the other side."""
        fields = self.group.fields
        way = [led.errors[i] / math.sqrt(led.variances[i]) if i in refused else 0.0 for i in fields]
        self.misses = [*self.misses, way][-streak:]
        return sum(sum(map(mul, way, miss)) < 0 for miss in self.misses)

    def hand_over(self, winner: Track, win: Win) -> Track:
        """Put the winner in the lead, and return the track that it displaces."""
        displaced = self.leader.copy()
        self.leader.graft(winner, self.group)
        self.streaks.clear()
        self.formers = [former for former in self.formers if former is not winner]
        self.rival = displaced
        if win is not Win.RETURN and displaced.support(self.group) > displaced.rules.patience:
            self.rival = None
            self.formers.append(displaced)
            if len(self.formers) > MOST_FORMERS:
                self.formers.remove(min(self.formers, key=lambda track: track.support(self.group)))
        return displaced

    def settle(self, win: Win | None) -> None:
        """After the leader has taken its part of a sample: see which tracks may yet be right."""
        group, votes = self.group, self.leader.support(self.group)
        enough = self.leader.rules.patience + 1  # Votes beyond these don't prolong a contest.
        self.undecided = [
            track for track in self.tracks if votes < MAJORITY * min(track.support(group), enough)
        ]
        if self.rival and self.rival not in self.undecided:
            usurped = win is Win.RETURN and self.rival.support(group) > votes
            if self.streaks or usurped:
                self.undecided.append(self.rival)
        if self.rival not in self.undecided:
            self.rival = None

    def _returning(self, batch: Batch, k: int, led: Forecast, refused: list[int]) -> Track | None:
        """Move the former tracks on as needed, and find one that explains a refused reading."""
        if not self.formers:
            return None
        rules, group, found = self.leader.rules, self.group, None
        votes, samples = self.leader.support(group), self.leader.tally["samples"]
        for former in list(self.formers):
            recent = former in self.undecided
            if not (refused or recent):
                continue
            missed = int(samples - former.tally["samples"]) - 1
            if votes > OUTLIVED * former.support(group) or not 0 <= missed <= LONGEST_WAIT:
                self.formers.remove(former)
                continue
            rivals.catch_up(former, missed)
            seen = former.foresee(batch, k)
            if not refused or max(distances(rules, group, seen).values()) > rules.gate:
                continue
            distinct = recent or rivals.separation(rules, group, seen, led) > DISTINCT * rules.gate
            own, usual = (track.fields["repeats"][refused].min() for track in (former, self.leader))
            was_code = own == 1 > usual and former.support(group) < votes
            if was_code or not distinct:
                self.formers.remove(former)
            elif found is None or former.support(group) > found.support(group):
                found = former
        return found

    def save(self) -> State:
        return {
            "rival": self.rival and self.rival.save(),
            "misses": self.misses,
            "outlandish": self.outlandish,
            "formers": [former.save() for former in self.formers],
            "undecided": [track in self.undecided for track in self.tracks],
        }

    def restore(self, saved: State) -> None:
        self.rival = saved["rival"] and self._restored(saved["rival"])
        self.misses = [list(map(float, miss)) for miss in saved.get("misses", ())]
        self.outlandish = saved.get("outlandish", False)
        self.formers = [self._restored(former) for former in saved["formers"]]
        flagged = zip(self.tracks, saved["undecided"], strict=True)
        self.undecided = [track for track, undecided in flagged if undecided]

    def _restored(self, saved: State) -> Track:
        track = Track(self.leader.rules)
        track.restore(saved)
        return track
