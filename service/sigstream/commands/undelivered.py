"""`sigstream undelivered`."""

from typing import Annotated

import typer

from sigstream.commands.options import ConfigFile
from sigstream.errors import UserError

_PAYLOAD_SHOWN = 120  # Bytes.


def undelivered(
    config: ConfigFile,
    retry: Annotated[
        bool, typer.Option("--retry", help="Queue them for the next start. Stop the service first.")
    ] = False,
) -> None:
    """List the outputs that were set aside because the broker would not take them.

    Each is one line of JSON, with the start of its payload.
    """
    import json
    import sqlite3
    from contextlib import closing
    from datetime import UTC, datetime

    from sigstream.commands.terminal import counted, say
    from sigstream.config.file import load_config
    from sigstream.delivery.store import DATABASE, Changes, Store
    from sigstream.delivery.store.folder import FolderInUse, peek_undelivered

    folder = load_config(config).state.dir
    if not (folder / DATABASE).exists():
        say(f"{folder} holds no store, so no output has been set aside there.")
        return
    outputs = peek_undelivered(folder)
    if retry:
        try:
            with closing(Store(folder)) as store:
                outputs = [output._replace(retry=True) for output in store.undelivered()]
                store.commit(Changes(undelivered=outputs))
        except FolderInUse:
            raise UserError(f"the service is running on {folder}; stop it before --retry") from None
        except sqlite3.Error as error:
            raise UserError(f"can't write the store in {folder}: {error}") from None
    for output in outputs:
        line = {
            "at": datetime.fromtimestamp(output.at, UTC).isoformat(timespec="seconds"),
            "topic": output.topic,
            "reason": output.reason,
            "bytes": len(output.payload),
            "queued": bool(output.retry),
            "payload": output.payload[:_PAYLOAD_SHOWN].decode(errors="backslashreplace"),
        }
        print(json.dumps(line))
    fate = "queued for the next start" if retry else "set aside"
    say(f"{counted(len(outputs), 'output')} {fate}.")
