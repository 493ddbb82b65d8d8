"""Gets kernels ready before they are needed, on two cores when they have to be compiled.

A second process runs the same jobs. The two share the work through their claims in the cache.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import TypeAlias

from sigstream_hardware.jit import progress
from sigstream_hardware.jit.compiler import claims

Job: TypeAlias = Callable[[], object]


def warm(jobs: Sequence[Job]) -> None:
    """Run jobs whose only effect is to call kernels. One may be given up halfway and run again."""
    with ExitStack() as stack:
        first = threading.Lock()

        def on_news(_: str | None) -> None:
            if first.acquire(blocking=False) and _cores() > 1 and claims.are_shared():
                with suppress(OSError):
                    stack.enter_context(_second_process(jobs))

        with progress.watching(on_news):
            _work_through(jobs)


def command_for(function: Callable[[], None]) -> list[str]:
    """Runs a module's function in a new Python that finds the modules that this one does."""
    call = f"from {function.__module__} import {function.__name__} as main; main()"
    return [sys.executable, "-c", f"import sys; sys.path[:] = sys.argv[1:]; {call}", *sys.path]


def _work_through(jobs: Sequence[Job]) -> None:
    postponed = []
    for job in jobs:
        try:
            with claims.postponing():
                job()
        except claims.Postponed:
            postponed.append(job)
    for job in postponed:
        job()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


@contextmanager
def _second_process(jobs: Sequence[Job]) -> Iterator[None]:
    """It is silent. Whatever it fails to do is done here, where a failure is reported."""
    pickled = []
    for job in jobs:
        with suppress(pickle.PicklingError, AttributeError, TypeError):
            pickled.append(pickle.dumps(job))
    with subprocess.Popen(
        command_for(_assist),
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    ) as process:

        def send() -> None:  # The pipe may be full until the process has started.
            with suppress(OSError, ValueError):
                pickle.dump(pickled, process.stdin)  # type: ignore[arg-type]

        threading.Thread(target=send, daemon=True).start()
        try:
            yield
        finally:
            process.kill()


def _assist() -> None:
    def end_with_first_process() -> None:
        os.read(0, 1)
        os._exit(0)

    pickled = pickle.load(sys.stdin.buffer)
    threading.Thread(target=end_with_first_process, daemon=True).start()
    _work_through([pickle.loads(job) for job in pickled])
