"""`sigstream reshard`."""

from pathlib import Path
from typing import Annotated

import typer

from sigstream.commands.options import ConfigFile
from sigstream.errors import UserError


def reshard(
    config: ConfigFile,
    folders: Annotated[
        list[Path],
        typer.Argument(
            metavar="FOLDER...", help="The state folders of replicas 0, 1, ..., old and new."
        ),
    ],
    to: Annotated[int, typer.Option(metavar="N", help="How many replicas there will be.")],
    timeout: Annotated[
        float, typer.Option(metavar="SECONDS", help="How long to read what the broker has queued.")
    ] = 300.0,
) -> None:
    """Move the stored streams when the number of replicas changes.

    Stop every replica first; devices may go on publishing. If it is interrupted, run it again.
    """
    from sigstream.commands.terminal import printable
    from sigstream.config.file import load_config
    from sigstream.monitoring.logs import configure_logging
    from sigstream.shards.reshard import reshard as move_streams
    from sigstream.shards.shard import MOST_SHARDS

    if not 1 <= to <= MOST_SHARDS:
        raise UserError(f"--to should be from 1 to {MOST_SHARDS}")
    if not timeout > 0:
        raise UserError("--timeout should be above 0")
    configure_logging("warning")
    move_streams(load_config(config), folders, to, timeout, lambda line: print(printable(line)))
