"""`sigstream run`: one pipeline over a file."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from sigstream.commands.options import ConfigFile, FarFile, PipelineName, Recording
from sigstream.commands.terminal import WarningMeter, say
from sigstream.config.file import load_config
from sigstream.files.recording import STANDARD_INPUT
from sigstream.messages.encode import document, to_json
from sigstream.monitoring.compiling import announcing_compilation
from sigstream.offline.plots.traces import Traces
from sigstream.offline.replay import Replay, choose_pipeline
from sigstream.offline.tap import TAP, tap_beside
from sigstream.streams.route import Route


def run(
    config: ConfigFile,
    file: Recording,
    pipeline: PipelineName = None,
    far: FarFile = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also draw them, as .png, .svg or .pdf.")
    ] = None,
) -> None:
    """Run one pipeline over a file, with no broker.

    Prints the messages that the topics would carry, as JSON Lines with an added `kind`.
    """
    settings = load_config(config)
    route = Route(choose_pipeline(settings, pipeline), settings, WarningMeter(), None)
    traces = Traces(route.audio)
    if plot:
        from sigstream.offline.plots import figure  # Matplotlib is slow to load.

        figure.check_destination(plot)
        route.pipeline.steps.append(tap_beside(route.pipeline.steps[0]))
    replay = Replay(route, file, far)
    with announcing_compilation(say):
        for event in replay:
            if plot:
                traces.add(event)
            if event.kind != TAP:
                sys.stdout.write(to_json({"kind": event.kind, **document(event)}) + "\n")
            if file == STANDARD_INPUT:
                sys.stdout.flush()
    sys.stdout.flush()
    replay.report()
    if plot:
        unit = route.settings.time or ("time (s)" if traces.has_rate else "sample")
        figure.save_figure(traces, f"{route.name}: {file.name}", unit, plot)
