"""Spares the broker the outputs that it has shown it won't take.

Finding the output to blame for a hang-up takes several connections, and all streams wait meanwhile.
So once a topic has had two such outputs, those at least as large are set aside untried. After a
while one is tried again, in case the broker's rules have changed.
"""

from dataclasses import dataclass

from sigstream.mqtt.listener import Refusal

FIRST_BAN_S = 2.0  # It doubles each time that a trial fails.
LONGEST_BAN_S = 600.0
_MOST_TOPICS = 10_000


@dataclass(slots=True)
class _Record:
    size: int  # Of the smallest output that failed.
    refusal: Refusal
    until: float = float("-inf")
    next_ban_s: float = FIRST_BAN_S


class Bans:
    """A size is that of topic and payload together. It is false while no topic has a record."""

    def __init__(self) -> None:
        self.largest_taken = 0
        self._records: dict[str, _Record] = {}

    def __bool__(self) -> bool:
        return bool(self._records)

    def blame(self, topic: str, size: int, refusal: Refusal, now: float) -> None:
        if (record := self._records.get(topic)) is None:
            if len(self._records) >= _MOST_TOPICS:
                del self._records[next(iter(self._records))]
            self._records[topic] = _Record(size, refusal)
            return
        record.size, record.refusal = min(record.size, size), refusal
        record.until = now + record.next_ban_s
        record.next_ban_s = min(2 * record.next_ban_s, LONGEST_BAN_S)

    def clear(self, topic: str, size: int) -> None:
        """The broker has taken this output."""
        if (record := self._records.get(topic)) and self._covers(record, size):
            del self._records[topic]

    def lift(self) -> None:
        """Let each topic have another trial."""
        for record in self._records.values():
            record.until = float("-inf")

    def against(self, topic: str, size: int, now: float) -> Refusal | None:
        record = self._records.get(topic)
        banned = record and now < record.until and self._covers(record, size)
        return record.refusal if record and banned else None

    def _covers(self, record: _Record, size: int) -> bool:
        """If larger outputs have passed elsewhere, the fault is the topic's, at any size."""
        return size >= record.size or record.size <= self.largest_taken
