"""Keeps processes that share a cache from doing the same work.

A claim is a lock on one byte of a file, which the system releases if its process dies. It is only
advice: whoever can't lock, or has waited too long for the outcome, does the work as well.
"""

import os
import sys
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any, Self

from sigstream_hardware.jit.compiler import folder

if sys.platform != "win32":
    import fcntl

LONGEST_WAIT_S = 60.0  # Several times the longest piece of work. Its process may be suspended.
_SHORT_WAIT_S = 1.0  # For one who has other things to do. Most kernels are linked sooner.
_POLL_S = 0.02

_postponing = ContextVar("postponing", default=False)


class Postponed(BaseException):
    """Another process is busy with the kernel that was called. It passes the caller's handlers."""


@contextmanager
def postponing() -> Iterator[None]:
    """Within, a call raises `Postponed` rather than wait long for another process's work."""
    before = _postponing.set(True)
    try:
        yield
    finally:
        _postponing.reset(before)


def are_shared() -> bool:
    return _file() is not None


class Claim:
    """On making the cache's file of this name."""

    def __init__(self, name: str) -> None:
        self._name, self._held = name, False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._held:
            self._lock(release=True)

    def take(self) -> bool:
        """False if another process has it."""
        self._held = self._held or self._lock(release=False)
        return self._held

    def outcome(self, *, may_postpone: bool = False) -> Any:
        """The file's content once no other process is making it, or None."""
        started = time.monotonic()
        while not self.take() and (waited := time.monotonic() - started) < LONGEST_WAIT_S:
            if may_postpone and waited > _SHORT_WAIT_S and _postponing.get():
                raise Postponed
            time.sleep(_POLL_S)
        return folder.read(self._name)

    def _lock(self, *, release: bool) -> bool:
        if (file := _file()) is not None:
            operation = fcntl.LOCK_UN if release else fcntl.LOCK_EX | fcntl.LOCK_NB
            try:
                fcntl.lockf(file, operation, 1, zlib.crc32(self._name.encode()) >> 1)
            except OSError as error:  # Any other error means a file system without locks.
                return not isinstance(error, BlockingIOError | PermissionError)
        return True


@cache
def _file() -> int | None:
    if sys.platform != "win32" and (place := folder.writable()):
        with suppress(OSError):
            return os.open(place / "claims", os.O_RDWR | os.O_CREAT, 0o666)
    return None
