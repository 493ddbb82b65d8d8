"""The threads that run streams' turns."""

import asyncio
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias

# Longer than a stream's full turn, or a mere backlog would set many threads fighting.
PATIENCE_S = 0.025
# Waking the loop costs about as much as a short job, so a busy thread leaves it to look this often.
LOOK_EVERY_S = 0.01
MOST_THREADS = 64

Sequel: TypeAlias = Callable[[], None]


class Runner:
    """Runs short jobs one after another, and goes round a long one in a new thread.

    A short job is mostly Python, so several at once would only fight over the GIL. But a job that
    has run for `PATIENCE_S` is in a long kernel or is waiting, and must not hold up the rest.

    abreast: how many short jobs may run at once, where they spend much of their time in kernels.
    """

    def __init__(self, name: str, abreast: int = 1) -> None:
        self._abreast = abreast
        self._loop = asyncio.get_running_loop()
        self._pool = ThreadPoolExecutor(MOST_THREADS, name)
        self._lock = threading.Lock()
        self._jobs: deque[Callable[[], Sequel]] = deque()
        self._sequels: deque[Sequel] = deque()
        self._began: dict[object, float] = {}  # When each thread began its present job.
        self._watch: asyncio.TimerHandle | None = None
        self._closed = False

    def submit(self, job: Callable[[], Sequel]) -> None:
        """Call it on the event loop. The job must not raise. What it returns is run on the loop."""
        self._jobs.append(job)
        self._staff()

    def close(self) -> None:
        """Forget the waiting jobs. Running ones go on, but get no sequel."""
        with self._lock:
            self._closed = True
            self._jobs.clear()
        self._pool.shutdown(wait=False)

    def _staff(self) -> None:
        with self._lock:
            if self._jobs and not self._brisk() and len(self._began) < MOST_THREADS:
                self._began[thread := object()] = time.monotonic()
                self._pool.submit(self._work, thread)
            unfinished = bool(self._jobs or self._sequels)
        if unfinished and self._watch is None and not self._closed:
            self._watch = self._loop.call_later(LOOK_EVERY_S, self._look_again)

    def _look_again(self) -> None:
        self._watch = None
        self._run_sequels()
        self._staff()

    def _run_sequels(self) -> None:
        for _ in range(0 if self._closed else len(self._sequels)):
            self._loop.call_soon(self._sequels.popleft())

    def _brisk(self) -> bool:
        """Whether enough threads began their jobs only a moment ago."""
        cutoff = time.monotonic() - PATIENCE_S
        return sum(began > cutoff for began in self._began.values()) >= self._abreast

    def _work(self, thread: object) -> None:
        sequel: Sequel | None = None
        while True:
            with self._lock:
                del self._began[thread]
                if sequel:
                    self._sequels.append(sequel)
                if not self._jobs or self._brisk():
                    if self._sequels and not self._closed:
                        self._loop.call_soon_threadsafe(self._run_sequels)
                    return
                job, self._began[thread] = self._jobs.popleft(), time.monotonic()
            sequel = job()
