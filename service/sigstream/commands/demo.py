"""`sigstream demo`: the whole service at work on a simulated intercom."""

import asyncio
import math
import sys
import time
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Annotated

import typer

from sigstream.commands.options import FarFile
from sigstream.errors import UserError
from sigstream.files.record import Record

DEFAULT_SECONDS = 16.0


def demo(
    seconds: Annotated[
        float | None,
        typer.Option(
            metavar="N", help=f"How long to play: {DEFAULT_SECONDS:g}, or all of your recording."
        ),
    ] = None,
    far: FarFile = None,
    mic: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Your own microphone recording, to go with --far."),
    ] = None,
) -> None:
    """See it work, with nothing to set up.

    Starts a broker and the service, and plays a simulated intercom call through echo -> level ->
    kalman -> detect, which decides whether someone speaks while the loudspeaker plays.
    """
    started = time.monotonic()
    if seconds is not None and not seconds > 0:
        raise UserError("--seconds should be above 0")
    if (far is None) != (mic is None):
        raise UserError("give both --far, what the loudspeaker played, and --mic, what was heard")

    from sigstream.commands.terminal import say
    from sigstream.demo.call import hold_call
    from sigstream.demo.scene import simulate
    from sigstream.demo.scorecard import Scorecard
    from sigstream.files.sound import ECHO_FIELDS, read_sound
    from sigstream.monitoring.compiling import announcing_compilation
    from sigstream.monitoring.logs import configure_logging

    if mic:
        records = _first(seconds or math.inf, read_sound(mic, ECHO_FIELDS, far))
        scorecard = Scorecard(None)
    else:
        scene = simulate()
        records = _first(seconds or DEFAULT_SECONDS, scene.records())
        scorecard = Scorecard(scene.speaking)
    if (opening := next(records, None)) is None:
        raise UserError(f"{mic} has no samples")
    # The log would warn that no one noise level fits both silence and speech, which does no harm.
    configure_logging("error")
    sys.setswitchinterval(0.001)  # As in `serve`: busy threads must not delay the event loop.
    with announcing_compilation(say):
        asyncio.run(hold_call(chain([opening], records), scorecard, started))
    if not scorecard.seconds_sent:
        raise KeyboardInterrupt
    print()
    for heading, line in scorecard.summary().items():
        print(f"{heading:<11}{line}")


def _first(seconds: float, records: Iterable[Record]) -> Iterator[Record]:
    for record in records:
        yield record
        seconds -= record.seconds
        if seconds < record.seconds / 2:
            return
