"""The state folder: an SQLite database with the journal and each stream's checkpoint."""

import json
import sqlite3
import threading
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import chain
from pathlib import Path
from typing import Any

from sigstream.errors import UserError

FORMAT = 1
DATABASE = "sigstream.db"
_APPLICATION_ID = int.from_bytes(b"sigs")
_ROWS_A_STATEMENT = 128
# Each size of group is a statement of its own. Keeping all would slowly take megabytes.
_STATEMENTS_KEPT = 24
_NOT_DAMAGE = ("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_BUSY")
_SCHEMA = f"""
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {FORMAT};
    CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE journal (
        id INTEGER PRIMARY KEY, pipeline TEXT NOT NULL, stream TEXT NOT NULL, topic TEXT NOT NULL,
        payload BLOB NOT NULL, origin INTEGER NOT NULL, refusal TEXT, checksum INTEGER NOT NULL
    );
    CREATE TABLE streams (
        pipeline TEXT NOT NULL, stream TEXT NOT NULL, state BLOB NOT NULL,
        checksum INTEGER NOT NULL, PRIMARY KEY (pipeline, stream)
    );
    CREATE TABLE receipts (position INTEGER PRIMARY KEY, packed BLOB NOT NULL);
    PRAGMA journal_mode = WAL;
"""


class Origin(IntEnum):
    LIVE = 0
    RETAINED = 1
    RETAINED_IN_RESUMED_SESSION = 2
    PAST_A_LIMIT = 3
    CRASHED_THE_SERVICE = 4


@dataclass(slots=True)
class Entry:
    """A message in the journal. With a `refusal` it is only reported, and may be cut short."""

    id: int
    pipeline: str
    stream: str
    topic: str
    payload: bytes
    origin: int = Origin.LIVE
    refusal: str | None = None
    arrived: float | None = None  # By the monotonic clock; not stored.


@dataclass
class Changes:
    """What one transaction does."""

    entries: list[Entry] = field(default_factory=list)
    amended: list[Entry] = field(default_factory=list)
    states: list[tuple[str, str, bytes]] = field(default_factory=list)
    finished: list[int] = field(default_factory=list)
    receipts: list[tuple[int, bytes]] = field(default_factory=list)
    receipts_from: int | None = None
    meta: dict[str, Any] = field(default_factory=dict)


class Store:
    """Takes the folder for this process alone. Raises `UserError` if it is busy or damaged.

    One thread at a time may `commit`; any may read.
    """

    def __init__(self, folder: Path, sync: bool = True) -> None:
        self.path = folder / DATABASE
        self._lock = _lock_folder(folder)
        try:
            if not self.path.exists():
                self._create()
            self._verify()
            self._writer = _connect(self.path)
            self._writer.execute(f"PRAGMA synchronous = {'FULL' if sync else 'NORMAL'}")
            self._writer.execute("PRAGMA journal_size_limit = 16777216")
            self._reader = _connect(self.path)
        except BaseException as error:
            self._lock.close()
            if isinstance(error, sqlite3.Error | OSError):
                raise UserError(f"can't open the store {self.path}: {error}") from None
            raise
        self._reading = threading.Lock()

    def close(self) -> None:
        with self._reading:
            for connection in (self._reader, self._writer, self._lock):
                connection.close()

    def meta(self, key: str, default: Any = None) -> Any:
        rows = self._read("SELECT value FROM meta WHERE key = ?", key)
        return json.loads(rows[0][0]) if rows else default

    def journal(self) -> list[Entry]:
        columns = "id, pipeline, stream, topic, payload, origin, refusal"
        return [Entry(*row) for row in self._read(f"SELECT {columns} FROM journal ORDER BY id")]

    def receipts(self) -> list[tuple[int, bytes]]:
        return self._read("SELECT position, packed FROM receipts ORDER BY position")

    def state(self, pipeline: str, stream: str) -> bytes | None:
        query = "SELECT state, checksum FROM streams WHERE pipeline = ? AND stream = ?"
        rows = self._read(query, pipeline, stream)
        if rows and zlib.crc32(rows[0][0]) != rows[0][1]:
            raise self._damaged(f"the state of {pipeline}/{stream} fails its checksum")
        return rows[0][0] if rows else None

    def commit(self, changes: Changes) -> None:
        """All or nothing. Raises `sqlite3.Error`, as when the disk is full."""
        with self._transaction() as database:
            # Many rows to a statement, because each statement gives up the GIL and must regain it.
            entries = changes.entries + changes.amended
            for start in range(0, len(entries), _ROWS_A_STATEMENT):
                rows = [_row(entry) for entry in entries[start : start + _ROWS_A_STATEMENT]]
                places = ",".join(["(?,?,?,?,?,?,?,?)"] * len(rows))
                database.execute(f"REPLACE INTO journal VALUES {places}", [*chain(*rows)])
            for pipeline, stream, state in changes.states:
                row = (pipeline, stream, state, zlib.crc32(state))
                database.execute("REPLACE INTO streams VALUES (?,?,?,?)", row)
            if changes.finished:
                database.execute(
                    "DELETE FROM journal WHERE id IN (SELECT value FROM json_each(?))",
                    [json.dumps(changes.finished)],
                )
            for receipts in changes.receipts:
                database.execute("REPLACE INTO receipts VALUES (?,?)", receipts)
            if changes.receipts_from is not None:
                database.execute("DELETE FROM receipts WHERE position < ?", [changes.receipts_from])
            for key, value in changes.meta.items():
                database.execute("REPLACE INTO meta VALUES (?,?)", (key, json.dumps(value)))

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        self._writer.execute("BEGIN IMMEDIATE")
        with self._writer:
            yield self._writer

    def _read(self, query: str, *parameters: str) -> list[Any]:
        with self._reading:
            return self._reader.execute(query, parameters).fetchall()

    def _create(self) -> None:
        """Build it under another name, so that an empty file always means damage."""
        log = self.path.with_name(f"{DATABASE}-wal")
        if log.exists() and log.stat().st_size:
            raise self._damaged(f"{log.name} is there without it")
        draft = self.path.with_suffix(".new")
        for leftover in self.path.parent.glob(f"{draft.name}*"):
            leftover.unlink()
        with closing(_connect(draft)) as database:
            database.executescript(_SCHEMA)
        draft.replace(self.path)

    def _verify(self) -> None:
        """Check everything through a read-only connection, which can't make matters worse."""
        if not self.path.stat().st_size:
            raise self._damaged("the file is empty")
        try:
            with closing(
                sqlite3.connect(f"{self.path.resolve().as_uri()}?mode=ro", uri=True)
            ) as db:
                if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
                    raise self._damaged("it is not a sigstream store")
                if (found := db.execute("PRAGMA user_version").fetchone()[0]) != FORMAT:
                    raise UserError(
                        f"the store {self.path} has format {found}, and this release reads format"
                        f" {FORMAT}; run the newer release that wrote it"
                    )
                if (verdict := db.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
                    raise self._damaged(" ".join(verdict.split()))
                for table, column in (("journal", "payload"), ("streams", "state")):
                    rows = db.execute(f"SELECT {column}, checksum FROM {table}")
                    if any(zlib.crc32(content) != checksum for content, checksum in rows):
                        raise self._damaged(f"a row of its {table} table fails its checksum")
                for (value,) in db.execute("SELECT value FROM meta"):
                    json.loads(value)
        except (sqlite3.DatabaseError, TypeError, ValueError) as error:
            if getattr(error, "sqlite_errorname", "").startswith(_NOT_DAMAGE):
                raise
            raise self._damaged(str(error)) from None

    def _damaged(self, how: str) -> UserError:
        return UserError(
            f"the store {self.path} is damaged: {how}. It has been left as it is; restore the"
            " folder from a backup, or move it away to start afresh"
        )


def _connect(path: Path, timeout: float = 5.0) -> sqlite3.Connection:
    return sqlite3.connect(
        path,
        timeout,
        isolation_level=None,
        check_same_thread=False,
        cached_statements=_STATEMENTS_KEPT,
    )


def _lock_folder(folder: Path) -> sqlite3.Connection:
    """A lock that the system releases however the process ends."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = _connect(folder / "lock", timeout=1.0)
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except (OSError, sqlite3.Error) as error:
        if getattr(error, "sqlite_errorname", "") == "SQLITE_BUSY":
            raise UserError(
                f"another sigstream is using the state folder {folder}; give each its own state.dir"
            ) from None
        raise UserError(f"can't write to the state folder {folder} (state.dir): {error}") from None
    return lock


def _row(e: Entry) -> tuple[object, ...]:
    checksum = zlib.crc32(e.payload)
    return (e.id, e.pipeline, e.stream, e.topic, e.payload, int(e.origin), e.refusal, checksum)
