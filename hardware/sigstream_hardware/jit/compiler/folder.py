"""Where compiled kernels are kept: a file for each, named by its key.

A file appears whole or not at all and never changes, so any number of processes and installed
versions can share the folder. Trouble with it costs a compilation and is never an error.
"""

import os
import pickle
import sys
import tempfile
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

LIMIT_BYTES = 300_000_000  # Room for all the kernels of several versions.
SUFFIX = ".kernel"
SHIPPED = Path(sys.prefix, "share", "sigstream", "kernels")  # Filled by `shipping` alone.


def read(name: str) -> Any:
    """What was written under this name, or None."""
    for folder in (SHIPPED, *_candidates()):
        path = folder / f"{name}{SUFFIX}"
        with suppress(OSError):
            stored = path.read_bytes()
            if (
                stored[:4] == _checksum(stored[4:]) and stored[4:]
            ):  # A power cut leaves files short.
                with suppress(OSError):
                    os.utime(path)
                return pickle.loads(stored[4:])
    return None


def write(name: str, value: object) -> None:
    if (folder := writable()) is None:
        return
    draft = folder / f"{name}.{os.urandom(8).hex()}{SUFFIX}"
    # A value that names a class defined inside a function can't be pickled.
    with suppress(OSError, pickle.PicklingError, AttributeError):
        content = pickle.dumps(value)
        try:
            draft.write_bytes(_checksum(content) + content)
            draft.replace(folder / f"{name}{SUFFIX}")
        finally:
            draft.unlink(missing_ok=True)


@cache
def writable() -> Path | None:
    """The folder for new kernels. The first call makes room in it."""
    folder = next((folder for folder in _candidates() if os.access(folder, os.W_OK)), None)
    if folder:
        prune(folder, LIMIT_BYTES)
    return folder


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


@cache
def _candidates() -> list[Path]:
    """The user's choice or the user's cache, and for those who can't write there, a private one."""
    try:
        caches = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    except RuntimeError:  # A user with no home.
        caches = os.devnull
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    preferred = (Path(chosen) if chosen else Path(caches, "sigstream", "kernels")).absolute()
    with suppress(OSError):
        preferred.mkdir(parents=True, exist_ok=True)
    if os.access(preferred, os.W_OK) or not (private := _private()):
        return [preferred]
    return [preferred, private]


def _private() -> Path | None:
    """Kernels are code, so a folder that another user could have filled won't do."""
    with suppress(OSError, AttributeError):  # Windows has no user ids.
        folder = Path(tempfile.gettempdir(), f"sigstream-kernels-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            return folder
    return None


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4)
