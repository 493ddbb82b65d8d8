"""Structured logs on standard error: JSON lines, or aligned text at a terminal."""

import logging
import sys
import threading
import time
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import structlog

log = structlog.get_logger()

QUIET_S = 60.0
_MOST_KEYS = 1_000


class _StandardError:
    """Writes log lines. A full disk or a closed pipe must not stop the service."""

    def write(self, line: str) -> None:
        with suppress(OSError):
            sys.stderr.write(line + "\n")
            sys.stderr.flush()

    debug = info = warning = error = critical = write


def configure_logging(level: str = "info") -> None:
    text = structlog.dev.ConsoleRenderer(repr_native_str=True, sort_keys=False)
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            # Plain tracebacks: the rich kind would print local variables, and those hold secrets.
            structlog.processors.format_exc_info,
            text if sys.stderr.isatty() else structlog.processors.JSONRenderer(),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(getattr(logging, level.upper())),
        logger_factory=lambda *_: _StandardError(),
    )


class Throttle:
    """Logs a warning of each kind at most once a minute, with the count of those held back."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._kinds: dict[Hashable, tuple[float, int]] = {}

    def warning(self, kind: Hashable, event: str, **details: Any) -> None:
        now = time.monotonic()
        with self._lock:
            due, held = self._kinds.get(kind, (now, 0))
            if now < due:
                self._kinds[kind] = (due, held + 1)
                return
            if len(self._kinds) >= _MOST_KEYS:
                self._kinds.clear()
            self._kinds[kind] = (now + QUIET_S, 0)
        log.warning(event, **details, **({"held_back": held} if held else {}))
