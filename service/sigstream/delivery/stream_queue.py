"""One stream's queue, and the work of taking entries through the stream."""

import math
from collections.abc import Callable, Sequence

from msgspec import Struct

from sigstream.delivery.journal import weight
from sigstream.delivery.store import Entry, Tables
from sigstream.monitoring.metrics import SIGNAL, PipelineMeter
from sigstream.streams.entry import Outgoing
from sigstream.streams.route import Route
from sigstream.streams.stream import Stream

TURN_S = 0.015  # Turns are sized to take about this long, so that other streams get theirs.
_MOST_ENTRIES = 512  # In a turn. More would save nothing on each.
_FIRST_ENTRIES = 8  # Until the pace is known. Fewer would leave new calls behind.
_LIGHT_PAYLOAD = 512  # Bytes. Longer messages hold enough samples to be worth a thread.
_LATELY = 0.1  # The weight of the latest turn in the average of a stream's pace.


class Turn(Struct):
    """What a stream is given to do, and what came of it."""

    queue: "StreamQueue"
    entries: list[Entry]
    weight: int
    checkpoint: bool
    light: bool  # Whether it takes less time than handing it to a thread would.
    outputs: list[Outgoing]
    state: bytes | None = None
    signal_s: float = 0.0  # How much its entries held, where that is known.


class StreamQueue:
    """It has one turn at a time, whose `work` may run in any thread. All else is the loop's.

    waiting: entries that are in the journal and have not been processed.
    unfinished: how many of its entries are in the journal, or on their way there.
    last_seen, heard: when its latest message came, by the steady clock and by the wall clock.
    """

    __slots__ = (
        *("_covered", "_covered_bytes", "_seconds_a_byte", "_signal_s", "_turn_entries"),
        *("busy", "checkpoint_due", "heard", "key", "last_seen", "meter", "name", "route"),
        *("stream", "unfinished", "waiting"),
    )

    def __init__(self, route: Route, name: str, meter: PipelineMeter) -> None:
        self.route = route
        self.name = name
        self.key = (route.name, name)
        self.meter = meter
        self.stream: Stream | None = None
        self.waiting: list[Entry] = []
        self.busy = False
        self.checkpoint_due = False
        self.unfinished = 0
        self.last_seen = float("-inf")
        self.heard = 0.0
        self._turn_entries = _MOST_ENTRIES if route.light else _FIRST_ENTRIES if route.prompt else 1
        self._seconds_a_byte: float | None = None
        self._signal_s = 0.0
        self._covered: list[int] = []
        self._covered_bytes = 0

    def next_turn(self) -> Turn:
        entries = self.waiting[: self._turn_entries]
        size, light = weight(entries), self.route.light
        if light and size > _LIGHT_PAYLOAD:
            light = all(len(entry.payload) <= _LIGHT_PAYLOAD for entry in entries)
        return Turn(self, entries, size, self.checkpoint_due, light, [])

    def begin_turn(self, turn: Turn) -> None:
        del self.waiting[: len(turn.entries)]
        self.busy, self.checkpoint_due = True, False

    def expected_s(self, turn: Turn) -> float:
        """How long the turn will take at the stream's pace. Infinite if there is no telling."""
        if self._seconds_a_byte is None or turn.checkpoint or not self.route.prompt:
            return math.inf
        return self._seconds_a_byte * turn.weight

    @staticmethod
    def work(turns: Sequence[Turn], store: Tables, steady: Callable[[], float]) -> None:
        """The turns are of different streams of one pipeline."""
        began, meter = steady(), turns[0].queue.meter
        if fed := [turn for turn in turns if turn.entries]:
            work = [
                (turn.queue.stream or turn.queue._load(store, turn), turn.entries) for turn in fed
            ]
            outputs = Stream.process_together(work)
            now = steady()
            meter.processing.record(now - began)
            for turn, (stream, _), its in zip(fed, work, outputs, strict=True):
                turn.outputs = its
                turn.queue._account(turn, stream, began, now)
        for turn in turns:
            if turn.checkpoint and turn.queue.stream:
                turn.state = turn.queue.stream.save()

    def end_turn(self, turn: Turn) -> None:
        self.busy = False
        for entry in turn.entries:
            self._covered.append(entry.id)
        self._covered_bytes += turn.weight

    def take_covered(self) -> tuple[list[int], int]:
        """The ids and the weight of the entries processed since the last checkpoint."""
        taken = self._covered, self._covered_bytes
        self._covered, self._covered_bytes = [], 0
        return taken

    def _load(self, store: Tables, turn: Turn) -> Stream:
        if (stored := store.checkpoint(self.key)) is None:
            return Stream(self.route, None, self.name, turn.entries[0].first_seq)
        self.heard = self.heard or stored.heard
        return Stream(self.route, stored.state, self.name)

    def _account(self, turn: Turn, stream: Stream, began: float, now: float) -> None:
        for entry in turn.entries:
            if entry.received:
                self.meter.latency.record(now - entry.received)
        if (total := stream.signal_seconds) != self._signal_s:
            turn.signal_s, self._signal_s = total - self._signal_s, total
            self.meter.record(SIGNAL, turn.signal_s)
        if self.stream and not turn.light:  # The first turn also makes the stages.
            self._pace(turn, now - began)
        self.stream = stream

    def _pace(self, turn: Turn, seconds: float) -> None:
        entries, pace = turn.entries, seconds / turn.weight
        usual = self._seconds_a_byte or pace
        self._seconds_a_byte = usual + _LATELY * (pace - usual)
        if seconds > TURN_S:
            self._turn_entries = max(1, int(len(entries) * TURN_S / seconds))
        elif len(entries) == self._turn_entries and 2 * seconds < TURN_S:
            self._turn_entries = min(2 * len(entries), _MOST_ENTRIES)
