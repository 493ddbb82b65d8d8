"""Writes to the store in groups, from one thread, and waits out a full disk."""

import asyncio
import sqlite3
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from sigstream.delivery.receipts import WINDOW, Receipts
from sigstream.delivery.store import Changes, Entry, Store
from sigstream.monitoring.logs import log
from sigstream.monitoring.metrics import Metrics
from sigstream_pipelines import Metric

RETRY_S = 0.25
_OVERHEAD = 400  # Bytes of bookkeeping for each entry, roughly.
_COMMIT = Metric("journal_commit_seconds", "Time to write one group to the store.", "histogram")


def weight(entry: Entry) -> int:
    """What an entry adds to the backlog."""
    return len(entry.payload) + len(entry.topic) + _OVERHEAD


class Journal:
    """Whatever is asked for while one transaction is being written goes into the next.

    `trouble` is why the store can't be written, if it can't.
    """

    def __init__(self, store: Store, metrics: Metrics) -> None:
        self.receipts = Receipts(store.receipts())
        self.trouble: str | None = None
        self.bytes = 0
        self._since: OrderedDict[int, float] = OrderedDict()  # By id, oldest first.
        self._oldest: float | None = None  # Kept apart for the HTTP thread to read.
        # Called with a group's entries just before it is written, and just after.
        self.before_write: Callable[[list[Entry]], None] = lambda _: None
        self.after_write: Callable[[list[Entry]], None] = lambda _: None
        self._store = store
        self._last_id = 0
        self._next = Changes()
        self._then: list[Callable[[], None]] = []
        self._wanted = asyncio.Event()
        self._thread = ThreadPoolExecutor(1, "journal")
        self._commit_seconds = metrics.family(_COMMIT)
        metrics.watch("journal_messages", "Messages not yet in a checkpoint.", lambda: self.length)
        metrics.watch(
            "store_writable", "1 while the store can be written.", lambda: not self.trouble
        )
        metrics.watch("journal_lag_seconds", "Age of the oldest of those messages.", self._lag)

    @property
    def length(self) -> int:
        return len(self._since)

    def recover(self, pipelines: Iterable[str]) -> list[Entry]:
        """The stored entries of these pipelines. Those of others stay where they are."""
        stored, wanted = self._store.journal(), set(pipelines)
        self._last_id = max((entry.id for entry in stored), default=0)
        entries = [entry for entry in stored if entry.pipeline in wanted]
        for entry in entries:
            self._count_in(entry)
        return entries

    def append(self, entry: Entry) -> None:
        """Number an entry and write it."""
        entry.id = self._last_id = self._last_id + 1
        self._count_in(entry)
        self._next.entries.append(entry)
        self._wanted.set()

    def amend(self, entry: Entry) -> None:
        """Write again an entry that is already stored."""
        self._next.amended.append(entry)
        self._wanted.set()

    def finish(
        self, ids: list[int], size: int, state: tuple[str, str, bytes] | None = None
    ) -> None:
        """Remove entries that weigh `size` together, and store the checkpoint that covers them."""
        self._next.finished += ids
        if state:
            self._next.states.append(state)

        def lighten() -> None:
            self.bytes -= size
            for entry_id in ids:
                del self._since[entry_id]
            self._oldest = next(iter(self._since.values()), None)

        self.then(lighten)

    def then(self, action: Callable[[], None]) -> None:
        """Call `action` once everything asked for so far is on disk."""
        self._then.append(action)
        self._wanted.set()

    def remember(self, **meta: Any) -> None:
        """Store facts for `Store.meta`."""
        self._next.meta.update(meta)
        self._wanted.set()

    async def note(self, **meta: Any) -> None:
        """Store facts, and wait until they and everything before them are on disk."""
        self.remember(**meta)
        written = asyncio.Event()
        self.then(written.set)
        await written.wait()

    async def forget_receipts(self) -> None:
        """The broker has begun a new session, in which packet ids mean other messages."""
        self.receipts.forget()
        self._next.receipts_from = self.receipts.position
        await self.note()

    async def run(self) -> None:
        """Runs until cancelled."""
        try:
            while True:
                await self._wanted.wait()
                self.before_write(self._next.entries)
                self._wanted.clear()
                changes, actions, self._next, self._then = self._next, self._then, Changes(), []
                changes.receipts = self.receipts.take_unsaved()
                if changes.finished and changes.receipts_from is None:
                    changes.receipts_from = self.receipts.position - WINDOW
                await self._write(changes)
                for action in actions:
                    action()
                self.after_write(changes.entries)
        finally:
            self._thread.shutdown()

    def _count_in(self, entry: Entry) -> None:
        self.bytes += weight(entry)
        self._since[entry.id] = since = entry.arrived or time.monotonic()
        self._oldest = self._oldest or since

    def _lag(self) -> float:
        oldest = self._oldest
        return 0.0 if oldest is None else time.monotonic() - oldest

    async def _write(self, changes: Changes) -> None:
        loop = asyncio.get_running_loop()
        while True:
            began = time.monotonic()
            try:
                await loop.run_in_executor(self._thread, self._store.commit, changes)
                break
            except sqlite3.OperationalError as error:
                if not self.trouble:
                    log.error("can't write the store; inputs wait at the broker", cause=str(error))
                self.trouble = f"can't write the store: {error}"
                await asyncio.sleep(RETRY_S)
        self._commit_seconds.observe(time.monotonic() - began)
        if self.trouble:
            log.info("the store can be written again")
        self.trouble = None
