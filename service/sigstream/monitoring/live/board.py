"""What the live page shows, noted as streams take their turns.

A turn costs one update of a dict. Only the few streams that are followed keep a history: the first
to appear, and then those that a page asks for. Everything held is bounded.
"""

import heapq
import threading
import time
from collections import OrderedDict, deque
from dataclasses import dataclass, field
from typing import Any

from sigstream.monitoring.live.history import History, Watched, finite, glance
from sigstream.streams.route import Route
from sigstream_pipelines import Event

FOLLOWED = 8  # Streams with a history, in each pipeline.
LISTED = 40  # Streams named in one answer, in each pipeline.
RECENT = 25
# How often a stream is asked whether it doubts its results. A warning asks at once, so the longer
# time only finds doubts from before a restart, and the shorter one sees them end.
SOUND_CHECK_S, DOUBTFUL_CHECK_S = 30.0, 1.0
_LONGEST_TEXT = 300


@dataclass(slots=True)
class _Heard:
    at: float
    check_at: float
    decision: str | None = None
    doubtful: bool = False


@dataclass(slots=True)
class _Pipeline:
    route: Route
    # Both hold the least recent first.
    streams: OrderedDict[str, _Heard] = field(default_factory=OrderedDict)
    histories: OrderedDict[str, History] = field(default_factory=OrderedDict)
    outputs: int = 0
    errors: int = 0
    warnings: int = 0


class Board:
    """`observe` runs on the event loop, and the rest in the threads that answer the page."""

    def __init__(self, routes: dict[str, Route]) -> None:
        self._pipelines = {name: _Pipeline(route) for name, route in routes.items()}
        self._decisions: deque[dict[str, Any]] = deque(maxlen=RECENT)
        self._errors: deque[dict[str, Any]] = deque(maxlen=RECENT)
        self._lock = threading.Lock()

    def observe(self, queue: Watched, events: list[Event]) -> None:
        pipeline, now = self._pipelines[queue.route.name], time.time()
        with self._lock:
            heard = pipeline.streams.get(queue.name) or self._welcome(pipeline, queue.name)
            heard.at = now
            pipeline.streams.move_to_end(queue.name)
            pipeline.outputs += len(events)
            history = pipeline.histories.get(queue.name)
            for event in events:
                if event.kind == "decision":
                    self._note_decision(queue, heard, event.fields)
                    if history:
                        history.decided(event.fields.get("llr"))
                elif event.kind == "error":
                    if event.fields.get("code") == "warning":
                        pipeline.warnings += 1
                        heard.check_at = now
                    else:
                        pipeline.errors += 1
                    self._errors.append(_row(queue, now, event.fields, "code", "reason", "payload"))
        if history:
            history.changed(queue)
        if now >= heard.check_at and not queue.busy:
            heard.doubtful = any(stage.get("doubtful") for stage in glance(queue))
            heard.check_at = now + (DOUBTFUL_CHECK_S if heard.doubtful else SOUND_CHECK_S)

    def overview(self, find: str) -> dict[str, Any]:
        """The pipelines, their first streams with `find` in the name, and the latest news."""
        with self._lock:
            decisions, errors = [*reversed(self._decisions)], [*reversed(self._errors)]
        pipelines = [self._describe(each, find.casefold()) for each in self._pipelines.values()]
        return {"pipelines": pipelines, "decisions": decisions, "errors": errors}

    def follow(self, pipeline: str, stream: str) -> History | None:
        """A known stream's history. A new one takes the place of that least lately asked for."""
        with self._lock:
            chosen = self._pipelines.get(pipeline)
            if chosen is None or stream not in chosen.streams:
                return None
            history = chosen.histories.setdefault(stream, History())
            chosen.histories.move_to_end(stream)
            if len(chosen.histories) > FOLLOWED:
                chosen.histories.popitem(last=False)
            return history

    def _welcome(self, pipeline: _Pipeline, stream: str) -> _Heard:
        if len(pipeline.streams) >= pipeline.route.limits.streams:
            pipeline.histories.pop(pipeline.streams.popitem(last=False)[0], None)
        if len(pipeline.histories) < FOLLOWED:
            pipeline.histories[stream] = History()
        return pipeline.streams.setdefault(stream, _Heard(0.0, time.time() + SOUND_CHECK_S))

    def _note_decision(self, queue: Watched, heard: _Heard, fields: dict[str, Any]) -> None:
        """Only changes are listed: a test that starts again often repeats itself."""
        if heard.decision != (decision := _text(fields.get("decision"))):
            heard.decision = decision
            row = _row(queue, heard.at, fields, "decision", "samples")
            self._decisions.append(row | {"llr": finite(fields.get("llr"))})

    def _describe(self, pipeline: _Pipeline, find: str) -> dict[str, Any]:
        with self._lock:
            # In the dict's own order, which is many times quicker to walk than the recency's.
            streams = dict(dict.items(pipeline.streams))
        found = [name for name in streams if find in name.casefold()] if find else streams
        listed = heapq.nsmallest(LISTED, found, key=lambda n: (not streams[n].doubtful, n))
        return {
            "name": pipeline.route.name,
            "input": pipeline.route.describe_input(),
            "stages": [step.type for step in pipeline.route.pipeline.steps],
            "outputs": pipeline.outputs,
            "errors": pipeline.errors,
            "warnings": pipeline.warnings,
            "known": len(streams),
            "found": len(found),
            "streams": [
                {"name": name, "at": s.at, "decision": s.decision, "doubtful": s.doubtful}
                for name, s in ((name, streams[name]) for name in listed)
            ],
        }


def _row(queue: Watched, at: float, fields: dict[str, Any], *keys: str) -> dict[str, Any]:
    texts = {key: _text(fields.get(key, "")) for key in keys}
    return {"at": at, "pipeline": queue.route.name, "stream": queue.name, **texts}


def _text(value: object) -> str:
    return str(value)[:_LONGEST_TEXT]
