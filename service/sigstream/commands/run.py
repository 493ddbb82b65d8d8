"""`sigstream run`: one pipeline over a file."""

import gc
import json
import re
import sys
from functools import lru_cache
from pathlib import Path
from typing import Annotated

import typer

from sigstream.commands.options import ConfigFile, FarFile, PipelineName, Recording, Topic
from sigstream.commands.terminal import WarningMeter, say
from sigstream.config.file import load_config
from sigstream.messages.encode import encode
from sigstream.monitoring.compiling import announcing_compilation
from sigstream.offline.replay import Replay, choose_pipeline
from sigstream.offline.tap import TAP, tap_beside
from sigstream.streams.route import Route
from sigstream_pipelines import Event

_BEYOND_ASCII = re.compile(r"[^\x00-\x7f]+")


def run(
    config: ConfigFile,
    file: Recording,
    pipeline: PipelineName = None,
    far: FarFile = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also draw them, as .png, .svg or .pdf.")
    ] = None,
    topic: Topic = None,
) -> None:
    """Run one pipeline over a file, with no broker.

    Prints the messages that the topics would carry, as JSON Lines with an added `kind` and
    `stream`.
    """
    settings = load_config(config)
    route = Route(choose_pipeline(settings, pipeline), settings, WarningMeter(), None)
    drawing = _Drawing(route, plot) if plot else None
    replay = Replay(route, file, far, topic)
    replay.observe = drawing.add if drawing else None
    gc.freeze()  # All is imported. From here on, garbage must not pile up.
    gc.set_threshold(100_000)
    with announcing_compilation(say):
        for batch in replay.batches():
            sys.stdout.write(_lines(batch))
            sys.stdout.flush()
    replay.report()
    if drawing:
        drawing.save(file)


def _lines(batch: list[tuple[str, Event]]) -> str:
    """In ASCII, which suits every locale and can't steer a terminal."""
    lines = [
        _opening(event.kind, stream) + encode(event, "json")[1:]
        for stream, event in batch
        if event.kind != TAP
    ]
    text = b"\n".join([*lines, b""]).decode()
    return text if text.isascii() else _BEYOND_ASCII.sub(lambda run: json.dumps(run[0])[1:-1], text)


@lru_cache(maxsize=1_024)
def _opening(kind: str, stream: str) -> bytes:
    """What takes the place of a message's first brace."""
    return f'{{"kind":{json.dumps(kind)},"stream":{json.dumps(stream)},'.encode()


class _Drawing:
    """The figure of a file's first stream."""

    def __init__(self, route: Route, destination: Path) -> None:
        from sigstream.offline.plots import curves, figure  # Matplotlib is slow to load.

        figure.check_destination(destination)
        route.pipeline.steps.append(tap_beside(route.pipeline.steps[0]))
        self._route, self._destination = route, destination
        self._curves = curves.Curves(route.audio)
        self._streams: dict[str, None] = {}

    def add(self, stream: str, event: Event) -> None:
        if event.kind != "error":
            self._streams[stream] = None
            if stream == next(iter(self._streams)):
                self._curves.add(event)

    def save(self, file: Path) -> None:
        from sigstream.offline.plots import figure

        title = f"{self._route.name}: {file.name}"
        if len(self._streams) > 1:
            title += f", {(first := next(iter(self._streams)))}"
            say(f"warning: only the stream {first} is drawn; choose another with `where`")
        counting = "time (s)" if self._curves.has_rate or self._route.reader.timed else "sample"
        figure.save_figure(
            self._curves, title, self._route.settings.time or counting, self._destination
        )
