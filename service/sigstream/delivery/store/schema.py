"""The tables of each format. A new store is one of format 1 that has been migrated."""

import sqlite3
import struct
import time

FORMAT = 2
APPLICATION_ID = int.from_bytes(b"sigs")

_FORMAT_1 = f"""
    PRAGMA application_id = {APPLICATION_ID};
    PRAGMA user_version = 1;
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
"""
# Format 1 knows no times, so its messages and streams count as heard at the migration.
_TO_FORMAT_2 = """
    ALTER TABLE journal ADD COLUMN arrival REAL NOT NULL DEFAULT {now};
    ALTER TABLE journal ADD COLUMN first_seq INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE streams ADD COLUMN heard REAL NOT NULL DEFAULT {now};
    ALTER TABLE streams ADD COLUMN waits BLOB;
    CREATE INDEX streams_by_silence ON streams (heard);
    CREATE TABLE undelivered (
        id INTEGER PRIMARY KEY, at REAL NOT NULL, topic TEXT NOT NULL, reason TEXT NOT NULL,
        retry INTEGER NOT NULL, checksum INTEGER NOT NULL, payload BLOB NOT NULL
    );
    UPDATE receipts SET packed = widened(packed);
    PRAGMA user_version = 2;
"""
_RECEIPT_1 = struct.Struct("<HI")
# A packet id, a CRC-32 of topic and payload, and the payload's Adler-32, which format 1 lacks.
RECEIPT = struct.Struct("<HII")


def create(database: sqlite3.Connection) -> None:
    database.executescript(_FORMAT_1)
    migrate(database)


def migrate(database: sqlite3.Connection) -> None:
    """Bring a store to the present format, in one transaction."""
    if format_of(database) == 1:
        database.create_function("widened", 1, _widened)
        with database:
            database.executescript(f"BEGIN; {_TO_FORMAT_2.format(now=int(time.time()))}")


def format_of(database: sqlite3.Connection) -> int:
    return int(database.execute("PRAGMA user_version").fetchone()[0])


def _widened(packed: bytes) -> bytes:
    return b"".join(RECEIPT.pack(*receipt, 0) for receipt in _RECEIPT_1.iter_unpack(packed))
