"""Moves streams from one store to others: their checkpoints, and their messages in order."""

import sqlite3
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path

_LEAVING = "stream IN (SELECT stream FROM temp.leaving WHERE owner = :owner)"
_ENTRY = "pipeline, stream, topic, payload, origin, refusal, checksum"
# A transaction is atomic in one database only. So the copy comes first, and replaces any copy that
# an interrupted run has left.
_COPY = (
    f"DELETE FROM target.journal WHERE {_LEAVING}",
    f"INSERT INTO target.journal ({_ENTRY}) SELECT {_ENTRY} FROM main.journal"
    f" WHERE {_LEAVING} ORDER BY id",
    f"REPLACE INTO target.streams SELECT * FROM main.streams WHERE {_LEAVING}",
)
_REMOVE = (
    f"DELETE FROM main.journal WHERE {_LEAVING}",
    f"DELETE FROM main.streams WHERE {_LEAVING}",
)


def hand_over(databases: Sequence[Path], source: int, owner: Callable[[str], int]) -> int:
    """Give each stream of one database to that of its `owner`. Returns how many left.

    The caller holds the stores, and writes to none meanwhile. It is safe to repeat.
    """
    with closing(sqlite3.connect(databases[source], isolation_level=None)) as database:
        database.execute("PRAGMA synchronous = FULL")
        database.execute("PRAGMA temp_store = MEMORY")
        held = database.execute("SELECT stream FROM streams UNION SELECT stream FROM journal")
        leaving = [(name, new) for (name,) in held.fetchall() if (new := owner(name)) != source]
        database.execute("CREATE TEMP TABLE leaving (stream TEXT, owner INTEGER)")
        database.executemany("INSERT INTO temp.leaving VALUES (?,?)", leaving)
        for target in sorted({new for _, new in leaving}):
            database.execute("ATTACH ? AS target", [str(databases[target])])
            database.execute("PRAGMA target.synchronous = FULL")
            for statements in (_COPY, _REMOVE):
                database.execute("BEGIN")
                with database:
                    for statement in statements:
                        database.execute(statement, {"owner": target})
            database.execute("DETACH target")
    return len(leaving)
