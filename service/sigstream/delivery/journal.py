"""Gathers what is to be stored into groups, each of which is one transaction."""

from collections import OrderedDict
from collections.abc import Callable, Container
from typing import Any

from sigstream.delivery.store import Changes, Entry, StreamKey, Tables

OVERHEAD = 400  # Bytes of bookkeeping for each entry, roughly.


def weight(entries: list[Entry]) -> int:
    """What entries add to the backlog."""
    total = 0
    for entry in entries:  # Quicker than `sum` for one entry, which is the usual number.
        total += len(entry.payload) + len(entry.topic) + OVERHEAD
    return total


class Journal:
    """Whatever is asked for while one group is being written goes into the next.

    bytes: the weight of its entries.
    oldest: since when, by the steady clock, it has held the oldest of them.
    dormant: the streams with entries that stay stored because their pipeline is not configured.
    """

    def __init__(self) -> None:
        self.bytes = 0
        self.oldest: float | None = None
        self.dormant: set[StreamKey] = set()
        self.wanted = False  # Whether there is a group to write.
        self._since: OrderedDict[int, float] = OrderedDict()  # By id, oldest first.
        self._last_id = 0
        self._next = Changes()
        self._after_next: list[Callable[[], None]] = []
        self._after_taken: list[Callable[[], None]] = []

    def __len__(self) -> int:
        return len(self._since)

    @property
    def arriving(self) -> list[Entry]:
        """The new entries of the next group."""
        return self._next.entries

    def changes(self) -> Changes:
        """The next group, for the caller to add to."""
        self.wanted = True
        return self._next

    def recover(self, store: Tables, pipelines: Container[str], now: float) -> list[Entry]:
        """The stored entries of these pipelines."""
        stored = store.journal()
        self._last_id = stored[-1].id if stored else 0
        self.dormant = {(e.pipeline, e.stream) for e in stored if e.pipeline not in pipelines}
        entries = [entry for entry in stored if entry.pipeline in pipelines]
        self._count_in(entries, now)
        return entries

    def append(self, entries: list[Entry], now: float) -> None:
        """Number entries and write them."""
        for number, entry in enumerate(entries, self._last_id + 1):
            entry.id = number
        self._last_id += len(entries)
        self._count_in(entries, now)
        self.changes().entries += entries

    def finish(self, ids: list[int], size: int) -> None:
        """Remove entries that weigh `size` together."""
        self.changes().finished += ids

        def lighten() -> None:
            self.bytes -= size
            for entry_id in ids:
                del self._since[entry_id]
            self.oldest = next(iter(self._since.values()), None)

        self.then(lighten)

    def remember(self, **meta: Any) -> None:
        """Store facts for `Tables.meta`."""
        self.changes().meta.update(meta)

    def then(self, action: Callable[[], None]) -> None:
        """Call `action` once everything asked for so far is on disk."""
        self._after_next.append(action)
        self.wanted = True

    def barrier(self) -> Callable[[], bool]:
        """Tells whether everything asked for so far is on disk."""
        passed: list[None] = []
        self.then(lambda: passed.append(None))
        return lambda: bool(passed)

    def take(self) -> Changes:
        """The group to write now. Call `written` before taking another."""
        changes, self._next, self.wanted = self._next, Changes(), False
        self._after_taken, self._after_next = self._after_next, []
        return changes

    def written(self) -> None:
        actions, self._after_taken = self._after_taken, []
        for action in actions:
            action()

    def _count_in(self, entries: list[Entry], now: float) -> None:
        self.bytes += weight(entries)
        for entry in entries:
            self._since[entry.id] = now
        if entries and self.oldest is None:
            self.oldest = now
