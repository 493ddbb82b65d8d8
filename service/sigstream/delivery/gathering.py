"""How many messages are worth waiting for, to be stored and processed together.

Waking up, a commit and a call into the stages each cost more than a reading or 10 ms of audio does.
So while messages come thick and fast, a group is taken once it has what a period usually brings,
or else soon after that period. A message that comes after a pause never waits.

A lone call's groups follow the frames of its stage instead, since a message that ends no frame can
wait for nothing. With 10 ms messages and 16 ms frames that gives groups of two, three and three.
"""

import math
from collections.abc import Callable, Sequence

from sigstream.mqtt.listener import Message

# From so many messages of audio a second, the period. Longer ones add to each call's latency, and
# are for when several calls compete for the processor.
AUDIO_PERIODS_S = {0: 0.02, 350: 0.03, 1_400: 0.04}
READINGS_PERIODS_S = {800: 0.005, 2_000: 0.01}  # Likewise. Sparser readings never wait.
FRAME_WAIT_S = 0.0101  # The longest that a lone call's whole frame waits for the next.
_LONGEST_S = 0.045  # Of such a group.
_ROUNDING_S = 1e-9  # Lets a frame that ends just where a message does count as whole.
_LONE = 1.5  # Traffic below so many times one call's is taken for that call's.
PATIENCE = 1.25  # The longest wait, in periods.
WARY_S = 10.0  # After a reading that may not wait, another is expected for this long.
_MOSTLY = 0.75  # So much of what was expected will do.
# By MQTT version, how many messages any broker sends before it wants an acknowledgement.
_LEAST_WINDOWS = {"3.1.1": 8, "5": 32}


def _period(periods: dict[int, float], rate: float) -> float:
    return max((seconds for least, seconds in periods.items() if rate > least), default=0.0)


class Gathering:
    """It goes by the traffic between the last two calls of `tick`."""

    def __init__(self, steady: Callable[[], float]) -> None:
        self._steady = steady
        self._ticked = self._read = self._taken = self._due = self._wary_until = steady()
        self._audio = self._readings = self._messages = self._bytes = 0  # Since the last tick.
        self._wanted, self._period_s, self._message_bytes = 0, 0.0, 0
        self._rate, self._busy = 0.0, False
        self._framed = False  # Whether the next group is to end with a frame.
        self._gathered = self._unacknowledged = 0  # In the next group.
        self._urgent = False
        # To wait for more than the broker will send would starve the streams. It doesn't tell how
        # many that is, so `_window` is the most that it has lately been seen to send.
        self._least_window = self._window = 0

    def connected(self, protocol: str) -> None:
        self._least_window, self._window, self._wanted = _LEAST_WINDOWS[protocol], 0, 0

    def received(self, messages: Sequence[Message]) -> None:
        for message in messages:
            self._bytes += len(message.topic) + len(message.payload)
            self._unacknowledged += message.packet_id > 0
        self._read = self._steady()
        self._messages += len(messages)
        self._gathered += len(messages)

    def admitted(self, count: int, audio: bool) -> None:
        """So many of those are for one pipeline."""
        if audio:
            self._audio += count
            return
        self._readings += count
        if not self._busy:
            self._urgent, self._wary_until = True, self._read + WARY_S

    def tick(self) -> None:
        # What has come since the last read may lie uncounted, so that time doesn't count either.
        now = max(self._read, self._steady() - PATIENCE * self._period_s)
        if (seconds := now - self._ticked) <= 0:
            return
        self._period_s = _period(READINGS_PERIODS_S, self._readings / seconds)
        self._busy = self._period_s > 0
        if self._busy:
            self._wary_until = now
        else:
            self._period_s = _period(AUDIO_PERIODS_S, self._audio / seconds)
        self._rate = self._messages / seconds
        if not (self._framed and self._rate):
            self._want(round(self._rate * self._period_s))
        self._message_bytes = self._bytes // max(1, self._messages)
        self._ticked = now
        self._audio = self._readings = self._messages = self._bytes = 0

    def follow(self, message_s: float, ask: Callable[[], tuple[float, float] | None]) -> None:
        """A stream has taken all its messages, of this much signal each. See `Stage.next_frame`."""
        if not 1 / _LONE < self._rate * message_s < _LONE or not (frames := ask()):
            return
        frame_s, filled_s = frames[0], frames[1] + _ROUNDING_S
        first = math.ceil((frame_s - filled_s) / message_s)
        whole = (filled_s + (first + FRAME_WAIT_S // message_s) * message_s) // frame_s
        if (count := math.ceil((whole * frame_s - filled_s) / message_s)) * message_s < _LONGEST_S:
            self._want(count)
            self._framed, self._due = True, self._taken + (count + 0.5) * message_s

    def due_in(self) -> float:
        """Seconds until the next group should be taken, unless more comes."""
        if self._urgent or not 0 < self._gathered < _MOSTLY * self._wanted:
            return 0
        return max(0, self._due - self._steady())

    def lull(self) -> tuple[int, float] | None:
        """How many bytes may come before any need be read, and for how many seconds at most."""
        now = self._steady()
        if self._wanted < 2 or self._gathered or not self._wary_until <= now < self._due:
            return None
        return self._wanted * self._message_bytes - self._message_bytes // 2, self._due - now

    def taken(self) -> None:
        """The group is on its way to the store."""
        if not self._gathered:
            return
        if self._urgent or self._gathered >= _MOSTLY * self._wanted:
            self._window = max(self._window, self._unacknowledged)
        else:
            self._window, self._wanted = self._unacknowledged, self._gathered
        self._taken, self._framed = self._steady(), False
        self._due = self._taken + PATIENCE * self._period_s
        self._gathered, self._unacknowledged, self._urgent = 0, 0, False

    def _want(self, count: int) -> None:
        self._wanted = min(count, max(self._least_window, int(_MOSTLY * self._window)))
