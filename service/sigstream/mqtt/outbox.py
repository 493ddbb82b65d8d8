"""Outputs on their way to the broker, kept until it has acknowledged them or never will.

An output is given up only if the broker takes other messages while it won't take that one. So a
broker that is away, or that refuses everything, costs no output.

A broker may also refuse by hanging up. After any hang-up, the next connection gets a single output,
and one more for each that it takes. An output is to blame once several connections have ended with
nothing else unanswered.
"""

from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

from msgspec import Struct

from sigstream.mqtt.bans import Bans
from sigstream.mqtt.listener import (
    NOT_AUTHORIZED,
    QUOTA_EXCEEDED,
    TOO_LARGE,
    TOPIC_INVALID,
    Refusal,
)
from sigstream.streams.entry import Outgoing

WINDOW = 2_000  # Outputs handed to the link at once: more than any broker leaves unanswered.
STRIKES = 3  # Hang-ups, or refusals that might pass, before an output is given up.
_UNPROVEN_STRIKE = 0.125  # What a hang-up counts for if not even our status had been answered.
RETRY_S = 1.0  # The pause after such a refusal.
UNANSWERED_S = 60.0  # Silence about an output for this long counts as a hang-up.
# After so many outputs in a row have been given up, the service is not ready; and after so many,
# the broker's rules may have changed, so a new connection must show again that it takes any.
_FAILURES_OF_TROUBLE, _FAILURES_OF_DOUBT = 20, 1_000
_OVERHEAD = 200  # Bytes of bookkeeping for each message, roughly.
_UNSPECIFIED, _PAYLOAD_INVALID = 0x80, 0x99
_ABOUT_THE_OUTPUT = (TOPIC_INVALID, TOO_LARGE, _PAYLOAD_INVALID)


class Parcel(Struct, eq=False, gc=False):
    """A message to publish. Unless it `is_output`, it is not worth keeping if refused."""

    topic: str
    payload: bytes
    retain: bool
    is_output: bool
    number: int
    size: int  # Of topic and payload.
    strikes: float = 0

    @property
    def is_result(self) -> bool:
        return self.is_output and self.topic.split("/")[2:3] != ["error"]


class Wire(Protocol):
    """What delivery asks of the link."""

    def publish(self, publications: list[Parcel], /) -> None: ...
    def notify(self, topic: str, payload: bytes, /) -> None: ...
    def acknowledge(self, packet_ids: list[int], /) -> None: ...
    def reconnect(self) -> None: ...


class Outbox:
    """Sends in order, and again after a reconnect whatever was not acknowledged.

    trouble: why no output is getting through, if none is.
    status_taken: the broker's answer to our status on this connection, once it has given one.
    """

    def __init__(
        self, steady: Callable[[], float], set_aside: Callable[[Parcel, Refusal], None]
    ) -> None:
        self.bytes = 0
        self.trouble: str | None = None
        self.status_taken: bool | None = None
        self._steady = steady
        self._set_aside = set_aside
        self._count = 0
        # All that is not settled, oldest first. Each is unsent, sent, or on a topic that is held.
        self._open: OrderedDict[Parcel, None] = OrderedDict()
        self._unsent: deque[Parcel] = deque()
        self._sent: dict[Parcel, None] = {}
        self._held: dict[str, Refusal] = {}
        self._retry_at = 0.0
        self._over_quota = False
        self._last_refused: deque[tuple[Parcel, Refusal]] = deque(maxlen=1)
        self._commands: dict[str, bytes] = {}  # Of QoS 0, by topic.
        self._barriers: deque[tuple[int, Callable[[], None]]] = deque()
        self._bans = Bans()
        self._window = WINDOW
        self._takes_outputs = False  # Whether it has, since it could last have changed its rules.
        self._failures = 0
        self._awaited: tuple[Parcel | None, float] = (None, 0.0)  # The oldest sent, and since when.

    def __len__(self) -> int:
        return len(self._open)

    @property
    def has_unsent(self) -> bool:
        return bool(self._unsent)

    def put(self, outputs: Iterable[Outgoing]) -> None:
        for output in outputs:
            if output.qos:
                self.add(output.topic, output.payload, output.retain)
            else:
                self._commands[output.topic] = output.payload

    def add(self, topic: str, payload: bytes, retain: bool = False, is_output: bool = True) -> None:
        self._count += 1
        parcel = Parcel(topic, payload, retain, is_output, self._count, len(topic) + len(payload))
        self.bytes += parcel.size + _OVERHEAD
        self._open[parcel] = None
        self._unsent.append(parcel)

    def then(self, action: Callable[[], None]) -> None:
        """Call `action` once everything put so far is delivered or set aside."""
        self._barriers.append((self._count, action))
        self._pass_barriers()

    def send(self, wire: Wire) -> None:
        """Hand over what may go now. Call it only while connected."""
        while self._commands:
            wire.notify(*self._commands.popitem())
        while self._unsent and len(self._sent) < self._window and not self._over_quota:
            count = min(len(self._unsent), self._window - len(self._sent))
            parcels = [self._unsent.popleft() for _ in range(count)]
            if self._bans or self._held:
                parcels = [parcel for parcel in parcels if self._may_go(parcel)]
            self._sent.update(dict.fromkeys(parcels))
            wire.publish(parcels)

    def tick(self, wire: Wire, full: bool) -> None:
        """Call it now and then while connected. If the backlog is `full`, all streams wait."""
        oldest, now = next(iter(self._sent), None), self._steady()
        if self._held and full and self.status_taken and not self._takes_outputs:
            for parcel in [p for p in self._open if p.topic in self._held and p not in self._sent]:
                self._give_up(parcel, self._held[parcel.topic])
            self._requeue()
        elif self._held and now >= self._retry_at:
            self._requeue()
        if oldest is None or oldest is not self._awaited[0]:
            self._awaited = (oldest, now)
        elif now - self._awaited[1] > UNANSWERED_S:
            self.disconnected(list(self._sent), "it gave no answer", None)
            wire.reconnect()
        if self._takes_outputs and self._failures >= _FAILURES_OF_DOUBT:
            wire.reconnect()

    def delivered(self, parcels: list[Parcel]) -> None:
        parcels = [parcel for parcel in parcels if parcel in self._sent]
        for parcel in parcels:
            del self._sent[parcel], self._open[parcel]
        for parcel in parcels if self._bans else ():
            self._bans.clear(parcel.topic, parcel.size)
        sizes = [parcel.size for parcel in parcels]
        self.bytes -= sum(sizes) + _OVERHEAD * len(sizes)
        self._bans.largest_taken = max([self._bans.largest_taken, *sizes])
        self._window = min(self._window + len(parcels), WINDOW)
        if any(parcel.is_output for parcel in parcels):
            if self._held and not self._takes_outputs:
                self._requeue()
            self._takes_outputs, self.trouble, self._failures = True, None, 0
        self._pass_barriers()

    def refused(self, parcel: Parcel, refusal: Refusal) -> None:
        if parcel not in self._sent:
            return
        del self._sent[parcel]
        takes_others = self._takes_outputs or (self.status_taken and not parcel.is_result)
        denied = takes_others and refusal.code == NOT_AUTHORIZED
        if denied or refusal.code in _ABOUT_THE_OUTPUT or not parcel.is_output:
            self._give_up(parcel, refusal)
            self._last_refused.append((parcel, refusal))
            return
        # A quota says something about an output only if that was the first after a pause.
        unlucky = refusal.code == QUOTA_EXCEEDED and (self._over_quota or self._window > 1)
        if not takes_others:
            self.trouble = _trouble(refusal)
        elif not unlucky and parcel.topic not in self._held:
            self._strike(parcel, refusal)
        self._held[parcel.topic], self._retry_at = refusal, self._steady() + RETRY_S
        if refusal.code == QUOTA_EXCEEDED:
            self._over_quota, self._window = True, 1

    def disconnected(self, suspects: Sequence[Parcel], cause: str, refusal: Refusal | None) -> None:
        suspects = [parcel for parcel in suspects if parcel in self._sent]
        if len(suspects) == self._window == 1:
            code, reason = refusal or (_UNSPECIFIED, cause)
            weight = _UNPROVEN_STRIKE if self.status_taken is None else 1
            why = Refusal(code, f"the broker hangs up on it: {reason}")
            self._strike(suspects[0], why, STRIKES if code in _ABOUT_THE_OUTPUT else weight)
        if suspects:
            self._window = 1
        elif refusal is None:  # The broker may come back with other rules.
            self._bans.lift()
            self._held.clear()
        elif self._last_refused:  # Some brokers say no, and then hang up as well.
            parcel, why = self._last_refused.pop()
            size = parcel.size if why.code == TOO_LARGE else 0
            self._bans.blame(parcel.topic, size, why, self._steady())
        self._sent.clear()
        self._last_refused.clear()
        self._unsent, self._over_quota = deque(self._open), False
        self._takes_outputs &= refusal is not None and not suspects
        self.status_taken, self._awaited = None, (None, 0.0)

    def _may_go(self, parcel: Parcel) -> bool:
        if refusal := self._bans.against(parcel.topic, parcel.size, self._steady()):
            self._give_up(parcel, refusal)
        return refusal is None and parcel.topic not in self._held

    def _requeue(self) -> None:
        self._held.clear()
        self._over_quota = False
        self._unsent = deque(parcel for parcel in self._open if parcel not in self._sent)

    def _strike(self, parcel: Parcel, refusal: Refusal, weight: float = 1) -> None:
        parcel.strikes += weight
        if parcel.strikes >= STRIKES:
            self._bans.blame(parcel.topic, parcel.size, refusal, self._steady())
            self._give_up(parcel, refusal)

    def _give_up(self, parcel: Parcel, refusal: Refusal) -> None:
        del self._open[parcel]
        self.bytes -= parcel.size + _OVERHEAD
        self._failures += parcel.is_result
        if self._failures >= _FAILURES_OF_TROUBLE:
            self.trouble = _trouble(refusal)
        self._set_aside(parcel, refusal)
        self._pass_barriers()

    def _pass_barriers(self) -> None:
        if self._barriers:
            oldest = next(iter(self._open)).number if self._open else self._count + 1
            while self._barriers and self._barriers[0][0] < oldest:
                self._barriers.popleft()[1]()


def _trouble(refusal: Refusal) -> str:
    advice = "; let us publish to sigstream/#" if refusal.code == NOT_AUTHORIZED else ""
    return f"the broker refused an output and takes no other ({refusal.reason}){advice}"
