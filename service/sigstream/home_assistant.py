"""Announces streams to Home Assistant through its MQTT discovery. No I/O here.

Each stream is a device. Each state of its estimates is a sensor, and its decisions are one more
entity. All are available while the service's status topic says `online`.
"""

import hashlib
import json
import re
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any, NamedTuple

from sigstream.mqtt.topics import output_topic
from sigstream.streams.route import Route
from sigstream_pipelines import Event

Announcement = tuple[str, bytes]  # A topic and its payload, to be published retained.


class _Entity(NamedTuple):
    component: str
    kind: str  # Of the outputs that it reads.
    name: str
    keys: dict[str, Any]


class Discovery:
    """Remembers the streams that it has announced, up to the limit on streams."""

    def __init__(self, prefix: str, status_topic: str) -> None:
        self.birth_topic = f"{prefix}/status"
        self._prefix = prefix
        self._status_topic = status_topic
        self._version = version("sigstream")
        self._announced: dict[tuple[Route, str], None] = {}

    def notice(self, route: Route, stream: str, events: list[Event]) -> list[Announcement]:
        """What to publish ahead of these events. A stream with only errors is no device."""
        if (route, stream) in self._announced:
            return []
        if events and all(event.kind == "error" for event in events):
            return []
        if len(self._announced) >= route.limits.streams:
            del self._announced[next(iter(self._announced))]
        self._announced[route, stream] = None
        return list(self._announce(route, stream))

    def on_birth(self, payload: bytes) -> list[Announcement]:
        """What to publish after a message on `birth_topic`: everything, if it has started again."""
        if payload.strip() != b"online":
            return []
        return [each for known in self._announced for each in self._announce(*known)]

    def _announce(self, route: Route, stream: str) -> Iterator[Announcement]:
        device = _identifier(route.name, stream)
        for entity in _entities(route):
            identifier = _identifier(route.name, stream, entity.kind, entity.name)
            config = {
                "name": entity.name,
                "unique_id": f"sigstream_{identifier}",
                "state_topic": output_topic(route.name, entity.kind, stream),
                "availability_topic": self._status_topic,
                **entity.keys,
                "device": {
                    "identifiers": [f"sigstream_{device}"],
                    "name": f"{route.name} {stream}",
                    "manufacturer": "sigstream",
                },
                "origin": {"name": "sigstream", "sw_version": self._version},
            }
            topic = f"{self._prefix}/{entity.component}/sigstream/{identifier}/config"
            yield topic, json.dumps(config).encode()


def _entities(route: Route) -> Iterator[_Entity]:
    steps = route.pipeline.steps
    estimates = [s.config.signals(s.context)["kalman"] for s in steps if s.type == "kalman"]
    flat = route.settings.shape == "flat"
    # A later stage's state takes the place of an earlier one of the same name.
    states = {name: names for names in estimates for name in names}
    for name, names in states.items():
        if flat:
            value, ours = f"value_json[{_literal(name)}]", f"{_literal(name)} in value_json"
        else:
            value = f"value_json.x[-1][{names.index(name)}]"
            ours = f"value_json.names == [{', '.join(map(_literal, names))}]"
        # Stages share a topic, so with several, each sensor keeps its state at the others' outputs.
        template = f"{value} if {ours} else this.state" if len(estimates) > 1 else value
        keys = {"value_template": f"{{{{ {template} }}}}", "state_class": "measurement"}
        yield _Entity("sensor", "estimate", name, keys)
    methods = {getattr(step.config, "method", None) for step in steps if step.type == "detect"}
    if methods:
        yield _decisions(methods)


def _decisions(methods: set[str | None]) -> _Entity:
    if methods == {"anomaly"}:
        keys = {
            "event_types": ["anomaly"],
            "value_template": "{{ {'event_type': value_json.decision,"
            " 'field': value_json.get('field')} | tojson }}",
        }
        return _Entity("event", "decision", "anomaly", keys)
    decision = {"value_template": "{{ value_json.decision }}"}
    if methods == {"baseline"}:
        problem = {"device_class": "problem", "payload_on": "abnormal", "payload_off": "normal"}
        return _Entity("binary_sensor", "decision", "condition", decision | problem)
    return _Entity("sensor", "decision", "decision", decision)


def _literal(text: str) -> str:
    """Text as a Jinja string that nothing in it can end."""
    return "'" + re.sub(r"[^\w .-]", lambda found: f"\\U{ord(found[0]):08x}", text) + "'"


def _identifier(*names: str) -> str:
    """Of the few characters that discovery allows, with a digest to keep unlike names apart."""
    digest = hashlib.sha256(json.dumps(names).encode()).hexdigest()[:10]
    return f"{re.sub(r'[^A-Za-z0-9-]+', '_', '_'.join(names))[:80]}_{digest}"
