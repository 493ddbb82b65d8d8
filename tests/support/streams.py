"""Streams without a broker."""

import json

import msgpack

from sigstream.config.file import check_config
from sigstream.messages.encode import encode
from sigstream.streams.entry import Arrived, Origin
from sigstream.streams.route import build_routes
from sigstream.streams.stream import Stream
from support.stages import RecordingMeter

LEVEL = {"type": "kalman", "F": 1, "H": 1, "Q": 1, "R": 4}


def as_payload(message):
    """Bytes stay as they are, and anything else goes as JSON."""
    return message if isinstance(message, bytes) else json.dumps(message).encode()


class _OnePipeline:
    def __init__(self, *stages, limits=None, **keys):
        pipeline = {"input": "in", "stages": list(stages) or [LEVEL], **keys}
        self.meter = RecordingMeter()
        config = check_config({"pipelines": {"p": pipeline}, "limits": limits or {}})
        self.route = build_routes(config, lambda _: self.meter)["p"]

    def count(self, metric):
        return sum(self.meter.values[metric])


class Bench(_OnePipeline):
    """One stream of a pipeline with the given keys; by default a one-state Kalman filter."""

    def __init__(self, *stages, **keys):
        super().__init__(*stages, **keys)
        self.stream = Stream(self.route)

    def events(self, *payloads):
        entries = [Arrived("in", as_payload(each)) for each in payloads]
        return [sent.event for entry in entries for sent in self.stream.process([entry])]

    def feed(self, *payloads):
        events = self.events(*payloads)
        return [{"kind": event.kind, **json.loads(encode(event, "json"))} for event in events]

    def column(self, field, *payloads):
        """One field of the estimates for these payloads, end to end."""
        return [row for output in self.feed(*payloads) for row in output[field]]

    def restart(self):
        self.stream = Stream(self.route, self.stream.save())


class Fleet(_OnePipeline):
    """All of a pipeline's streams, with a clock and timers as the service keeps them.

    Each stream is restored from its saved state for every entry, so each test also tests that.
    """

    def __init__(self, *stages, **keys):
        super().__init__(*stages, **keys)
        self.now = 1_700_000_000.0
        self.sent, self.saved, self.journal, self.timers = [], {}, [], {}

    def publish(self, topic, *messages, origin=Origin.LIVE):
        for message in messages:
            for name, payload in self.route.targets(topic, as_payload(message)):
                self._enter(name, Arrived(topic, payload, origin, None, self.now))
        return self

    def wait(self, seconds):
        end = self.now + seconds
        while self.timers and min(self.timers.values()) <= end:
            name, token = key = min(self.timers, key=self.timers.get)
            self.now = self.timers.pop(key)
            self._enter(name, Arrived("", token, Origin.TIME_OUT, None, self.now))
        self.now = end
        return self

    def payloads(self, topic):
        return [message.payload for message in self.sent if message.topic == topic]

    def outputs(self, kind="estimate", stream="main"):
        found = self.payloads(f"sigstream/p/{kind}/{stream}")
        return [json.loads(each) if each[:1] == b"{" else msgpack.unpackb(each) for each in found]

    def column(self, field, stream="main", kind="estimate"):
        return [row for output in self.outputs(kind, stream) for row in output[field]]

    def _enter(self, name, entry):
        stream = Stream(self.route, self.saved.get(name), name)
        self.journal.append((name, entry))
        self.sent += stream.process([entry])
        self.saved[name] = stream.save()
        waits = {(name, token): self.now + seconds for token, seconds in stream.waits.items()}
        kept = {key: due for key, due in self.timers.items() if key[0] != name or key in waits}
        self.timers = waits | kept
