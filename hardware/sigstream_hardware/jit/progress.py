"""News of the compiler's work, for whoever keeps a user waiting. Importing it costs nothing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

# It is given the module of each function as work on it begins, and None when a kernel is ready.
Watcher: TypeAlias = Callable[[str | None], object]

_watchers: list[Watcher] = []


@contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    """Hear of what any thread compiles. Loading a kernel from the cache makes no news."""
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


def report(module: str | None) -> None:
    for watcher in list(_watchers):
        watcher(module)
