"""One stream's queue, and the work of taking entries through the stream."""

import time
from collections import deque
from dataclasses import dataclass, field

from sigstream.delivery.journal import weight
from sigstream.delivery.store import Entry, Origin, Store
from sigstream.messages.encode import encode
from sigstream.messages.refusal import BadMessage
from sigstream.monitoring.metrics import LATENCY, PROCESSING, SIGNAL, PipelineMeter
from sigstream.mqtt.topics import output_topic
from sigstream.streams.route import Route
from sigstream.streams.stream import Stream
from sigstream_pipelines import Event

TURN_S = 0.015  # After this long a lane gives up its thread, so that the others get a turn.
_TURN_ENTRIES = 256
_LIGHT_PAYLOAD = 512


@dataclass(slots=True)
class Turn:
    """What a lane is given to do, and what came of it."""

    entries: list[Entry]
    checkpoint: bool
    done: int = 0
    events: list[Event] = field(default_factory=list)
    outputs: list[tuple[str, bytes]] = field(default_factory=list)
    state: bytes | None = None


class Lane:
    """`work` may run in any thread, one turn at a time. All else belongs to the event loop."""

    def __init__(self, route: Route, name: str, meter: PipelineMeter) -> None:
        self.route = route
        self.name = name
        self.meter = meter
        self.stream: Stream | None = None
        self.queue: deque[Entry] = deque()
        self.busy = False
        self.checkpoint_due = False
        self.unfinished = 0  # Entries still in the journal.
        self.last_seen = time.monotonic()
        self._uncovered: list[int] = []
        self._uncovered_bytes = 0

    def begin_turn(self) -> Turn:
        count = min(len(self.queue), _TURN_ENTRIES)
        turn = Turn([self.queue.popleft() for _ in range(count)], self.checkpoint_due)
        self.busy, self.checkpoint_due = True, False
        return turn

    def is_light(self, turn: Turn) -> bool:
        """Whether the turn takes less time than handing it to a thread would."""
        if self.stream is None or not self.route.light:
            return False
        return all(len(entry.payload) <= _LIGHT_PAYLOAD for entry in turn.entries)

    def work(self, turn: Turn, store: Store) -> None:
        began = now = time.monotonic()
        stream = self.stream or Stream(self.route, store.state(self.route.name, self.name))
        signal_before = stream.signal_seconds
        for entry in turn.entries:
            for event in _feed(stream, entry):
                self._emit(event, stream, entry, turn)
            turn.done += 1
            now = time.monotonic()
            if entry.arrived is not None:
                self.meter.record(LATENCY, now - entry.arrived)
            if now - began > TURN_S:
                break
        self.meter.record(PROCESSING, now - began)
        if stream.signal_seconds > signal_before:
            self.meter.record(SIGNAL, stream.signal_seconds - signal_before)
        if turn.checkpoint:
            turn.state = stream.save()
        self.stream = stream

    def _emit(self, event: Event, stream: Stream, entry: Entry, turn: Turn) -> None:
        try:
            payload = encode(event, stream.format)
        except Exception as error:
            # A stage's fault. An empty message takes the number, so that no gap looks like a loss.
            fault = BadMessage("failure", f"a stage's {event.kind} can't be sent: {error!r}")
            for report in stream.refuse(fault, entry.topic, entry.payload):
                self._emit(report, stream, entry, turn)
            numbering = {key: event.fields[key] for key in ("v", "seq")}
            payload = encode(Event("", numbering), stream.format)
        else:
            turn.events.append(event)
            if event.kind == "error":
                self.meter.refused(event.fields)
        turn.outputs.append((output_topic(self.route.name, event.kind, self.name), payload))
        self.meter.published(event.kind)

    def end_turn(self, turn: Turn) -> None:
        self.busy = False
        self.queue.extendleft(reversed(turn.entries[turn.done :]))
        for entry in turn.entries[: turn.done]:
            self._uncovered.append(entry.id)
            self._uncovered_bytes += weight(entry)

    def take_uncovered(self) -> tuple[list[int], int]:
        """The ids and the weight of the entries processed since the last checkpoint."""
        taken = self._uncovered, self._uncovered_bytes
        self._uncovered, self._uncovered_bytes = [], 0
        return taken


def _feed(stream: Stream, entry: Entry) -> list[Event]:
    if entry.refusal is not None:
        crashed = entry.origin == Origin.CRASHED_THE_SERVICE
        refusal = BadMessage("failure" if crashed else "limit", entry.refusal)
        return stream.refuse(refusal, entry.topic, entry.payload)
    if entry.origin == Origin.LIVE:
        return stream.feed(entry.topic, entry.payload)
    resumed = entry.origin == Origin.RETAINED_IN_RESUMED_SESSION
    return stream.feed_retained(entry.topic, entry.payload, resumed)
