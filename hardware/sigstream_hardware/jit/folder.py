"""Where compiled kernels are kept: a file for each, named by its key.

A file appears whole or not at all and never changes, so any number of processes and installed
versions can share the folder. Trouble with it costs a compilation and is never an error.
"""

import os
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

LIMIT_BYTES = 300_000_000  # Room for all the kernels of several versions.
SUFFIX = ".kernel"


def read(key: str) -> bytes | None:
    for folder in _candidates():
        path = folder / f"{key}{SUFFIX}"
        with suppress(OSError):
            stored = path.read_bytes()
            if stored[:4] == _checksum(stored[4:]):  # A power cut can leave a file short.
                with suppress(OSError):
                    path.touch()
                return stored[4:]
    return None


def write(key: str, content: bytes) -> None:
    if (folder := writable()) is None:
        return
    draft = folder / f"{key}.{os.urandom(8).hex()}{SUFFIX}"
    with suppress(OSError):
        try:
            draft.write_bytes(_checksum(content) + content)
            draft.replace(folder / f"{key}{SUFFIX}")
        finally:
            draft.unlink(missing_ok=True)


@cache
def writable() -> Path | None:
    """The folder for new kernels. The first call makes room in it."""
    for folder in _candidates():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                prune(folder, LIMIT_BYTES)
                return folder
    return None


def prune(folder: Path, limit: int) -> None:
    """Remove the kernels that have gone unused for longest, down to `limit` bytes."""
    files = []
    for path in folder.glob(f"*{SUFFIX}"):
        with suppress(OSError):
            files.append((path.stat(), path))
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        limit -= status.st_size
        if limit < 0:
            with suppress(OSError):
                path.unlink()


def _candidates() -> Iterator[Path]:
    """The user's choice or the user's cache, and for those who can't write there, a private one."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        preferred = Path(chosen)
    else:
        caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
        preferred = Path(caches, "sigstream", "kernels").absolute()
    yield preferred
    with suppress(OSError):
        preferred.mkdir(parents=True, exist_ok=True)
    if not os.access(preferred, os.W_OK) and (private := _private()):
        yield private


def _private() -> Path | None:
    """Kernels are code, so a folder that another user could have filled won't do."""
    with suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"sigstream-kernels-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            return folder
    return None


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4)
