"""Gives freed memory back to the system.

glibc keeps what is freed among blocks still in use. So the process would stay as large as its worst
backlog made it, and creep upwards as each thread's heap meets a new high.
"""

import asyncio
import ctypes
import sys

TRIM_EVERY_S = 20.0


def trim() -> None:
    """Does nothing with other C libraries."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(ctypes.c_size_t(0))


async def keep_trimming() -> None:
    """Runs until cancelled."""
    while True:
        await asyncio.sleep(TRIM_EVERY_S)
        await asyncio.to_thread(trim)
