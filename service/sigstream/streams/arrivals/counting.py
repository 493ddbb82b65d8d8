"""Follows a device's `seq`, and judges a number that goes back."""

from enum import Enum, auto

from sigstream_pipelines import State

# A device resends at most its unacknowledged messages, so it lands close behind the last one. A
# restart lands close to zero, even if its first few messages are lost.
_NEAR = 64
FARTHEST = 65_536  # MQTT has no more packet ids. A longer step is a new count, in either direction.
# A device may write a resend anew, with other bytes. So close behind, they prove no restart.
_REWRITTEN = 2
_GAPS_KEPT = 16


class Verdict(Enum):
    REPEAT = auto()
    LATE = auto()
    RESTART = auto()


class Count:
    """One run of a device's numbers: where it began, with which checksum, and how far it is."""

    __slots__ = ("_early", "_first", "_first_checksum", "_gaps", "last")

    def __init__(self, first: int, checksum: int) -> None:
        self._first, self._first_checksum = first, checksum
        self.last = first
        self._early = b""  # Two bytes of the checksum of each number up to _NEAR; 0 if not seen.
        self._gaps: tuple[tuple[int, int], ...] = ()  # Numbers given up, as ranges.
        self.advance(first, checksum)

    def advance(self, seq: int, checksum: int) -> None:
        """Go on to a later number, giving up any between."""
        if 1 < seq - self.last <= FARTHEST:
            self._gaps = (*self._gaps[1 - _GAPS_KEPT :], (self.last + 1, seq))
        if seq <= _NEAR:
            self._early = self._early.ljust(2 * seq, b"\0") + _short(checksum)
        self.last = seq

    def judge(self, seq: int, checksum: int, newer: bool | None) -> Verdict:
        """What a message is whose `seq` is not past `last`.

        `newer` is whether its timestamp is later than the last message's; None if it has none.
        """
        behind = self.last - seq
        seen = self._early[2 * seq : 2 * seq + 2] if seq <= _NEAR else b""
        same = seen == _short(checksum) or (seq, checksum) == (self._first, self._first_checksum)
        if seq == 0 or (seq == 1 and self._first > 0):
            # Without a timestamp, a sensor that restarts may well send the very same bytes.
            copy = same and (newer is not None or not behind)
            return Verdict.REPEAT if copy else Verdict.RESTART
        if same and newer is not None:
            return Verdict.REPEAT
        if behind and newer:
            return Verdict.RESTART
        far_back = behind > min(4 * seq + _NEAR, FARTHEST)
        for start, end in self._gaps:
            # A gap that nothing has followed may be the work of one wild number.
            if start <= seq < end and not (far_back and end == self.last):
                return Verdict.LATE
        if far_back:
            return Verdict.RESTART
        if seq < self._first:
            if 2 * seq <= self._first and behind > _REWRITTEN:
                return Verdict.RESTART
            return Verdict.LATE if self._first - seq <= _NEAR else Verdict.REPEAT
        differs = any(seen) and not same
        return Verdict.RESTART if differs and behind > _REWRITTEN else Verdict.REPEAT

    def save(self) -> State:
        return {
            "count": (self._first, self._first_checksum, self.last),
            "early_checksums": self._early,
            "gaps": self._gaps,
        }

    @classmethod
    def restore(cls, state: State) -> "Count | None":
        if not state.get("count"):
            return None
        first, checksum, last = state["count"]
        count = cls(first, checksum)
        count.last = last
        count._early = state.get("early_checksums", b"")
        count._gaps = tuple((start, end) for start, end in state.get("gaps", ()))
        return count


def _short(checksum: int) -> bytes:
    return (checksum % 0xFFFF + 1).to_bytes(2)
