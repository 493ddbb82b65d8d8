"""Puts one topic's messages in the order of their `seq`, each once.

A message that comes after a gap is held until the gap is filled, or its wait is over. Whenever a
missing message does come, all waits begin again: more are probably on their way.
"""

import heapq

from sigstream.streams.arrivals.counting import FARTHEST, Count, Verdict
from sigstream.streams.arrivals.passing import Passed
from sigstream.streams.steps import Parcel
from sigstream_pipelines import Meter, Metric, State

REPEATS = Metric("repeated_messages", "Messages dropped because they had been seen before.")
LATE = Metric("late_messages", "Messages dropped because they came after their gap was given up.")
REORDERED = Metric("reordered_messages", "Messages that came out of order, in time to be used.")
SKIPPED = Metric("skipped_messages", "Messages that had not come in time, judging by gaps in seq.")
RESTARTS = Metric("seq_restarts", "Times that a device began its seq again.")

_MOST_VALUES = 2**20  # Held at once: 8 MB, which each checkpoint writes.


class Order:
    """Holds at most `most_held` messages. Past that, the first gap is given up."""

    __slots__ = (
        *("_after_gaps", "_count", "_held", "_latest", "_meter", "_most_held"),
        *("_numbers", "_passed", "_round", "_values"),
    )

    def __init__(self, meter: Meter, most_held: int, state: State) -> None:
        self._meter, self._most_held = meter, most_held
        self._count = Count.restore(state)
        # The last message's timestamp. Format 1 has it only at the end of the timeline.
        self._latest: float | None = state.get("latest", state.get("clock", [None])[-1])
        self._round: int = state.get("round", 0)  # Part of each token, to begin all waits again.
        self._held = {seq: Parcel.restore(saved) for seq, saved in state.get("held", ())}
        self._numbers = sorted(self._held)  # A heap.
        self._values = sum(parcel.reading.values.size for parcel in self._held.values())
        self._after_gaps = dict.fromkeys(state.get("after_gaps", ()))  # Those held that wait.
        self._passed = Passed(state["passed"]) if "passed" in state else None

    @property
    def last(self) -> int | None:
        """The `seq` of the last message that was used."""
        return self._count.last if self._count else None

    def take(self, parcel: Parcel, seq: int) -> list[Parcel]:
        """The messages that can now be used."""
        count = self._count
        if count is None:
            return [self._begin(parcel, seq)]
        if self._passed:
            self._passed.came(seq)
        if seq == self._next(count):
            ready = [self._use(count, parcel, seq)]
            if self._held:
                self._meter.record(REORDERED)
                self._round += 1
                ready += self.release(seq)
            return ready
        if seq > count.last + FARTHEST:
            return [*self.release(seq), self._use(count, parcel, seq)]
        if seq > count.last:
            return self._hold(parcel, seq)
        times = parcel.reading.times
        newer = times[0] > self._latest if times and self._latest is not None else None
        verdict = count.judge(seq, parcel.checksum, newer)
        if verdict is Verdict.RESTART:
            self._meter.record(RESTARTS)
            return [*self.release_all(), self._begin(parcel, seq)]
        self._meter.record(LATE if verdict is Verdict.LATE else REPEATS)
        return []

    def pass_over(self, seq: int) -> list[Parcel]:
        """A message with this number doesn't count. Gives those that were waiting only for it."""
        if self._count is None or seq > self._next(self._count) + FARTHEST:
            return []
        self._passed = self._passed or Passed({})
        self._passed.add(seq, self._count.last)
        return self.release(0)

    def tokens(self) -> list[bytes]:
        """One for each gap that is waited for."""
        return [b"%d %d" % (self._round, seq) for seq in self._after_gaps]

    def time_out(self, token: bytes) -> list[Parcel]:
        round, seq = map(int, token.split())
        return self.release(seq) if round == self._round and seq in self._after_gaps else []

    def release(self, through: int) -> list[Parcel]:
        """Give up the gaps before this number. Gives what was held, as far as the next gap."""
        count, numbers, ready = self._count, self._numbers, []
        while count and numbers and numbers[0] <= max(through, self._next(count)):
            seq = heapq.heappop(numbers)
            parcel = self._held.pop(seq)
            self._after_gaps.pop(seq, None)
            self._values -= parcel.reading.values.size
            ready.append(self._use(count, parcel, seq))
        return ready

    def release_all(self) -> list[Parcel]:
        return self.release(max(self._held, default=0))

    def save(self) -> State:
        if self._count is None:
            return {}
        return self._count.save() | {
            **({"passed": self._passed.save()} if self._passed else {}),
            "latest": self._latest,
            "round": self._round,
            "held": [(seq, parcel.save()) for seq, parcel in self._held.items()],
            "after_gaps": list(self._after_gaps),
        }

    def _next(self, count: Count) -> int:
        return self._passed.next_after(count.last) if self._passed else count.last + 1

    def _hold(self, parcel: Parcel, seq: int) -> list[Parcel]:
        if seq in self._held:
            self._meter.record(REPEATS)
            return []
        self._held[seq] = parcel
        heapq.heappush(self._numbers, seq)
        self._values += parcel.reading.values.size
        if seq - 1 not in self._held:
            self._after_gaps[seq] = None
        ready = []
        while len(self._held) > self._most_held or self._values > _MOST_VALUES:
            ready += self.release(self._numbers[0])
        return ready

    def _begin(self, parcel: Parcel, seq: int) -> Parcel:
        self._count, self._passed = Count(seq, parcel.checksum), None
        self._round += 1
        if parcel.reading.times:
            self._latest = parcel.reading.times[-1]
        return parcel

    def _use(self, count: Count, parcel: Parcel, seq: int) -> Parcel:
        if (lost := seq - self._next(count)) > 0:
            parcel.lost = lost
            self._meter.record(SKIPPED, lost)
        count.advance(seq, parcel.checksum)
        if parcel.reading.times:
            self._latest = parcel.reading.times[-1]
        return parcel
