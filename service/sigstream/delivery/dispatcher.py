"""Runs each stream in order and different streams side by side, and checkpoints them."""

from collections import Counter, OrderedDict
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from sigstream.config.keys import Config
from sigstream.delivery.gathering import Gathering
from sigstream.delivery.journal import Journal, weight
from sigstream.delivery.store import Checkpoint, Entry, StreamKey, Tables
from sigstream.delivery.stream_queue import StreamQueue, Turn
from sigstream.delivery.timers import Clocks, Timers
from sigstream.monitoring.metrics import DROPPED, Metrics
from sigstream.mqtt.outbox import Outbox
from sigstream.streams.entry import Origin
from sigstream.streams.route import Route
from sigstream_pipelines import Event

SLICE_S = 0.005  # Light turns run on the event loop for this long before it reads and writes.
_BRIEF_S = 0.005  # A turn that should take no longer may hold up the event loop,
_CROWD_S = 0.02  # unless all that are ready would take longer than this: then threads share them.
_ENTRIES_TOGETHER = 48  # Of light turns that go through each step together.
_SPREAD = 10  # Checkpoints that fall due together are spread over this many ticks.
_CALL_WEIGHT = 6  # Those of audio are large, and are spread this many times as thinly.

Job = Callable[[], Callable[[], None]]  # It may run in any thread, and its result on the loop.


class Surroundings(NamedTuple):
    """What delivery is given to work with. `submit` takes a pipeline's name and a heavy job."""

    config: Config
    routes: dict[str, Route]
    store: Tables
    metrics: Metrics
    submit: Callable[[str, Job], None]
    clocks: Clocks = Clocks()


class Dispatcher:
    """Owns the streams in memory. `observers` see each turn's events before they are sent."""

    def __init__(self, around: Surroundings, journal: Journal, outbox: Outbox) -> None:
        self.observers: list[Callable[[StreamQueue, list[Event]], None]] = []
        self.queues: OrderedDict[StreamKey, StreamQueue] = OrderedDict()  # Least recent first.
        self.streams: Counter[str] = Counter()  # In memory, by pipeline.
        self.queued: Counter[str] = Counter()  # Entries not yet processed, by pipeline.
        self.ready: OrderedDict[StreamQueue, None] = OrderedDict()  # Those that want a turn.
        self.gathering = Gathering(around.clocks.steady)
        self.timers = Timers(around.clocks.steady)
        self._around = around
        self._steady = around.clocks.steady
        self._journal = journal
        self._outbox = outbox
        self._changed: OrderedDict[StreamQueue, float] = OrderedDict()  # Since when, oldest first.
        self._held: set[StreamQueue] = set()
        self._shed: set[int] = set()
        self._aside = 0  # Turns of audio that threads have.

    def expect(self, entry: Entry) -> None:
        """Keep a queue for an entry that is on its way into the journal, or already there."""
        key = (entry.pipeline, entry.stream)
        if (queue := self.queues.get(key)) is None:
            route, meter = self._around.routes[key[0]], self._around.metrics.meter(key[0])
            queue = StreamQueue(route, entry.stream, meter)
            self.queues[queue.key] = queue
            self.queues.move_to_end(key, last=False)  # Idle, unless it is heard from.
            self.streams[entry.pipeline] += 1
        if entry.origin != Origin.TIME_OUT:
            self.queues.move_to_end(key)
            queue.last_seen, queue.heard = entry.received or self._steady(), entry.arrival
        queue.unfinished += 1
        self.queued[entry.pipeline] += 1

    def enqueue(self, entries: list[Entry]) -> None:
        """Let expected entries be processed, now that they are in the journal."""
        queues, ready, shed = self.queues, self.ready, self._shed
        for entry in entries:
            if entry.id not in shed:
                queue = queues[entry.pipeline, entry.stream]
                queue.waiting.append(entry)
                ready[queue] = None
        shed.clear()
        while self._held:
            ready[self._held.pop()] = None

    def work(self) -> None:
        """Give turns to the queues that are ready. Some may be left for the next call."""
        deadline = self._steady() + SLICE_S
        while self.ready and self._steady() <= deadline:
            if not (turns := self._next_turns()):
                continue
            first = turns[0]
            if first.light or self._is_brief(first.queue.expected_s(first)):
                StreamQueue.work(turns, self._around.store, self._steady)
                for turn in turns:
                    self._end(turn)
            else:
                self._aside += first.queue.route.audio
                self._around.submit(first.queue.route.name, partial(self._work_aside, first))

    def checkpoint(self) -> None:
        """Save all the streams that have changed."""
        for queue in list(self._changed):
            self._save(queue)

    def checkpoint_due(self) -> None:
        """Save some of those whose time has come. Calls that began together would else stall."""
        cutoff = self._steady() - self._around.config.state.checkpoint_s
        room = 1 + len(self.queues) // _SPREAD
        while room > 0 and self._changed:
            queue, since = next(iter(self._changed.items()))
            if since > cutoff:
                break
            self._save(queue)
            room -= _CALL_WEIGHT if queue.route.audio else 1

    def evict_idle(self) -> None:
        cutoff = self._steady() - self._around.config.limits.idle_s
        idle = []
        for queue in self.queues.values():
            if queue.last_seen > cutoff:
                break
            idle.append(queue)
        for queue in idle:
            self.evict(queue)

    def evict(self, queue: StreamQueue) -> bool:
        """Take a stream out of memory. If it has work that is not stored, begin to store that."""
        if queue in self._changed:
            self._save(queue)
        if queue.unfinished or queue.busy:
            return False
        del self.queues[queue.key]
        self.streams[queue.route.name] -= 1
        return True

    def shed_load(self, arriving: list[Entry]) -> None:
        """Where a pipeline asks for it, drop the oldest entries to make room for these.

        The queue is held until the journal has lost them too. Otherwise a replay would process
        entries that the first run skipped, and publish other results under the same numbers.
        """
        by_queue: dict[StreamQueue, list[Entry]] = {}
        for entry in arriving:
            if self._around.routes[entry.pipeline].settings.overload == "drop-oldest":
                by_queue.setdefault(self.queues[entry.pipeline, entry.stream], []).append(entry)
        for queue, new in by_queue.items():
            route = queue.route
            readings = [
                entry
                for entry in queue.waiting + new
                if entry.origin != Origin.TIME_OUT and not route.is_control(entry.topic)
            ]
            if dropped := readings[: -route.settings.queue]:
                ids = [entry.id for entry in dropped]
                self._shed.update(ids)
                queue.waiting = [entry for entry in queue.waiting if entry.id not in self._shed]
                self._held.add(queue)
                self._finish(queue, ids, weight(dropped), None)
                self.queued[route.name] -= len(ids)
                queue.meter.record(DROPPED, len(ids))
                queue.meter.warn("a stream can't keep up, so its oldest messages are being dropped")

    def _next_turns(self) -> list[Turn]:
        """One turn, or several light ones of one pipeline."""
        turns: list[Turn] = []
        room = _ENTRIES_TOGETHER
        while self.ready and room > 0:
            queue, _ = self.ready.popitem(last=False)
            if queue.busy or queue in self._held or not (queue.waiting or queue.checkpoint_due):
                continue
            turn = queue.next_turn()
            if turns and not (turn.light and queue.route is turns[0].queue.route):
                self.ready[queue] = None
                self.ready.move_to_end(queue, last=False)
                break
            queue.begin_turn(turn)
            turns.append(turn)
            room -= (len(turn.entries) or 1) if turn.light else room
        return turns

    def _is_brief(self, seconds: float) -> bool:
        """While threads are at work, the loop has enough to do with keeping them fed."""
        return not self._aside and seconds <= _BRIEF_S and seconds * len(self.ready) <= _CROWD_S

    def _save(self, queue: StreamQueue) -> None:
        del self._changed[queue]
        queue.checkpoint_due = True
        self.ready[queue] = None

    def _work_aside(self, turn: Turn) -> Callable[[], None]:
        StreamQueue.work([turn], self._around.store, self._steady)
        return partial(self._end_aside, turn)

    def _end_aside(self, turn: Turn) -> None:
        self._aside -= turn.queue.route.audio
        self._end(turn)

    def _end(self, turn: Turn) -> None:
        queue = turn.queue
        queue.end_turn(turn)
        waits = queue.stream.waits if queue.stream else {}
        if turn.entries:
            self.queued[queue.route.name] -= len(turn.entries)
            self._publish(queue, turn)
            if turn.signal_s and queue.stream and not queue.waiting:
                self.gathering.follow(turn.signal_s / len(turn.entries), queue.stream.next_frame)
            if waits or queue.key in self.timers:
                for entry in turn.entries:
                    if entry.origin == Origin.TIME_OUT:
                        self.timers.spend(queue.key, entry.payload)
                self.timers.follow(queue.key, waits)
        if turn.state is not None:
            saved = Checkpoint(turn.state, queue.heard, dict(waits))
            self._outbox.then(partial(self._finish, queue, *queue.take_covered(), saved))
        elif not queue.checkpoint_due and queue not in self._changed:
            self._changed[queue] = self._steady()
        if queue.waiting or queue.checkpoint_due:
            self.ready[queue] = None

    def _publish(self, queue: StreamQueue, turn: Turn) -> None:
        events = []
        for output in turn.outputs:
            events.append(event := output.event)
            queue.meter.published(event.kind)
            if event.kind == "error":
                queue.meter.refused(event.fields)
        for observe in self.observers:
            observe(queue, events)
        self._outbox.put(turn.outputs)

    def _finish(
        self, queue: StreamQueue, ids: list[int], size: int, saved: Checkpoint | None
    ) -> None:
        """Remove entries from the journal, in one transaction with the checkpoint that has them."""
        self._journal.finish(ids, size)
        if saved:
            self._journal.changes().checkpoints[queue.key] = saved

        def release() -> None:
            queue.unfinished -= len(ids)

        self._journal.then(release)
