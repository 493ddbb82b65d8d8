"""Keeps a connection alive, and notices when the broker no longer is."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence

from sigstream.mqtt.wire import packets

_SILENT_BEATS = 4  # A beat is half the keep-alive.


class Heartbeat:
    """Beats are counted, not timed, so that a stall of ours isn't taken for the broker's.

    Its owner sets `written` after a write, and clears `silent_beats` after a read.
    """

    def __init__(self, send: Callable[[bytes], None], give_up: Callable[[], None]) -> None:
        self.written = False
        self.silent_beats = self.answered = 0
        self._send, self._give_up = send, give_up
        self._pings: deque[Sequence[int]] = deque()
        self._next: asyncio.TimerHandle | None = None

    def beat(self, keepalive_s: int) -> None:
        """Goes on until `stop`."""
        self._next = asyncio.get_running_loop().call_later(keepalive_s / 2, self.beat, keepalive_s)
        if self.silent_beats >= _SILENT_BEATS:
            self._give_up()
        elif self.silent_beats or not self.written:
            self.ping()
        self.silent_beats, self.written = self.silent_beats + 1, False

    def stop(self) -> None:
        if self._next:
            self._next.cancel()

    def ping(self, packet_ids: Sequence[int] = ()) -> int:
        """Returns what `answered` will be once it is. `pong` then gives `packet_ids` back."""
        self._pings.append(packet_ids)
        self._send(packets.PING)
        return self.answered + len(self._pings)

    def pong(self) -> Sequence[int]:
        if not self._pings:
            return ()
        self.answered += 1
        return self._pings.popleft()
