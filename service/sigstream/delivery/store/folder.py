"""Opens a state folder: locks it, and creates, checks or migrates its database."""

import json
import os
import shutil
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from sigstream.delivery.store import schema
from sigstream.delivery.store.rows import Undelivered
from sigstream.delivery.store.tables import UNDELIVERED, Tables, damaged
from sigstream.errors import UserError

DATABASE = "sigstream.db"
_NOT_DAMAGE = ("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_BUSY")
_LOG_BYTES = 1_024 * 4_120  # SQLite starts its log again after 1,000 pages, each with a header.
# For each table with checksums, the column that they cover and the format that brought it.
_CHECKED = {"journal": ("payload", 1), "streams": ("state", 1), "undelivered": ("payload", 2)}


class FolderInUse(UserError):
    """Another process has the state folder."""


class Store(Tables):
    """Takes the folder for this process alone. Raises `UserError` if it is busy or damaged."""

    def __init__(self, folder: Path, sync: bool = True) -> None:
        self.path = path = folder / DATABASE
        with _explaining(path), ExitStack() as opened:
            self._lock = opened.enter_context(closing(_lock_folder(folder)))
            if not path.exists():
                _create(path)
            with _reading(path) as database:
                _verify(database, path)
            writer = opened.enter_context(closing(_connect(path)))
            writer.execute(f"PRAGMA synchronous = {'FULL' if sync else 'NORMAL'}")
            writer.execute("PRAGMA journal_size_limit = 16777216")
            writer.execute("PRAGMA secure_delete = OFF")  # It would write each freed page again.
            schema.migrate(writer)
            if sync:
                _lengthen_log(path)
            super().__init__(writer, _connect(path), str(path))
            opened.pop_all()

    def close(self) -> None:
        super().close()
        self._lock.close()


def peek_undelivered(folder: Path) -> list[Undelivered]:
    """Changes nothing, and works beside a running service. Raises `UserError`."""
    with _explaining(path := folder / DATABASE), _reading(path) as database:
        rows = database.execute(UNDELIVERED) if schema.format_of(database) > 1 else []
        return [Undelivered(*row) for row in rows]


@contextmanager
def _explaining(path: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError) as error:
        raise UserError(f"can't open the store {path}: {error}") from None


@contextmanager
def _reading(path: Path) -> Iterator[sqlite3.Connection]:
    """A read-only connection, which can't make matters worse, to a store of a known format."""
    if not path.stat().st_size:
        raise damaged(path, "the file is empty")
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as database:
            if database.execute("PRAGMA application_id").fetchone()[0] != schema.APPLICATION_ID:
                raise damaged(path, "it is not a sigstream store")
            if not 1 <= (found := schema.format_of(database)) <= schema.FORMAT:
                raise UserError(
                    f"the store {path} has format {found}, and this release reads formats up to"
                    f" {schema.FORMAT}; run the newer release that wrote it"
                )
            yield database
    except (sqlite3.DatabaseError, TypeError, ValueError) as error:
        if getattr(error, "sqlite_errorname", "").startswith(_NOT_DAMAGE):
            raise
        raise damaged(path, str(error)) from None


def _verify(database: sqlite3.Connection, path: Path) -> None:
    if (verdict := database.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
        raise damaged(path, " ".join(verdict.split()))
    for table, (column, since) in _CHECKED.items():
        if schema.format_of(database) >= since:
            rows = database.execute(f"SELECT {column}, checksum FROM {table}")
            if any(zlib.crc32(content) != checksum for content, checksum in rows):
                raise damaged(path, f"a row of its {table} table fails its checksum")
    for (value,) in database.execute("SELECT value FROM meta"):
        json.loads(value)


def _create(path: Path) -> None:
    """Build it under another name, so that an empty file always means damage."""
    log = _log_of(path)
    if log.exists() and log.stat().st_size:
        raise damaged(path, f"{log.name} is there without it")
    draft = path.with_suffix(".new")
    for leftover in path.parent.glob(f"{draft.name}*"):
        leftover.unlink()
    with closing(_connect(draft)) as database:
        schema.create(database)
        database.execute("PRAGMA journal_mode = WAL")
    draft.replace(path)


def _log_of(path: Path) -> Path:
    return path.with_name(f"{path.name}-wal")


def _lengthen_log(path: Path) -> None:
    """A commit that makes the file grow waits for the disk a third longer than one that doesn't.

    SQLite takes the zeros for the log's end, as it does what is left from its last time round.
    """
    with suppress(OSError), _log_of(path).open("r+b", buffering=0) as log:
        length = log.seek(0, os.SEEK_END)
        if length < _LOG_BYTES < shutil.disk_usage(path).free // 4:
            log.write(bytes(_LOG_BYTES - length))
            os.fsync(log.fileno())


def _connect(path: Path, timeout: float = 5.0) -> sqlite3.Connection:
    return sqlite3.connect(path, timeout, isolation_level=None, check_same_thread=False)


def _lock_folder(folder: Path) -> sqlite3.Connection:
    """A lock that the system releases however the process ends."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = _connect(folder / "lock", timeout=1.0)
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except (OSError, sqlite3.Error) as error:
        if getattr(error, "sqlite_errorname", "") == "SQLITE_BUSY":
            raise FolderInUse(
                f"another sigstream is using the state folder {folder}; give each its own state.dir"
            ) from None
        raise UserError(f"can't write to the state folder {folder} (state.dir): {error}") from None
    return lock
