"""The link to a Dask scheduler, kept up from a thread of its own.

A job that the cluster can't finish, for whatever reason, is handed back to run in this process.
Jobs are pure functions, so the answer is the same.
"""

import asyncio
import logging
import re
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

from sigstream.monitoring.logs import Throttle, log
from sigstream.workers.jobs import Job
from sigstream_pipelines import ConfigError

POLL_S = 0.5
PATIENCE_S = 5.0  # For the scheduler's answer to anything.
_ADDRESS = re.compile(
    r"(?P<scheme>(?:tcp|tls|wss?)://)?(?P<secret>.*@)?(?P<place>(?:[\w.-]+|\[[\w:.]+\]):\d{1,5})/?"
)


def scheduler_address(given: str) -> str:
    """The address without any name and password, which Dask has no use for and would repeat."""
    found = _ADDRESS.fullmatch(given.strip())
    if found is None or not 0 < int(found["place"].rpartition(":")[2]) < 2**16:
        raise ConfigError(
            "workers.scheduler", "should look like tcp://host:8786 or tls://host:8786"
        )
    if find_spec("distributed") is None:
        raise ConfigError(
            "workers.scheduler",
            "needs Dask, which isn't installed; install the extra (pip install '.[dask]')",
        )
    if found["secret"]:
        log.warning("Dask takes no name or password, so those in workers.scheduler are ignored")
    return (found["scheme"] or "tcp://") + found["place"]


class Cluster:
    """`workers` is how many the scheduler had when last asked, and 0 while it is out of reach."""

    def __init__(
        self, address: str, hand_back: Callable[[Job], None], observe: Callable[[float], None]
    ) -> None:
        self.workers = 0
        self._address, self._hand_back, self._observe = address, hand_back, observe
        self._throttle = Throttle()
        self._client: Any = None
        self._running: set[asyncio.Task[None]] = set()
        self._loop = asyncio.new_event_loop()
        self._life = self._loop.create_task(self._stay_connected())
        self._thread = threading.Thread(target=self._serve, name="dask", daemon=True)
        self._thread.start()

    def send(self, job: Job) -> None:
        """From any thread."""
        if self.workers:
            self._loop.call_soon_threadsafe(self._start, job)
        else:
            self._hand_back(job)

    def close(self, wait: bool) -> None:
        with suppress(RuntimeError):  # Closed already.
            self._loop.call_soon_threadsafe(self._life.cancel)
        if wait:
            self._thread.join()

    def _serve(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop), suppress(asyncio.CancelledError):
            self._loop.run_until_complete(self._life)

    async def _stay_connected(self) -> None:
        while True:
            try:
                await self._connect()
            except Exception as error:
                self._warn("the Dask scheduler is out of reach, so jobs run here", error)
            await asyncio.sleep(POLL_S)

    async def _connect(self) -> None:
        import distributed  # It takes a second, which a start should not wait for.

        _silence_dask()
        self._client = client = distributed.Client(
            self._address, asynchronous=True, set_as_default=False, timeout=PATIENCE_S
        )
        try:
            async with asyncio.timeout(2 * PATIENCE_S):
                await client
            while client.status == "running":
                async with asyncio.timeout(PATIENCE_S):
                    self._count(len(await client.nthreads()))
                if not self.workers:
                    self._warn("the Dask scheduler has no workers, so jobs run here")
                await asyncio.sleep(POLL_S)
            raise ConnectionError("the connection was closed")
        finally:
            self._count(0)
            with suppress(Exception):
                await client.close(timeout=POLL_S)

    def _count(self, workers: int) -> None:
        if workers and workers != self.workers:
            log.info("jobs go to Dask", scheduler=self._address, workers=workers)
            self._throttle = Throttle()  # The next trouble is news.
        self.workers = workers
        if not workers:
            for task in self._running:
                task.cancel()

    def _start(self, job: Job) -> None:
        def ended(task: asyncio.Task[None]) -> None:
            self._running.discard(task)
            if not job.future.done():
                self._hand_back(job)

        task = self._loop.create_task(self._run(job))
        self._running.add(task)
        task.add_done_callback(ended)

    async def _run(self, job: Job) -> None:
        if not self.workers:
            return
        try:
            result, seconds = await self._client.submit(
                run_job, job.call, _own_release(), pure=False, priority=-job.rank, fifo_timeout="1h"
            )
        except Exception as error:
            self._warn("a job failed on Dask, so it runs here", error)
        else:
            self._observe(seconds)
            job.finish(result)

    def _warn(self, text: str, error: Exception | None = None) -> None:
        cause = {} if error is None else {"cause": repr(error)}
        self._throttle.warning(text, text, scheduler=self._address, **cause)


@cache
def _silence_dask() -> None:
    """Its own reports would repeat ours, in another format and once for each job."""
    for name in list(logging.root.manager.loggerDict):
        if name.partition(".")[0] == "distributed":
            logger = logging.getLogger(name)
            logger.handlers, logger.propagate = [logging.NullHandler()], False
    warnings.filterwarnings("ignore", module="distributed")


def run_job(call: Callable[[], Any], release: str) -> tuple[Any, float]:
    """What a Dask worker runs. Another release might give other bits, so it declines."""
    if (own := _own_release()) != release:
        raise RuntimeError(f"the worker has sigstream {own}, and the service {release}")
    began = time.perf_counter()
    return call(), time.perf_counter() - began


@cache
def _own_release() -> str:
    return version("sigstream")
