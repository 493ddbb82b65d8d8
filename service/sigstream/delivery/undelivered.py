"""Keeps the outputs that the broker won't take, and sends them again when asked to."""

from collections import OrderedDict
from functools import partial
from zlib import crc32

from sigstream.delivery.dispatcher import Surroundings
from sigstream.delivery.journal import Journal
from sigstream.delivery.store import Undelivered
from sigstream.monitoring.logs import Throttle, log
from sigstream.mqtt.listener import TOO_LARGE, Refusal
from sigstream.mqtt.outbox import Outbox, Parcel
from sigstream_pipelines import Metric

_SET_ASIDE = Metric("undelivered_outputs", "Outputs set aside since the broker won't take them.")
_OVERSIZE = Metric("oversize_outputs", "Those of them that are larger than the broker allows.")
_DISCARDED = Metric("discarded_outputs", "Undelivered outputs dropped for want of room.")

_Identity = tuple[str, int, int]  # An output's topic, length and checksum.


class Shelf:
    """Holds the newest `limits.undelivered` outputs, within `limits.backlog_bytes`."""

    def __init__(self, around: Surroundings, journal: Journal) -> None:
        self._around = around
        self._journal = journal
        self._ids: OrderedDict[_Identity, int] = OrderedDict()  # Oldest first.
        self._bytes = 0
        self._last_id = 0
        self._throttle = Throttle()
        self._set_aside = around.metrics.family(_SET_ASIDE)
        self._oversize = around.metrics.family(_OVERSIZE)
        self._discarded = around.metrics.family(_DISCARDED)

    def __len__(self) -> int:
        return len(self._ids)

    def recover(self, outbox: Outbox) -> None:
        """Send those that are marked for it. Being old, they must not replace a retained output."""
        retried = 0
        for output in self._around.store.undelivered():
            identity = _identify(output.topic, output.payload)
            self._ids[identity] = self._last_id = output.id
            self._bytes += len(output.payload)
            if output.retry:
                outbox.add(output.topic, output.payload)
                outbox.then(partial(self._clear, identity, output.id))
                retried += 1
        if retried:
            log.info("sending undelivered outputs again", outputs=retried)

    def keep(self, parcel: Parcel, refusal: Refusal) -> None:
        details = {"topic": parcel.topic, "bytes": len(parcel.payload), "cause": refusal.reason}
        if not parcel.is_output:
            self._throttle.warning(None, "the broker won't take a message of ours", **details)
            return
        text = "an output was set aside; `sigstream undelivered` lists it"
        self._throttle.warning(refusal.code, text, **details)
        self._set_aside.inc()
        self._oversize.inc(refusal.code == TOO_LARGE)
        if len(parcel.payload) > self._around.config.limits.backlog_bytes:
            self._discard()
            return
        identity = _identify(parcel.topic, parcel.payload)
        if identity in self._ids:  # A replay or a retry has brought it again.
            self._clear(identity, self._ids[identity])
        self._ids[identity] = self._last_id = self._last_id + 1
        self._bytes += len(parcel.payload)
        at = self._around.clocks.wall()
        output = Undelivered(self._last_id, at, parcel.topic, parcel.payload, refusal.reason)
        self._journal.changes().undelivered.append(output)
        self._make_room()

    def _make_room(self) -> None:
        limits = self._around.config.limits
        while len(self._ids) > limits.undelivered or self._bytes > limits.backlog_bytes:
            self._clear(*next(iter(self._ids.items())))
            self._discard()

    def _discard(self) -> None:
        self._discarded.inc()
        text = "there is no room for all the outputs set aside, so some are lost"
        self._throttle.warning(text, text, limit=self._around.config.limits.undelivered)

    def _clear(self, identity: _Identity, output_id: int) -> None:
        if self._ids.get(identity) == output_id:
            del self._ids[identity]
            self._bytes -= identity[1]
            self._journal.changes().cleared.append(output_id)


def _identify(topic: str, payload: bytes) -> _Identity:
    return topic, len(payload), crc32(payload)
