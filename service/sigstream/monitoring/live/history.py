"""The recent values of one stream's stages."""

import asyncio
import math
import time
from collections import deque
from numbers import Real
from typing import Any, Protocol

from sigstream.streams.route import Route
from sigstream.streams.stream import Stream

GAP_S = 0.04
POINTS = 750  # Half a minute of a stream that never pauses.


class Watched(Protocol):
    """A stream's queue, as the page sees it. While it is `busy`, another thread has the stream."""

    route: Route
    name: str
    busy: bool
    stream: Stream | None


def glance(queue: Watched) -> list[dict[str, float]]:
    """Each stage's current values."""
    try:
        return [dict(values) for _, values in queue.stream.glance()] if queue.stream else []
    except Exception as error:  # A stage's fault, and no reason to hold up its stream.
        queue.route.meter.warn(f"a stage's glance() raised {type(error).__name__}")
        return []


def finite(value: object) -> float | None:
    """The value as JSON can carry it."""
    return float(value) if isinstance(value, Real) and math.isfinite(value) else None


class History:
    """Written on the event loop. Any thread may call `since`."""

    def __init__(self) -> None:
        self._points: deque[tuple[float, list[dict[str, float]]]] = deque(maxlen=POINTS)
        self._decisions: deque[tuple[float, object]] = deque(maxlen=POINTS)
        self._next = 0.0
        self._timer: asyncio.TimerHandle | None = None

    def decided(self, llr: object) -> None:
        self._decisions.append((time.time(), llr))

    def changed(self, queue: Watched) -> None:
        """Take a point now, or soon if the last is fresh, so that the end of a burst shows."""
        if time.monotonic() >= self._next and not queue.busy:
            self._take(queue)
        elif self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(GAP_S, self._try_again, queue)

    def since(self, moment: float) -> dict[str, Any]:
        return {
            "points": [
                [at, [{str(key): finite(value) for key, value in s.items()} for s in stages]]
                for at, stages in self._points.copy()
                if at > moment
            ],
            "decisions": [[at, finite(llr)] for at, llr in self._decisions.copy() if at > moment],
        }

    def _try_again(self, queue: Watched) -> None:
        self._timer = None
        self.changed(queue)

    def _take(self, queue: Watched) -> None:
        self._next = time.monotonic() + GAP_S
        if self._timer:
            self._timer.cancel()
            self._timer = None
        if stages := glance(queue):
            self._points.append((time.time(), stages))
