"""A stream without a broker."""

import json

from sigstream.config.file import check_config
from sigstream.messages.encode import document
from sigstream.streams.route import build_routes
from sigstream.streams.stream import Stream
from support.stages import RecordingMeter

LEVEL = {"type": "kalman", "F": 1, "H": 1, "Q": 1, "R": 4}


class Bench:
    """One stream of a pipeline with the given keys; by default a one-state Kalman filter."""

    def __init__(self, *stages, limits=None, **keys):
        pipeline = {"input": "in", "stages": list(stages) or [LEVEL], **keys}
        self.meter = RecordingMeter()
        config = check_config({"pipelines": {"p": pipeline}, "limits": limits or {}})
        self.route = build_routes(config, lambda _: self.meter)["p"]
        self.stream = Stream(self.route)

    def events(self, *payloads):
        """Objects go as JSON."""
        raw = [p if isinstance(p, bytes) else json.dumps(p).encode() for p in payloads]
        return [event for payload in raw for event in self.stream.feed("in", payload)]

    def feed(self, *payloads):
        return [{"kind": event.kind, **document(event)} for event in self.events(*payloads)]

    def column(self, field, *payloads):
        """One field of the estimates for these payloads, end to end."""
        return [row for output in self.feed(*payloads) for row in output[field]]

    def restart(self):
        self.stream = Stream(self.route, self.stream.save())

    def count(self, metric):
        return sum(self.meter.values[metric])
