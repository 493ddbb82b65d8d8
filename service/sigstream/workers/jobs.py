"""A piece of heavy work on its way to a worker."""

from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any


@dataclass(order=True)
class Job:
    """Jobs go by `rank`: how many unfinished ones their submitter already had. So a stream with a
    hundred jobs doesn't hold up a stream with one.
    """

    rank: int
    serial: int
    call: Callable[[], Any] = field(compare=False)
    future: Future[Any] = field(compare=False, default_factory=Future)

    def finish(self, result: object) -> None:
        with suppress(InvalidStateError):  # A shutdown got there first.
            self.future.set_result(result)

    def fail(self, error: BaseException) -> None:
        with suppress(InvalidStateError):
            self.future.set_exception(error)
