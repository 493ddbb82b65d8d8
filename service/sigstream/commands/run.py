"""`sigstream run`: one pipeline over a file."""

import json
import sys

from sigstream.commands.options import ConfigFile, FarFile, PipelineName, Recording
from sigstream.compiling import announcing_compilation
from sigstream.config_file import load_config
from sigstream.errors import UserError
from sigstream.files.recording import STANDARD_INPUT
from sigstream.messages.encode import document
from sigstream.offline import Replay, choose_pipeline
from sigstream.streams.route import Route
from sigstream.terminal import WarningMeter, counted, say

_to_json = json.JSONEncoder(separators=(",", ":"), allow_nan=False, check_circular=False).encode


def run(
    config: ConfigFile,
    file: Recording,
    pipeline: PipelineName = None,
    far: FarFile = None,
) -> None:
    """Run one pipeline over a file, with no broker.

    Prints the messages that the topics would carry, as JSON Lines with an added `kind`.
    """
    settings = load_config(config)
    route = Route(choose_pipeline(settings, pipeline), settings, WarningMeter(), None)
    replay = Replay(route, file, far)
    with announcing_compilation(say):
        for event in replay:
            sys.stdout.write(_to_json({"kind": event.kind, **document(event)}) + "\n")
            if file == STANDARD_INPUT:
                sys.stdout.flush()
    sys.stdout.flush()
    if not replay.taken:
        raise UserError(f"{file} has no usable samples: {replay.first_reason or 'only a header'}")
    if replay.refused:
        total = counted(replay.taken + replay.refused, "message")
        say(f"warning: {replay.refused:,} of {total} refused, first {replay.first_reason}")
