"""Brings a session's subscriptions from those of an earlier config to those of this one.

New filters stand before old ones go, so nothing is lost. While both stand, a broker may send a
message once for each, and a device may also repeat itself. To tell the two apart, the filters bear
tags (subscription identifiers, so MQTT 5 only), which stay with messages however long they queue:

    step                                    a message that both match comes as
    one packet tags both SHARED             SHARED, SHARED
    the new filter is tagged NEW            SHARED, NEW
    the old filter is dropped               NEW
    the new filter loses its tag            untagged

So of two like messages in a row with tags, the second is a copy, unless both are NEW.
"""

import time
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

from sigstream.monitoring.logs import Throttle
from sigstream.mqtt.listener import Message, Refusal
from sigstream.mqtt.topics import disjoint_cover
from sigstream.mqtt.wire.connection import Connection
from sigstream.mqtt.wire.errors import HANGS_UP, Dropped
from sigstream.mqtt.wire.packets import NEW_TAG, SHARED_TAG

# Some brokers refuse a filter by hanging up. So many in a row are unlikely to be the network's.
_HANG_UPS_THAT_REFUSE = 3
# Trying such a filter again costs every stream a reconnect, so the wait doubles between these.
_FIRST_WAIT_S, _LONGEST_WAIT_S = 5.0, 600.0
# A lull is so many round trips in a row that bring no message. Busy devices may leave none.
_LULL_TRIPS, _LULL_WITHIN_S = 5, 3.0


class Filters(NamedTuple):
    """A refusal of an `optional` one is only a warning. `known` are those of earlier runs."""

    required: Sequence[str] = ()
    optional: Sequence[str] = ()
    known: Sequence[str] = ()

    @classmethod
    def covering(
        cls, required: Iterable[str], optional: Iterable[str], known: Sequence[str] = ()
    ) -> Self:
        """With no topic matching two. An optional filter that overlaps a required one joins it."""
        needed = disjoint_cover(required)
        cover = disjoint_cover([*needed, *optional])
        free = [each for each in cover if not _overlaps(each, needed)]
        return cls([each for each in cover if each not in free], free, known)


class Subscriptions:
    def __init__(self, filters: Filters) -> None:
        self.granted: dict[str, int] = {}  # The QoS of each, on the present connection.
        self._required = filters.required
        self._wanted = list(dict.fromkeys([*filters.required, *filters.optional]))
        self._stale = sorted({*filters.known} - {*self._wanted})
        self._stale_at_first = self._stale
        self._refused: dict[str, str] = {}
        self._hang_ups: Counter[str] = Counter()
        self._not_before: dict[str, float] = {}
        self._unpaired: tuple[str, bytes] | None = None
        self._unpaired_tag = 0
        self._throttle = Throttle()

    @property
    def filters(self) -> list[str]:
        """All that the session may hold."""
        return self._wanted + self._stale

    @property
    def trouble(self) -> str | None:
        return next(filter(None, map(self._refused.get, self._required)), None)

    async def establish(self, connection: Connection) -> None:
        """Subscribe on a new connection. A refused filter doesn't hold up the others."""
        self.granted = {}
        if not connection.terms.resumed:
            self._stale = []
        await self._subscribe(connection, self._wanted)

    async def retry(self, connection: Connection) -> None:
        """Ask again for the required filters that were refused."""
        await self._subscribe(connection, [f for f in self._required if f in self._refused])

    def blank_copies(self, tagged: list[tuple[Message, int]]) -> None:
        for message, tag in tagged:
            if message.retained:
                continue
            content = (message.topic, message.payload)
            paired = content == self._unpaired and SHARED_TAG in (tag, self._unpaired_tag)
            if paired and self._doubled(message.topic):
                self._unpaired, message.payload = None, b""
            else:
                self._unpaired, self._unpaired_tag = content, tag

    def _doubled(self, topic: str) -> bool:
        # With none, the tag is from an earlier run, whose old filters are no longer known.
        return not self._stale_at_first or _overlaps(topic, self._stale_at_first)

    async def _subscribe(self, connection: Connection, filters: Sequence[str]) -> None:
        due = [f for f in filters if self._not_before.get(f, 0) <= time.monotonic()]
        new = [f for f in due if _overlaps(f, self._stale)]
        if new and not connection.terms.subscription_ids:
            new = []
            await _await_lull(connection)
        old = [f for f in self._stale if _overlaps(f, new)]
        for topic_filter in due:
            if topic_filter not in new:
                await self._ask(connection, [topic_filter])
        if new:
            await self._ask(connection, new, beside=old)
        # An old filter stays for as long as it stands in for a refused one.
        kept = [
            f
            for f in self._stale
            if _overlaps(f, list(self._refused)) and not _overlaps(f, list(self.granted))
        ]
        standing = [f for f in new if f in self.granted]
        requests = [connection.subscribe([], NEW_TAG, renewed=standing)] if standing else []
        requests += [connection.unsubscribe(f) for f in self._stale if f not in kept]
        if tagged := standing + [f for f in old if f in kept]:
            requests.append(connection.subscribe([], renewed=tagged))
        for request in requests:
            await connection.answer(request)
        self._stale = kept

    async def _ask(
        self, connection: Connection, filters: list[str], beside: Sequence[str] = ()
    ) -> None:
        tag = SHARED_TAG if beside else None
        try:
            grants = await connection.grants(connection.subscribe(filters, tag, beside))
        except Dropped as error:
            for topic_filter in () if error.over_output else filters:
                self._hung_up_on(topic_filter)
            raise
        for topic_filter, grant in zip(filters, grants, strict=False):
            del self._hang_ups[topic_filter]
            if isinstance(grant, Refusal):
                self._refuse(topic_filter, grant.reason)
            else:
                self._refused.pop(topic_filter, None)
                self.granted[topic_filter] = grant

    def _hung_up_on(self, topic_filter: str) -> None:
        self._hang_ups[topic_filter] += 1
        if (beyond := self._hang_ups[topic_filter] - _HANG_UPS_THAT_REFUSE) >= 0:
            wait_s = min(_FIRST_WAIT_S * 2 ** min(beyond, 16), _LONGEST_WAIT_S)
            self._not_before[topic_filter] = time.monotonic() + wait_s
            self._refuse(topic_filter, HANGS_UP.reason)

    def _refuse(self, topic_filter: str, reason: str) -> None:
        cause = self._refused[topic_filter] = (
            f"the broker refused the subscription to {topic_filter!r} ({reason});"
            " check its access rules"
        )
        required = topic_filter in self._required
        event = "not subscribed" if required else "going on without a subscription"
        self._throttle.warning(topic_filter, event, cause=cause)


async def _await_lull(connection: Connection) -> None:
    """Let the queue come first. aedes loses from it if filters overlap while it is being sent."""
    deadline, quiet_trips = time.monotonic() + _LULL_WITHIN_S, 0
    while quiet_trips < _LULL_TRIPS and time.monotonic() < deadline:
        batches = connection.batches
        await connection.ping()
        quiet_trips = quiet_trips + 1 if connection.batches == batches else 0


def _overlaps(topic_filter: str, others: Sequence[str]) -> bool:
    return any(len(disjoint_cover([topic_filter, other])) == 1 for other in others)
