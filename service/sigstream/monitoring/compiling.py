"""Gets a config's kernels ready, and says so when that means waiting for the compiler."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import event

NOTICE = "compiling kernels; this happens once, and later starts are quick"


class _FirstCompilation(event.Listener):  # type: ignore[misc]
    def __init__(self, announce: Callable[[str], object]) -> None:
        self._announce: Callable[[str], object] | None = announce

    def on_start(self, _: object) -> None:
        announce, self._announce = self._announce, None
        if announce:
            announce(NOTICE)

    def on_end(self, _: object) -> None:
        pass


@contextmanager
def announcing_compilation(announce: Callable[[str], object]) -> Iterator[None]:
    """Call `announce` once if a kernel is compiled in this context, and not if all are cached."""
    with event.install_listener("numba:compile", _FirstCompilation(announce)):
        yield
