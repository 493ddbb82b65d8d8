"""`sigstream serve`."""

import asyncio
import os
import signal
import sys
import threading
from enum import StrEnum
from typing import Annotated

import typer

from sigstream.commands.options import ConfigFile

_SWITCH_INTERVAL_S = 0.001


class LogLevel(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


def serve(
    config: ConfigFile,
    shard: Annotated[
        str,
        typer.Option(
            metavar="I/N",
            help="Be replica I of N, counting from 0. I may be a name that ends in -I, as a pod's.",
        ),
    ] = "0/1",
    log_level: Annotated[LogLevel, typer.Option(help="The least that is logged.")] = LogLevel.INFO,
) -> None:
    """Run the service. A config that names no broker gets the embedded one."""
    from sigstream.config.file import load_config
    from sigstream.monitoring.logs import configure_logging
    from sigstream.server import Service
    from sigstream.shards.shard import Shard

    configure_logging(log_level)
    service = Service(load_config(config), Shard.parse(shard))
    # A thread busy in Python would otherwise keep the event loop waiting 5 ms at each system call.
    sys.setswitchinterval(_SWITCH_INTERVAL_S)

    async def until_signalled() -> None:
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        await service.run(stop)

    asyncio.run(until_signalled())
    # Python waits for its threads at exit, but the message behind a long job is in the journal.
    last_resort = threading.Timer(1.0, os._exit, [0])
    last_resort.daemon = True
    last_resort.start()
