"""Runs each stream in order and different streams side by side, and checkpoints them."""

import asyncio
import time
from collections import Counter, OrderedDict
from collections.abc import Callable
from functools import partial

from sigstream.config.keys import Config
from sigstream.delivery.journal import Journal, weight
from sigstream.delivery.runner import Runner, Sequel
from sigstream.delivery.store import Entry, Store
from sigstream.delivery.stream_queue import Lane, Turn
from sigstream.monitoring.metrics import DROPPED, Metrics
from sigstream.mqtt.outbox import Outbox
from sigstream.streams.route import Route
from sigstream_pipelines import Event

TICK_S = 0.1


class Dispatcher:
    """Owns the lanes in memory. `observe` sees each turn's events on the loop, between turns."""

    def __init__(
        self,
        config: Config,
        routes: dict[str, Route],
        store: Store,
        journal: Journal,
        outbox: Outbox,
        metrics: Metrics,
    ) -> None:
        self.observe: Callable[[Lane, list[Event]], None] = lambda *_: None
        # The stream that carries the errors of messages that can't be given a stream of their own.
        self.refused = "_refused"
        self.routes = routes
        self.streams: Counter[str] = Counter()  # In memory, by pipeline.
        self.queued: Counter[str] = Counter()  # Entries not yet processed, by pipeline.
        self._config = config
        self._store = store
        self._journal = journal
        self._outbox = outbox
        self._metrics = metrics
        self._loop = asyncio.get_running_loop()
        self._lanes: OrderedDict[tuple[str, str], Lane] = OrderedDict()  # Least recent first.
        self._changed: OrderedDict[Lane, float] = OrderedDict()  # Since when, oldest first.
        self._held: dict[Lane, None] = {}
        self._shed: set[int] = set()
        self._runners = {name: Runner(name) for name in routes}
        self._failure: asyncio.Future[None] = self._loop.create_future()
        self._drained = asyncio.Event()
        journal.before_write, journal.after_write = self._shed_load, self.enqueue
        for name in routes:
            queued = partial(self.queued.__getitem__, name)
            streams = partial(self.streams.__getitem__, name)
            metrics.watch("queue_depth", "Messages waiting for a stream.", queued, pipeline=name)
            metrics.watch("streams", "Streams in memory.", streams, pipeline=name)

    @property
    def backlog(self) -> int:
        """Roughly the bytes held for inputs not yet checkpointed and outputs not yet delivered."""
        return self._journal.bytes + self._outbox.bytes

    def has_room(self, pipeline: str, stream: str) -> bool:
        """Whether the stream is in memory or may be brought in."""
        if (pipeline, stream) in self._lanes:
            return True
        self._evict_idle()
        refusing = sum((name, self.refused) in self._lanes for name in self.routes)
        return len(self._lanes) - refusing < self._config.limits.streams

    def expect(self, entry: Entry) -> None:
        """Keep a lane for an entry that is on its way into the journal, or already there."""
        key = (entry.pipeline, entry.stream)
        if (lane := self._lanes.get(key)) is None:
            meter = self._metrics.meter(entry.pipeline)
            lane = self._lanes[key] = Lane(self.routes[entry.pipeline], entry.stream, meter)
            self.streams[entry.pipeline] += 1
        self._lanes.move_to_end(key)
        lane.last_seen = entry.arrived or time.monotonic()
        lane.unfinished += 1
        self.queued[entry.pipeline] += 1

    def enqueue(self, entries: list[Entry]) -> None:
        """Process expected entries that are now in the journal."""
        ready, self._held = self._held, {}
        for entry in entries:
            if entry.id not in self._shed:
                lane = self._lanes[entry.pipeline, entry.stream]
                lane.queue.append(entry)
                ready[lane] = None
        self._shed.clear()
        for lane in ready:
            self._start(lane)

    async def drained(self) -> None:
        """Wait until every expected entry has been processed."""
        while self.queued.total():
            self._drained.clear()
            await self._drained.wait()

    def checkpoint(self, older_than_s: float = 0.0) -> None:
        """Save the streams that changed at least that long ago."""
        cutoff = time.monotonic() - older_than_s
        for _ in range(len(self._changed)):
            if not self._changed or next(iter(self._changed.values())) > cutoff:
                break
            lane, _ = self._changed.popitem(last=False)
            lane.checkpoint_due = True
            self._start(lane)

    async def run(self) -> None:
        """Runs until cancelled. Raises what a turn raises, such as damage to the store."""
        try:
            while not (await asyncio.wait([self._failure], timeout=TICK_S))[0]:
                pressed = self.backlog > self._config.limits.backlog_bytes / 2
                self.checkpoint(0.0 if pressed else self._config.state.checkpoint_s)
                self._evict_idle()
            await self._failure
        finally:
            for runner in self._runners.values():
                runner.close()
            self._runners.clear()

    def _start(self, lane: Lane) -> None:
        if lane.busy or lane in self._held or not self._runners:
            return
        if not (lane.queue or lane.checkpoint_due):
            return
        turn = lane.begin_turn()
        if lane.is_light(turn):
            self._work(lane, turn)()
        else:
            self._runners[lane.route.name].submit(partial(self._work, lane, turn))

    def _work(self, lane: Lane, turn: Turn) -> Sequel:
        """May run in any thread."""
        try:
            lane.work(turn, self._store)
        except BaseException as error:
            return partial(self._fail, error)
        return partial(self._end, lane, turn)

    def _fail(self, error: BaseException) -> None:
        if not self._failure.done():
            self._failure.set_exception(error)

    def _end(self, lane: Lane, turn: Turn) -> None:
        lane.end_turn(turn)
        for topic, payload in turn.outputs:
            self._outbox.put(topic, payload)
        if turn.state is not None:
            self._changed.pop(lane, None)
            self._outbox.then(partial(self._finish, lane, *lane.take_uncovered(), turn.state))
        elif lane not in self._changed:
            self._changed[lane] = time.monotonic()
        self._count_off(lane, turn.done)
        if turn.done:
            self.observe(lane, turn.events)
        if lane.queue or lane.checkpoint_due:
            self._loop.call_soon(self._start, lane)

    def _count_off(self, lane: Lane, entries: int) -> None:
        self.queued[lane.route.name] -= entries
        if not self.queued[lane.route.name]:
            self._drained.set()

    def _finish(self, lane: Lane, ids: list[int], size: int, state: bytes | None) -> None:
        self._journal.finish(ids, size, (lane.route.name, lane.name, state) if state else None)

        def release() -> None:
            lane.unfinished -= len(ids)

        self._journal.then(release)

    def _shed_load(self, arriving: list[Entry]) -> None:
        """Where a pipeline asks for it, drop the oldest entries to make room for these.

        The lane is held until the journal has lost them too. Otherwise a replay would process
        entries that the first run skipped, and publish other results under the same numbers.
        """
        by_lane: dict[Lane, list[Entry]] = {}
        for entry in arriving:
            if self.routes[entry.pipeline].settings.overload == "drop-oldest":
                by_lane.setdefault(self._lanes[entry.pipeline, entry.stream], []).append(entry)
        for lane, new in by_lane.items():
            excess = len(lane.queue) + len(new) - lane.route.settings.queue
            if excess <= 0:
                continue
            dropped = [lane.queue.popleft() for _ in range(min(excess, len(lane.queue)))]
            dropped += new[: excess - len(dropped)]
            self._shed.update(entry.id for entry in dropped)
            self._held[lane] = None
            self._finish(lane, [entry.id for entry in dropped], sum(map(weight, dropped)), None)
            self._count_off(lane, excess)
            lane.meter.record(DROPPED, excess)
            lane.meter.warn("a stream can't keep up, so its oldest messages are being dropped")

    def _evict_idle(self) -> None:
        cutoff = time.monotonic() - self._config.limits.idle_s
        idle = []
        for key, lane in self._lanes.items():
            if lane.last_seen > cutoff:
                break
            if lane.unfinished and lane in self._changed:
                self._changed[lane] = 0.0
                self._changed.move_to_end(lane, last=False)
            elif not lane.unfinished and not lane.busy:
                idle.append(key)
        for key in idle:
            del self._lanes[key]
            self.streams[key[0]] -= 1
