"""Runs delivery's state machine on the event loop, with a link, a disk, threads and timers."""

import asyncio
import sqlite3
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from sigstream.config.keys import Config
from sigstream.config.mqtt import MqttSettings
from sigstream.delivery.dispatcher import Job, Surroundings
from sigstream.delivery.rules import Delivery
from sigstream.delivery.store import Changes, Tables
from sigstream.monitoring.logs import log
from sigstream.monitoring.metrics import Metrics
from sigstream.mqtt.link import Link
from sigstream.mqtt.listener import Listener, Message, Refusal, Terms
from sigstream.shards.shard import Shard
from sigstream.streams.route import Route
from sigstream.workers.runner import Runner
from sigstream_pipelines import Metric

TICK_S = 0.1
RETRY_S = 0.25  # While the store can't be written.
# Handing a group to a thread and back costs more than a quick disk does. So the loop writes by
# itself for as long as writing has lately taken less than this.
_QUICK_DISK_S = 0.01
_LATELY = 0.1  # The weight of the latest write in that average.
_RESENDING_STARTS_S = 0.25  # Some brokers begin to resend only after they have answered a ping.
_AUDIO_THREADS = 2  # About half of a call's time is in kernels, which run without the GIL.
_COMMIT = Metric("journal_commit_seconds", "Time to write one group to the store.", "histogram")


class Driver(Listener):
    """Make it on the event loop. `on_received` and `on_subscribed` see what the link tells."""

    def __init__(
        self,
        config: Config,
        routes: dict[str, Route],
        store: Tables,
        metrics: Metrics,
        shard: Shard,
        broker: tuple[MqttSettings, str],
    ) -> None:
        self.on_received: Callable[[list[Message]], list[Message]] = lambda messages: messages
        self.on_subscribed: Callable[[], None] = lambda: None
        self.delivery = Delivery(Surroundings(config, routes, store, metrics, self._submit), shard)
        self.link = Link(*broker, self, metrics)
        self._store = store
        self._loop = asyncio.get_running_loop()
        self._runners = {
            name: Runner(name, _AUDIO_THREADS if route.audio else 1)
            for name, route in routes.items()
        }
        self._writer = ThreadPoolExecutor(1, "journal")
        self._slow_groups: asyncio.Queue[Changes] = asyncio.Queue()
        self._writing = self._step_due = False
        self._usual_commit_s = 0.0
        self._commit_seconds = metrics.family(_COMMIT)
        self._alarm: asyncio.TimerHandle | None = None
        self._stepped = asyncio.Event()
        self._failure: asyncio.Future[None] = self._loop.create_future()

    async def run(self) -> None:
        """Runs until cancelled. Raises what a turn raises, such as damage to the store."""
        writing = asyncio.create_task(self._write_slow_groups())
        try:
            self._tick()
            await self._failure
        finally:
            self._failure.cancel()
            writing.cancel()
            for runner in self._runners.values():
                runner.close()
            self._writer.shutdown()

    def wake(self) -> None:
        """Call it after changing anything in `delivery`."""
        if not self._step_due:
            self._step_due = True
            self._loop.call_soon(self._woken)

    async def until(self, condition: Callable[[], bool]) -> None:
        self.wake()
        while not condition():
            self._stepped.clear()
            await self._stepped.wait()

    async def note(self, **meta: Any) -> None:
        """Store facts, and wait until they and everything before them are on disk."""
        self.delivery.journal.remember(**meta)
        await self.until(self.delivery.journal.barrier())

    async def connecting(self) -> None:
        self.delivery.connecting()
        await self.note()

    def connected(self, terms: Terms) -> None:
        self.delivery.connected(terms)
        self.wake()

    async def accepted(self, terms: Terms) -> None:
        if self.delivery.in_doubt:
            await asyncio.sleep(_RESENDING_STARTS_S)
            await self.link.ping()
        if self.delivery.in_doubt:
            self.delivery.nothing_resent()
        await self.note()

    def subscribed(self, filters: list[str]) -> None:
        self.delivery.journal.remember(filters=filters)
        self.delivery.subscribed()
        self.on_subscribed()
        self.wake()

    def announced(self, accepted: bool) -> None:
        self.delivery.outbox.status_taken = accepted

    def received(self, messages: list[Message]) -> None:
        try:
            self.delivery.received(self.on_received(messages))
        except Exception as error:  # They have receipts and no entries, so nothing may be stored.
            self._fail(error)
        self._step()

    def delivered(self, publications: list[Any]) -> None:
        self.delivery.outbox.delivered(publications)
        delivery = self.delivery
        if delivery.outbox.has_unsent or delivery.intake.holding or delivery.group_due_in() == 0:
            self._step()

    def refused(self, publication: Any, refusal: Refusal) -> None:
        self.delivery.outbox.refused(publication, refusal)
        self.wake()

    def disconnected(self, suspects: Sequence[Any], cause: str, refusal: Refusal | None) -> None:
        self.delivery.disconnected(suspects, cause, refusal)
        self.wake()

    def _tick(self) -> None:
        if not self._failure.done():
            self._loop.call_later(TICK_S, self._tick)
            self._step(ticking=True)

    def _woken(self) -> None:
        self._step_due = False
        self._step()

    def _step(self, ticking: bool = False) -> None:
        delivery = self.delivery
        if self._failure.done():
            return
        try:
            if ticking:
                delivery.tick(self.link)
            if not self._writing and (changes := delivery.take_changes()):
                self._write(changes)
            delivery.advance(self.link)
        except Exception as error:
            self._fail(error)
        group_due_in = None if self._writing else delivery.group_due_in()
        bytes_awaited, lull_s = delivery.lull() or (1, None)
        self.link.await_bytes(bytes_awaited)
        if delivery.dispatcher.ready or group_due_in == 0:
            self.wake()
        else:
            self._set_alarm(group_due_in, lull_s, delivery.dispatcher.timers.next_in())
        self._stepped.set()

    def _set_alarm(self, *delays: float | None) -> None:
        """A later timer is met by a tick's step, in time for the alarm to be set."""
        if self._alarm:
            self._alarm.cancel()
        near = [delay for delay in delays if delay is not None and delay < 2 * TICK_S]
        self._alarm = self._loop.call_later(min(near), self._step) if near else None

    def _write(self, changes: Changes) -> None:
        if self._usual_commit_s < _QUICK_DISK_S and not changes.checkpoints:
            self._written(changes, self._commit(changes))
        else:
            self._writing = True
            self._slow_groups.put_nowait(changes)

    async def _write_slow_groups(self) -> None:
        while True:
            changes = await self._slow_groups.get()
            if self.delivery.unwritable:
                await asyncio.sleep(RETRY_S)
            try:
                error = await self._loop.run_in_executor(self._writer, self._commit, changes)
                self._written(changes, error)
            except Exception as failure:
                self._fail(failure)
            self.wake()

    def _commit(self, changes: Changes) -> sqlite3.OperationalError | None:
        """May run in any thread. Returns an error that may pass, such as a full disk."""
        began = time.monotonic()
        try:
            self._store.commit(changes)
        except sqlite3.OperationalError as error:
            return error
        seconds = time.monotonic() - began
        self._commit_seconds.observe(seconds)
        if not changes.checkpoints:
            self._usual_commit_s += _LATELY * (seconds - self._usual_commit_s)
        return None

    def _written(self, changes: Changes, error: Exception | None) -> None:
        delivery, self._writing = self.delivery, error is not None
        if error:
            if not delivery.unwritable:
                log.error("can't write the store; inputs wait at the broker", cause=str(error))
            delivery.unwritable = f"can't write the store: {error}"
            self._slow_groups.put_nowait(changes)
            return
        if delivery.unwritable:
            log.info("the store can be written again")
        delivery.committed(changes)

    def _submit(self, pipeline: str, job: Job) -> None:
        def guarded() -> Callable[[], None]:
            try:
                return partial(self._follow_up, job())
            except BaseException as error:
                return partial(self._fail, error)

        self._runners[pipeline].submit(guarded)

    def _follow_up(self, sequel: Callable[[], None]) -> None:
        try:
            sequel()
        except Exception as error:
            self._fail(error)
        self.wake()

    def _fail(self, error: BaseException) -> None:
        if not self._failure.done():
            self._failure.set_exception(error)
