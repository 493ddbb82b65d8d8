"""Kills `reshard` before each of its transactions in turn, and each time runs it again.

Arguments: a config, and the three state folders of what are now two replicas. It ends with three,
and prints how many runs it killed on the way up and on the way down.
"""

import os
import signal
import sqlite3
import sys
from itertools import count
from pathlib import Path

from sigstream.config.file import load_config
from sigstream.monitoring.logs import configure_logging
from sigstream.shards.reshard import reshard
from sigstream.streams.route import build_routes

config, folders = load_config(Path(sys.argv[1])), [Path(name) for name in sys.argv[2:]]
build_routes(config)  # What this imports, the children needn't.
configure_logging("warning")


def killed(total, fatal=None):
    """Run it in a child that dies at that commit, if it gets so far."""
    if child := os.fork():
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert status in (0, -signal.SIGKILL)
        return status != 0
    commits, plain_connect = count(), sqlite3.connect

    def trace(statement):
        if statement == "COMMIT" and next(commits) == fatal:
            os.kill(os.getpid(), signal.SIGKILL)

    def connect(*arguments, **options):
        database = plain_connect(*arguments, **options)
        database.set_trace_callback(trace)
        return database

    sqlite3.connect = connect
    reshard(config, folders, total, 60, lambda _: None)
    os._exit(0)


kills = {3: 0, 2: 0}
for fatal in count():
    before = sum(kills.values())
    for total in kills:
        if killed(total, fatal):
            kills[total] += 1
            killed(total)
    if sum(kills.values()) == before:
        break
killed(3)
print(*kills.values())
