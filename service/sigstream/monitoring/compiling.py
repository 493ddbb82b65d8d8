"""Gets a config's kernels ready, and says so when that means waiting for the compiler."""

import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, TextIO

from sigstream_hardware.jit.progress import watching

if TYPE_CHECKING:
    from sigstream_pipelines import Pipeline

NOTICE = "compiling kernels; this happens once, and later starts are quick"
QUIET_S = 2.0  # A shorter wait needs no progress.
_REDRAW_S = 0.25

_drawing = threading.Lock()


def warm_up(pipelines: Iterable["Pipeline"], announce: Callable[[str], object]) -> None:
    """Load every kernel that the pipelines can reach. What isn't cached compiles on two cores."""
    from dataclasses import replace

    from sigstream_hardware.jit.warming import warm
    from sigstream_pipelines import Meter

    jobs = [
        partial(step.config.warm_up, replace(step.context, meter=Meter(), executor=None))
        for pipeline in pipelines
        for step in pipeline.steps
    ]
    with announcing_compilation(announce):
        warm(jobs)


@contextmanager
def announcing_compilation(announce: Callable[[str], object]) -> Iterator[None]:
    """Call `announce` once if a kernel is compiled in this context, and show progress."""
    first = threading.Lock()
    with watching(lambda _: first.acquire(blocking=False) and announce(NOTICE)), showing_progress():
        yield


@contextmanager
def showing_progress() -> Iterator[None]:
    """Keep a line up to date while kernels compile, if standard error is a terminal."""
    if not (sys.stderr and sys.stderr.isatty() and _drawing.acquire(blocking=False)):
        yield
        return
    line = _ProgressLine(sys.stderr)
    try:
        with watching(line.hear):
            yield
    finally:
        line.hear(None)
        _drawing.release()


class _ProgressLine:
    """It is there only while a kernel is being compiled, so that it never mixes with results."""

    def __init__(self, terminal: TextIO) -> None:
        self._terminal, self._lock = terminal, threading.Lock()
        self._width = self._functions = 0
        self._subject, self._spent_s = "", 0.0
        self._ready: threading.Event | None = None  # Of the kernel in hand.
        self._since = 0.0

    def hear(self, module: str | None) -> None:
        with self._lock:
            if module is not None:
                self._functions += 1
                self._subject = module.partition(".")[2] or module
                if self._ready is None:
                    self._ready, self._since = threading.Event(), time.monotonic()
                    threading.Thread(target=self._tick, args=[self._ready], daemon=True).start()
                self._show()
            elif self._ready is not None:
                self._ready.set()
                self._ready, self._spent_s = None, self._seconds()
                self._draw("")

    def _seconds(self) -> float:
        return self._spent_s + time.monotonic() - self._since

    def _tick(self, ready: threading.Event) -> None:
        while not ready.wait(_REDRAW_S):
            with self._lock:
                if not ready.is_set():
                    self._show()

    def _show(self) -> None:
        if (seconds := self._seconds()) > QUIET_S:
            self._draw(f"compiling: {seconds:.0f} s, function {self._functions}, {self._subject}")

    def _draw(self, text: str) -> None:
        """The cursor stays at the left, so that a line of the log overwrites this one."""
        if text or self._width:
            with suppress(OSError):
                print(text.ljust(self._width), end="\r", file=self._terminal, flush=True)
            self._width = len(text)
