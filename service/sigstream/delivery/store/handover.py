"""Moves streams from one store to others: their checkpoints, and their messages in order."""

import sqlite3
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path

_LEAVING = "(pipeline, stream) IN (SELECT pipeline, stream FROM temp.leaving WHERE owner = :owner)"
_HELD = "SELECT pipeline, stream FROM streams UNION SELECT pipeline, stream FROM journal"
_ENTRY = "pipeline, stream, topic, payload, origin, refusal, checksum, arrival, first_seq"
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


def hand_over(databases: Sequence[Path], source: int, owner: Callable[[str, str], int]) -> int:
    """Give each stream of one database to that of its `owner`. Returns how many names left.

    `owner` takes a pipeline and a stream. The caller holds the stores, and writes to none
    meanwhile. It is safe to repeat.
    """
    with closing(sqlite3.connect(databases[source], isolation_level=None)) as database:
        database.execute("PRAGMA synchronous = FULL")
        database.execute("PRAGMA temp_store = MEMORY")
        held = database.execute(_HELD).fetchall()
        leaving = [(*key, new) for key in held if (new := owner(*key)) != source]
        database.execute("CREATE TEMP TABLE leaving (pipeline TEXT, stream TEXT, owner INTEGER)")
        database.executemany("INSERT INTO temp.leaving VALUES (?,?,?)", leaving)
        for target in sorted({new for *_, new in leaving}):
            database.execute("ATTACH ? AS target", [str(databases[target])])
            database.execute("PRAGMA target.synchronous = FULL")
            for statements in (_COPY, _REMOVE):
                database.execute("BEGIN")
                with database:
                    for statement in statements:
                        database.execute(statement, {"owner": target})
            database.execute("DETACH target")
    return len({stream for _, stream, _ in leaving})
