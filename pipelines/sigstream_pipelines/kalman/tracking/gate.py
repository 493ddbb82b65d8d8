"""A gate that can change its mind.

A reading outside the gate is refused, and starts a *rival*: a track that knows nothing else. Later
readings go to whichever track explains them, and each is a vote for it. The rival takes the lead

- once it has more votes than the leader, so a bad start is outvoted at once;
- or once the leader has refused `patience` readings in a row, so a real jump is taken up.

A leader that was well established is then kept as a *former* track, and is back at the first
reading that fits it, so a run of nonsense leaves no mark. Each `Group` has a contest of its own. A
rival is a whole track, but only the group's states in it mean anything.
"""

import math
from enum import Enum
from typing import NamedTuple

import numpy as np

from sigstream_pipelines.kalman.kernels.layout import Batch
from sigstream_pipelines.kalman.tracking.rules import Group, Rules, nearest_turn
from sigstream_pipelines.kalman.tracking.track import Forecast, Track
from sigstream_pipelines.stage import State

MAJORITY = 2  # A contest is decided when the leader has this many times the other's votes.
OUTLIVED = 10  # A former track is dropped when the leader has this many times its readings,
LONGEST_WAIT = 10_000  # or after this many samples, which bounds the work of catching up.
MOST_FORMERS = 3  # Enough for a real jump and then two kinds of nonsense in a row.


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


def distances(rules: Rules, group: Group, seen: Forecast) -> dict[int, float]:
    """For each field that is present, in standard deviations; 0 if it can't be predicted."""
    found = {
        i: abs(seen.errors[i]) / math.sqrt(variance) if 0 < variance < math.inf else 0.0
        for i in group.fields
        if not math.isnan(variance := seen.variances[i])
    }
    return dict.fromkeys(found, math.hypot(*found.values())) if rules.freedom < 1 else found


class Contest:
    """One group's tracks beside the leader. `streaks` are its fields' refusals in a row."""

    __slots__ = ("formers", "group", "leader", "rival", "streaks", "undecided")

    def __init__(self, leader: Track, group: Group) -> None:
        self.leader, self.group = leader, group
        self.streaks: dict[int, int] = {}
        self.rival: Track | None = None
        self.formers: list[Track] = []
        self.undecided: list[Track] = []  # Those that may yet be right. They follow each sample.

    @property
    def open(self) -> bool:
        """Whether the next sample must be heard even if it passes the gate."""
        return bool(self.streaks or self.undecided)

    @property
    def tracks(self) -> list[Track]:
        return [self.rival, *self.formers] if self.rival else self.formers

    def hear(self, batch: Batch, k: int, led: Forecast) -> Verdict:
        """Judge a row that the leader has foreseen. The leader is left to the caller."""
        rules, group = self.leader.rules, self.group
        far = distances(rules, group, led)
        refused = [i for i in far if far[i] > rules.gate]
        fitting: list[int] = []
        if self.rival:
            seen = self.rival.foresee(batch, k)
            near = distances(rules, group, seen)
            fitting = [i for i in near if near[i] <= rules.gate]
            # After a jump about as large as the gate, half of the readings slip through it.
            refused += [
                i
                for i in fitting
                if i in self.streaks
                and rules.gate / 2 < far[i] <= rules.gate
                and _surprise(near[i], seen.variances[i]) < _surprise(far[i], led.variances[i])
            ]
        if former := self._returning(batch, k, led, bool(refused)):
            former.take(batch, k, list(far))
            return Verdict(refused, former, win=Win.RETURN)

        seeded = False
        if not set(refused) <= set(fitting):
            seeded, fitting = self._start_rival(batch, k, refused, list(far))
        elif self.rival and (refused or self.streaks.keys() - far.keys()):
            self.rival.take(batch, k, fitting)
        for i in far:
            if i in refused:
                self.streaks[i] = self.streaks.get(i, 0) + 1
            else:
                self.streaks.pop(i, None)
        if self.rival and far.keys() - refused - set(
            fitting
        ):  # Another sensor vouches for the leader.
            self.streaks.clear()
            if refused:
                self.rival = None
        if not (refused and self.rival):
            return Verdict(refused)
        return Verdict(refused, self.rival, seeded, self._win(batch, k, led, seeded))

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
        enough, returned = self.leader.rules.patience + 1, win is Win.RETURN
        self.undecided = [
            track
            for track in self.tracks
            if votes < MAJORITY * min(track.support(group), enough)
            or (
                track is self.rival
                and (self.streaks or (returned and track.support(group) > votes))
            )
        ]
        if self.rival not in self.undecided:
            self.rival = None

    def _returning(self, batch: Batch, k: int, led: Forecast, refused: bool) -> Track | None:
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
            _catch_up(former, missed)
            seen = former.foresee(batch, k)
            if not refused or max(distances(rules, group, seen).values()) > rules.gate:
                continue
            # A track that has grown vague fits wild readings too.
            apart = nearest_turn(np.subtract(seen.errors, led.errors), rules.periods).tolist()
            sharpness = max(distances(rules, group, Forecast(apart, seen.variances)).values())
            if not (recent or sharpness > 2 * rules.gate):
                self.formers.remove(former)
            elif found is None or former.support(group) > found.support(group):
                found = former
        return found

    def _start_rival(
        self, batch: Batch, k: int, refused: list[int], present: list[int]
    ) -> tuple[bool, list[int]]:
        """Returns whether the rival began a reading earlier, and the fields that it has taken.

        It takes two readings to draw a line, and either may be the wrong one. So where there are
        velocities, a rival also starts from the last reading of a track that was never confirmed.
        """
        rules, group = self.leader.rules, self.group
        doubted, rival = (
            self.rival if self.rival and self.streaks else self.leader,
            self.leader.copy(),
        )
        rival.forget(group)
        seed = doubted.fields[group.fields]
        seeded = rules.order > 1 and not (group.has_prior or rules.tied)
        seeded = seeded and doubted.support(group) <= rules.order and seed["last_t"][0] < batch.t[k]
        if seeded:
            y = np.full((1, rules.model.measurements), math.nan)
            y[0, group.fields], rival.tally["now"] = seed["last"], seed["last_t"][0]
            rival.run(rules.batch(y, seed["last_t"][:1], batch.stated[k : k + 1]), 0, 1)
            rival.foresee(batch, k)
            rival.tally["samples"] = self.leader.tally["samples"]
        self.rival, taken = rival, list(refused if rules.freedom < 1 else refused[:1])
        rival.take(batch, k, taken)
        for i in present:
            if i not in taken:
                seen = rival.foresee(batch, k, moving=False)
                if distances(rules, group, seen)[i] <= rules.gate:
                    rival.take(batch, k, [i])
                    taken.append(i)
        return bool(seeded), taken

    def _win(self, batch: Batch, k: int, led: Forecast, seeded: bool) -> Win | None:
        assert self.rival
        rules, group = self.leader.rules, self.group
        lead = self.rival.support(group) - self.leader.support(group)
        if seeded and lead == 0:  # Of two lines through one reading, believe the flatter.
            step = nearest_turn(batch.y[k] - self.leader.fields["last"], rules.periods)[
                group.fields
            ]
            lead = np.sum((step - np.take(led.errors, group.fields)) ** 2) - np.sum(step**2)
        if lead > 0:
            return Win.VOTES
        return Win.PATIENCE if max(self.streaks.values()) > rules.patience else None

    def save(self) -> State:
        return {
            "rival": self.rival and self.rival.save(),
            "formers": [former.save() for former in self.formers],
            "undecided": [track in self.undecided for track in self.tracks],
        }

    def restore(self, saved: State) -> None:
        self.rival = saved["rival"] and self._restored(saved["rival"])
        self.formers = [self._restored(former) for former in saved["formers"]]
        flagged = zip(self.tracks, saved["undecided"], strict=True)
        self.undecided = [track for track, undecided in flagged if undecided]

    def _restored(self, saved: State) -> Track:
        track = Track(self.leader.rules)
        track.restore(saved)
        return track


def _surprise(distance: float, variance: float) -> float:
    """Twice the negative logarithm of a reading's density, but for a constant."""
    return distance * distance + math.log(variance) if variance > 0 else math.inf


def _catch_up(track: Track, missed: int) -> None:
    """Let samples pass unseen. A kinematic model needs only the next timestamp for that."""
    rules = track.rules
    if rules.order:
        track.tally["samples"] += missed
    elif missed:
        nothing = np.full((missed, rules.model.measurements), math.nan)
        track.run(rules.batch(nothing, np.zeros(missed)), 0, missed)
