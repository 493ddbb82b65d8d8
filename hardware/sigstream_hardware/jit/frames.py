"""Room for Python's frames under code that calls deeply, as imports and the compiler do.

CPython keeps a thread's frames in chunks of 16 kB. It maps a new chunk for any call that doesn't
fit, and unmaps it on return, so a loop that happens to stand at a chunk's end makes two system
calls and a page fault each time round. Importing Numba can meet that 7,000 times.
"""

from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")

# Chunks double until a frame fits, so this one leaves half a megabyte for the frames above it.
_WORDS = 2**16


def with_room(job: Callable[[], Result]) -> Result:
    """Call `job` from a frame so large that it gets a chunk with room to spare."""
    return job()


with_room.__code__ = with_room.__code__.replace(co_stacksize=_WORDS)
