"""The time-outs that streams wait for, and the clocks that delivery goes by."""

import heapq
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from sigstream.delivery.store import StreamKey

_SLACK = 1_000  # Cancelled timers that may stay in the heap before it is worth rebuilding.


class Clocks(NamedTuple):
    """Seconds that never go back, and seconds since 1970."""

    steady: Callable[[], float] = time.monotonic
    wall: Callable[[], float] = time.time


class Timers:
    """They count only the time in which inputs can come, and need no stream to be in memory."""

    def __init__(self, steady: Callable[[], float]) -> None:
        self._steady = steady
        self._counted = 0.0
        self._running_since: float | None = None
        self._due: dict[StreamKey, dict[bytes, float]] = {}
        self._heap: list[tuple[float, StreamKey, bytes]] = []
        self._rebuild_at = _SLACK

    def __contains__(self, key: StreamKey) -> bool:
        return key in self._due

    @property
    def now(self) -> float:
        """The seconds counted so far."""
        since = self._running_since
        return self._counted if since is None else self._counted + (self._steady() - since)

    def run(self, running: bool) -> None:
        if running != (self._running_since is not None):
            self._counted = self.now
            self._running_since = self._steady() if running else None

    def follow(self, key: StreamKey, waits: dict[bytes, float]) -> None:
        """Start a timer for each new token, and cancel those whose tokens are gone."""
        old, new = self._due.pop(key, {}), {}
        for token, seconds in waits.items():
            if token in old:
                new[token] = old[token]
            else:
                new[token] = self.now + seconds
                heapq.heappush(self._heap, (new[token], key, token))
        if new:
            self._due[key] = new
        if len(self._heap) > self._rebuild_at:
            self._heap = sorted(timer for timer in self._heap if self._stands(*timer))
            self._rebuild_at = 2 * len(self._heap) + _SLACK

    def spend(self, key: StreamKey, token: bytes) -> None:
        """The stream has had this time-out, so if it names the token again, that is a new wait."""
        self._due.get(key, {}).pop(token, None)

    def postpone(self, key: StreamKey, token: bytes, seconds: float) -> None:
        self._due[key][token] = due = self.now + seconds
        heapq.heappush(self._heap, (due, key, token))

    def expired(self) -> Iterator[tuple[StreamKey, bytes]]:
        now = self.now
        while self._heap and self._running_since is not None and self._heap[0][0] <= now:
            due, key, token = heapq.heappop(self._heap)
            if self._stands(due, key, token):
                yield key, token

    def next_in(self) -> float | None:
        """Seconds until a timer may expire. None if none runs."""
        while self._heap and not self._stands(*self._heap[0]):
            heapq.heappop(self._heap)
        running = self._heap and self._running_since is not None
        return self._heap[0][0] - self.now if running else None

    def _stands(self, due: float, key: StreamKey, token: bytes) -> bool:
        return key in self._due and self._due[key].get(token) == due
