"""What the live page shows, noted as streams take their turns.

A turn costs one update of a dict. Only the few streams that are followed keep a trace: the first
to appear, and then those that a page asks for. Everything held is bounded.
"""

import heapq
import threading
import time
from collections import OrderedDict, deque
from dataclasses import dataclass, field
from typing import Any

from sigstream.delivery.stream_queue import Lane
from sigstream.monitoring.live.trace import Trace, finite
from sigstream.streams.route import Route
from sigstream_pipelines import Event

FOLLOWED = 8  # Streams with a trace, in each pipeline.
LISTED = 40  # Streams named in one answer, in each pipeline.
RECENT = 25
_LONGEST_TEXT = 300


@dataclass(slots=True)
class _Heard:
    at: float
    decision: str | None = None


@dataclass(slots=True)
class _Pipeline:
    route: Route
    # Both hold the least recent first.
    streams: OrderedDict[str, _Heard] = field(default_factory=OrderedDict)
    traces: OrderedDict[str, Trace] = field(default_factory=OrderedDict)
    outputs: int = 0
    errors: int = 0


class Board:
    """`observe` runs on the event loop, and the rest in the threads that answer the page."""

    def __init__(self, routes: dict[str, Route]) -> None:
        self._pipelines = {name: _Pipeline(route) for name, route in routes.items()}
        self._decisions: deque[dict[str, Any]] = deque(maxlen=RECENT)
        self._errors: deque[dict[str, Any]] = deque(maxlen=RECENT)
        self._lock = threading.Lock()

    def observe(self, lane: Lane, events: list[Event]) -> None:
        pipeline, now = self._pipelines[lane.route.name], time.time()
        with self._lock:
            heard = pipeline.streams.get(lane.name) or self._welcome(pipeline, lane.name)
            heard.at = now
            pipeline.streams.move_to_end(lane.name)
            pipeline.outputs += len(events)
            trace = pipeline.traces.get(lane.name)
            for event in events:
                if event.kind == "decision":
                    self._note_decision(lane, heard, event.fields)
                    if trace:
                        trace.decided(event.fields.get("llr"))
                elif event.kind == "error":
                    pipeline.errors += 1
                    self._errors.append(_row(lane, now, event.fields, "code", "reason", "payload"))
        if trace:
            trace.changed(lane)

    def overview(self, find: str) -> dict[str, Any]:
        """The pipelines, their first streams with `find` in the name, and the latest news."""
        with self._lock:
            decisions, errors = [*reversed(self._decisions)], [*reversed(self._errors)]
        pipelines = [self._describe(each, find.casefold()) for each in self._pipelines.values()]
        return {"pipelines": pipelines, "decisions": decisions, "errors": errors}

    def follow(self, pipeline: str, stream: str) -> Trace | None:
        """A known stream's trace. A new one takes the place of that least lately asked for."""
        with self._lock:
            chosen = self._pipelines.get(pipeline)
            if chosen is None or stream not in chosen.streams:
                return None
            trace = chosen.traces.setdefault(stream, Trace())
            chosen.traces.move_to_end(stream)
            if len(chosen.traces) > FOLLOWED:
                chosen.traces.popitem(last=False)
            return trace

    def _welcome(self, pipeline: _Pipeline, stream: str) -> _Heard:
        if len(pipeline.streams) >= pipeline.route.limits.streams:
            pipeline.traces.pop(pipeline.streams.popitem(last=False)[0], None)
        if len(pipeline.traces) < FOLLOWED:
            pipeline.traces[stream] = Trace()
        return pipeline.streams.setdefault(stream, _Heard(0.0))

    def _note_decision(self, lane: Lane, heard: _Heard, fields: dict[str, Any]) -> None:
        """Only changes are listed: a test that starts again often repeats itself."""
        if heard.decision != (decision := _text(fields.get("decision"))):
            heard.decision = decision
            row = _row(lane, heard.at, fields, "decision", "samples")
            self._decisions.append(row | {"llr": finite(fields.get("llr"))})

    def _describe(self, pipeline: _Pipeline, find: str) -> dict[str, Any]:
        with self._lock:
            # In the dict's own order, which is many times quicker to walk than the recency's.
            streams = dict(dict.items(pipeline.streams))
        found = [name for name in streams if find in name.casefold()] if find else streams
        return {
            "name": pipeline.route.name,
            "input": pipeline.route.settings.input,
            "stages": [step.type for step in pipeline.route.pipeline.steps],
            "outputs": pipeline.outputs,
            "errors": pipeline.errors,
            "known": len(streams),
            "found": len(found),
            "streams": [
                {"name": name, "at": streams[name].at, "decision": streams[name].decision}
                for name in heapq.nsmallest(LISTED, found)
            ],
        }


def _row(lane: Lane, at: float, fields: dict[str, Any], *keys: str) -> dict[str, Any]:
    texts = {key: _text(fields.get(key, "")) for key in keys}
    return {"at": at, "pipeline": lane.route.name, "stream": lane.name, **texts}


def _text(value: object) -> str:
    return str(value)[:_LONGEST_TEXT]
