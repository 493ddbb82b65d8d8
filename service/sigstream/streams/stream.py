"""One stream: messages in, numbered events out. A bad message leaves it as it was."""

import zlib
from collections.abc import Sequence
from typing import Any

from sigstream.config.pipeline import Format
from sigstream.messages.encode import encode
from sigstream.messages.reader import Reading
from sigstream.messages.refusal import BadMessage
from sigstream.messages.wire import parse
from sigstream.mqtt.topics import output_topic
from sigstream.streams.counting import Count, follow
from sigstream.streams.entry import Incoming, Origin, Outgoing
from sigstream.streams.route import Route
from sigstream.streams.safe_chain import SafeChain, failure
from sigstream.streams.state_codec import pack_state, unpack_state
from sigstream.streams.timestamps import Clock, stamp
from sigstream_pipelines import Event, Metric

SAMPLES = Metric("samples", "Samples taken in.")
REPEATS = Metric("repeated_messages", "Messages dropped because they had been seen before.")
SKIPPED = Metric("skipped_messages", "Messages that never came, judging by gaps in seq.")
RESTARTS = Metric("seq_restarts", "Times that a device began its seq again.")
BACKWARD = Metric("backward_timestamps", "Timestamps earlier than the one before.")
METRICS = (SAMPLES, REPEATS, SKIPPED, RESTARTS, BACKWARD)

PAYLOAD_SHOWN = 120


def next_seq(saved: bytes) -> int:
    """A `seq` above all that a saved stream has used."""
    state = unpack_state(saved)
    return int(max([state.get("first_seq", 0), *state["published"].values()]))


class Stream:
    """Starts afresh, or from `save()`. If the pipeline has changed since, only the numbering of
    outputs goes on, so that subscribers don't take new results for repeats."""

    def __init__(
        self, route: Route, saved: bytes | None = None, name: str = "main", first_seq: int = 0
    ) -> None:
        self._name = name
        self.waits: dict[bytes, float] = {}
        self._route = route
        state = unpack_state(saved) if saved else {}
        self._published: dict[str, int] = state.get("published", {})
        self._first_seq: int = state.get("first_seq", 0) if saved else first_seq
        self._format: Format = state.get("format", "json")
        if state.get("pipeline") != route.fingerprint:
            state = {}
        self._count = Count(*state["count"]) if state.get("count") else None
        self._clock = Clock(*state.get("clock", [route.settings.rate]))
        self._last_checksum: int | None = state.get("last_checksum")
        self._retained_checksum: int | None = state.get("retained_checksum")
        self._chain = SafeChain(route, state.get("chain"))
        self.signal_seconds = 0.0  # How much signal has been taken in, where the rate is known.

    @property
    def format(self) -> Format:
        """How to encode this stream's outputs."""
        return self._route.settings.format or self._format

    def process(self, entries: Sequence[Incoming]) -> list[Outgoing]:
        """Take entries of the journal, in order. It raises nothing."""
        outputs: list[Outgoing] = []
        for entry in entries:
            for event in self._enter(entry):
                self._emit(event, entry, outputs)
        return outputs

    def _enter(self, entry: Incoming) -> list[Event]:
        if entry.refusal is not None:
            crashed = entry.origin == Origin.CRASHED_THE_SERVICE
            refusal = BadMessage("failure" if crashed else "limit", entry.refusal)
            return self.refuse(refusal, entry.topic, entry.payload)
        if entry.origin == Origin.LIVE:
            return self.feed(entry.topic, entry.payload)
        if entry.origin == Origin.TIME_OUT:
            return []
        resumed = entry.origin == Origin.RETAINED_IN_RESUMED_SESSION
        return self.feed_retained(entry.topic, entry.payload, resumed)

    def _emit(self, event: Event, entry: Incoming, outputs: list[Outgoing]) -> None:
        try:
            payload = encode(event, self.format)
        except Exception as error:
            fault = BadMessage("failure", f"a stage's {event.kind} can't be sent: {error!r}")
            for report in self.refuse(fault, entry.topic, entry.payload):
                self._emit(report, entry, outputs)
            event = Event(event.kind, {key: event.fields[key] for key in ("v", "seq")})
            payload = encode(Event("", event.fields), self.format)
        topic = output_topic(self._route.name, event.kind, self._name)
        outputs.append(Outgoing(topic, payload, False, event))

    def feed(self, topic: str, payload: bytes) -> list[Event]:
        """Take one message. Every outcome is in the events: it raises nothing."""
        if not payload:
            return []
        checksum = zlib.crc32(payload)
        try:
            document, format = parse(payload, self._route.limits)
            events = self.take(document, checksum)
        except BadMessage as refusal:
            return self.refuse(refusal, topic, payload)
        except Exception as error:
            return self.refuse(failure(error, self._route.meter), topic, payload)
        self._format, self._last_checksum = format, checksum
        return events

    def feed_retained(self, topic: str, payload: bytes, resumed: bool) -> list[Event]:
        """Take the broker's stored reading, unless it can have been used already.

        In a `resumed` session every reading has also come the ordinary way.
        """
        checksum = zlib.crc32(payload)
        known = self._last_checksum is not None
        if known and (resumed or checksum in (self._last_checksum, self._retained_checksum)):
            self._route.meter.record(REPEATS)
            return []
        self._retained_checksum = checksum
        return self.feed(topic, payload)

    def take(self, document: Any, checksum: int = 0) -> list[Event]:
        """Take a message that is already parsed. Raises `BadMessage`."""
        route = self._route
        reading = route.reader.read(document)
        count, lost = self._count, 0
        if reading.seq is not None:
            followed = follow(count, reading.seq, checksum, self._is_newer(reading))
            if followed is None:
                route.meter.record(REPEATS)
                return []
            count, lost = followed
        # Lost audio is filled in, a message's length for each, so that what follows stays in step.
        fill = lost * len(reading.values) if route.audio else 0
        clock, block = stamp(self._clock, reading, fill, timed=route.settings.time is not None)
        events = self._chain.process(block) if len(block) else []
        self._tally(reading, lost)
        self._count, self._clock = count, clock
        if clock.rate:
            self.signal_seconds += len(block) / clock.rate
        return self._number(events)

    def refuse(self, refusal: BadMessage, topic: str, payload: bytes) -> list[Event]:
        """The `error` event for a message that was turned away."""
        start = payload[:PAYLOAD_SHOWN].decode(errors="backslashreplace")
        reason = str(refusal).encode(errors="backslashreplace").decode()
        fields = {"reason": reason, "code": refusal.code, "topic": topic, "payload": start}
        return self._number([Event("error", fields)])

    def flush(self) -> list[Event]:
        """The input has ended: finish part windows. Raises `BadMessage` if a stage fails."""
        return self._number(self._chain.flush())

    def glance(self) -> list[tuple[str, dict[str, float]]]:
        """Each stage's type, with a few of its current values."""
        return self._chain.glance()

    def save(self) -> bytes:
        return pack_state(
            {
                "pipeline": self._route.fingerprint,
                "published": self._published,
                "first_seq": self._first_seq,
                "format": self._format,
                "count": self._count,
                "clock": self._clock,
                "last_checksum": self._last_checksum,
                "retained_checksum": self._retained_checksum,
                "chain": self._chain.save(),
            }
        )

    def _is_newer(self, reading: Reading) -> bool | None:
        if not reading.times or self._clock.latest is None:
            return None
        return reading.times[0] > self._clock.latest

    def _tally(self, reading: Reading, lost: int) -> None:
        meter = self._route.meter
        meter.record(SAMPLES, len(reading.values))
        if lost:
            meter.record(SKIPPED, lost)
        if self._count and reading.seq is not None and reading.seq <= self._count.last:
            meter.record(RESTARTS)
        before = self._clock.latest
        for moment in reading.times:
            if before is not None and moment < before:
                meter.record(BACKWARD)
            before = moment

    def _number(self, events: list[Event]) -> list[Event]:
        for event in events:
            seq = self._published.get(event.kind, self._first_seq)
            self._published[event.kind] = seq + 1
            event.fields = {"v": 1, "seq": seq, **event.fields}
        return events
