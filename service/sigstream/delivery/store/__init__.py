"""The state folder: an SQLite database with the journal and each stream's checkpoint."""

from sigstream.delivery.store.folder import DATABASE, Store
from sigstream.delivery.store.rows import Changes, Checkpoint, Entry, StreamKey, Undelivered
from sigstream.delivery.store.tables import Tables

__all__ = [
    "DATABASE",
    "Changes",
    "Checkpoint",
    "Entry",
    "Store",
    "StreamKey",
    "Tables",
    "Undelivered",
]
