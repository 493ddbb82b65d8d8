"""The store's queries and its one kind of transaction."""

import json
import sqlite3
import threading
from functools import cache
from typing import Any
from zlib import crc32

import msgpack

from sigstream.delivery.store.rows import Changes, Checkpoint, Entry, StreamKey, Undelivered
from sigstream.errors import UserError

_MOST_VARIABLES = 999  # In one statement. Some builds of SQLite allow no more.
_ENTRY_COLUMNS = 10
_CHECKPOINT_COLUMNS = 6
UNDELIVERED = "SELECT id, at, topic, payload, reason, retry FROM undelivered ORDER BY id"


class Tables:
    """One thread at a time may `commit`; any may read. `name` is the store's, for errors."""

    def __init__(self, writer: sqlite3.Connection, reader: sqlite3.Connection, name: str) -> None:
        self._writer = writer
        self._reader = reader
        self._name = name
        self._reading = threading.Lock()

    def close(self) -> None:
        with self._reading:
            self._reader.close()
            self._writer.close()

    def meta(self, key: str, default: Any = None) -> Any:
        rows = self._read("SELECT value FROM meta WHERE key = ?", key)
        return json.loads(rows[0][0]) if rows else default

    def journal(self) -> list[Entry]:
        columns = "id, pipeline, stream, topic, payload, origin, refusal, arrival, first_seq"
        return [Entry(*row) for row in self._read(f"SELECT {columns} FROM journal ORDER BY id")]

    def receipts(self) -> list[tuple[int, bytes]]:
        return self._read("SELECT position, packed FROM receipts ORDER BY position")

    def undelivered(self) -> list[Undelivered]:
        return [Undelivered(*row) for row in self._read(UNDELIVERED)]

    def checkpoint(self, key: StreamKey) -> Checkpoint | None:
        query = "SELECT state, checksum, heard, waits FROM streams WHERE pipeline=? AND stream=?"
        for state, checksum, heard, waits in self._read(query, *key):
            if crc32(state) != checksum:
                raise damaged(self._name, f"the state of {'/'.join(key)} fails its checksum")
            return Checkpoint(state, heard, msgpack.unpackb(waits) if waits else {})
        return None

    def waits(self) -> dict[StreamKey, dict[bytes, float]]:
        """What the stored streams are waiting for."""
        rows = self._read("SELECT pipeline, stream, waits FROM streams WHERE waits IS NOT NULL")
        return {(pipeline, stream): msgpack.unpackb(waits) for pipeline, stream, waits in rows}

    def silent_since(self, moment: float) -> list[StreamKey]:
        """The streams whose checkpoints know of no later message."""
        return self._read("SELECT pipeline, stream FROM streams WHERE heard < ?", moment)

    def streams_under(self, pipeline: str, name: str) -> list[StreamKey]:
        """Those whose names have further levels after this one."""
        query = "SELECT pipeline, stream FROM streams WHERE pipeline=? AND stream>? AND stream<?"
        return self._read(query, pipeline, f"{name}/", f"{name}0")  # 0 follows the slash.

    def commit(self, changes: Changes) -> None:
        """All or nothing. Raises `sqlite3.Error`, as when the disk is full."""
        database = self._writer
        database.execute("BEGIN IMMEDIATE")
        with database:
            self._write_entries(changes.entries + changes.amended)
            if changes.checkpoints:
                self._write_checkpoints(changes.checkpoints)
            for key in changes.forgotten:
                database.execute("DELETE FROM streams WHERE pipeline = ? AND stream = ?", key)
            for id, at, topic, payload, reason, retry in changes.undelivered:
                row = (id, at, topic, reason, retry, crc32(payload), payload)
                database.execute("REPLACE INTO undelivered VALUES (?,?,?,?,?,?,?)", row)
            for table, ids in (("journal", changes.finished), ("undelivered", changes.cleared)):
                if ids:
                    query = f"DELETE FROM {table} WHERE id IN (SELECT value FROM json_each(?))"
                    database.execute(query, [json.dumps(ids)])
            for receipts in changes.receipts:
                database.execute("REPLACE INTO receipts VALUES (?,?)", receipts)
            if changes.receipts_from is not None:
                database.execute("DELETE FROM receipts WHERE position < ?", [changes.receipts_from])
            for name, value in changes.meta.items():
                database.execute("REPLACE INTO meta VALUES (?,?)", (name, json.dumps(value)))

    def _write_entries(self, entries: list[Entry]) -> None:
        values: list[object] = []
        for e in entries:
            values += (e.id, e.pipeline, e.stream, e.topic, e.payload, int(e.origin), e.refusal)
            values += (crc32(e.payload), e.arrival, e.first_seq)
        self._replace("journal", _ENTRY_COLUMNS, values)

    def _write_checkpoints(self, checkpoints: dict[StreamKey, Checkpoint]) -> None:
        values: list[object] = []
        for key, (state, heard, waits) in checkpoints.items():
            values += (*key, state, crc32(state), heard, msgpack.packb(waits) if waits else None)
        self._replace("streams", _CHECKPOINT_COLUMNS, values)

    def _replace(self, table: str, columns: int, values: list[object]) -> None:
        """Many rows to a statement, since each gives up the GIL and must regain it.

        Their number is a power of two, so that a few prepared statements serve every size of group.
        """
        start = 0
        while start < len(values):
            fitting = min(len(values) - start, _MOST_VARIABLES) // columns
            rows = 1 << fitting.bit_length() - 1
            end = start + rows * columns
            self._writer.execute(_statement(table, columns, rows), values[start:end])
            start = end

    def _read(self, query: str, *parameters: object) -> list[Any]:
        with self._reading:
            return self._reader.execute(query, parameters).fetchall()


def damaged(store: object, how: str) -> UserError:
    return UserError(
        f"the store {store} is damaged: {how}. It has been left as it is; restore the"
        " folder from a backup, or move it away to start afresh"
    )


@cache
def _statement(table: str, columns: int, rows: int) -> str:
    row = f"({','.join('?' * columns)})"
    return f"REPLACE INTO {table} VALUES {','.join([row] * rows)}"
