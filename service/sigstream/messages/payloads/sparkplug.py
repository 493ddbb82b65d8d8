"""Sparkplug B (Eclipse Sparkplug 3.0).

A birth declares each metric's name, type and alias. Data may then carry the alias alone, so a
payload is first decoded into a `Report`, and later resolved with what its stream remembers.
"""

import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sigstream.config.keys import ServiceLimits
from sigstream.messages.payloads.point import Point
from sigstream.messages.reading import Memory
from sigstream.messages.refusal import BadMessage
from sigstream.messages.wire import too_deep

NAMESPACE = "spBv1.0"
NODE_REBORN = b"node reborn"  # What the journal tells the streams of its devices.

_KINDS = ("BIRTH", "DATA", "DEATH")
_COMPRESSED = b"SPBV1.0_COMPRESSED"
_ZLIB_OR_GZIP = 32 + zlib.MAX_WBITS
_SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}
_BOOLEAN, _BOOLEAN_ARRAY = 11, 32
_ARRAYS = dict(enumerate(("i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8"), start=22))
_LONGEST_NAME = (
    1024  # A template's name is repeated in each member's, so a long one would multiply.
)


class Address(NamedTuple):
    group: str
    kind: str
    node: str
    device: str | None


class Metric(NamedTuple):
    """`members` is the path within a template, such as `/motor/rpm`. `time` is in seconds."""

    name: str | None
    alias: str | None
    members: str
    datatype: int
    time: float | None
    value: Any


class Report(NamedTuple):
    birth: bool
    metrics: list[Metric]


class BirthMissed(BadMessage):
    """Data has aliases that no birth has declared. Only the `first` since a birth is news."""

    def __init__(self, alias: str | None, first: bool) -> None:
        super().__init__(
            "field",
            f"no birth has declared the alias {alias}, so data is passed over until the next one;"
            " with rebirth = true, the node is asked for it",
        )
        self.first = first


def address(topic: str) -> Address | None:
    """Whose birth, data or death a topic carries. None for commands, STATE and other topics."""
    namespace, *levels = topic.split("/")
    if namespace != NAMESPACE or len(levels) not in (3, 4):
        return None
    group, kind, node, *device = levels
    if kind[:1] != ("D" if device else "N") or kind[1:] not in _KINDS:
        return None
    return Address(group, kind, node, device[0] if device else None)


def kind_of(topic: str) -> str | None:
    """Such as NBIRTH."""
    return source.kind if (source := address(topic)) else None


def rebirth_request(address: Address, now_s: float) -> tuple[str, bytes]:
    """The topic and payload that ask a node for new births, its devices' included."""
    from sigstream.messages.payloads.sparkplug_schema import Payload  # protobuf is slow to load.

    request = Payload(timestamp=round(1000 * now_s))
    request.metrics.add(
        name=b"Node Control/Rebirth",
        timestamp=request.timestamp,
        datatype=_BOOLEAN,
        boolean_value=True,
    )
    return f"{NAMESPACE}/{address.group}/NCMD/{address.node}", request.SerializeToString()


def decode(payload: bytes, limits: ServiceLimits, topic: str) -> list[Report]:
    """No report for a death or a command. With no Sparkplug topic, as in a file, it is data."""
    source = address(topic)
    if source.kind.endswith("DEATH") if source else topic.startswith(f"{NAMESPACE}/"):
        return []
    message = _parse(payload)
    if message.uuid == _COMPRESSED:
        message = _parse(_inflate(message.body, limits))
    metrics = []
    for metric in message.metrics:
        name = _text(metric.name) if metric.name else None
        alias = str(metric.alias) if metric.HasField("alias") else None
        for members, leaf, ms in _leaves(metric, "", message.timestamp, limits, depth=1):
            time = ms / 1000 if ms else None
            metrics.append(Metric(name, alias, members, leaf.datatype, time, _raw_value(leaf)))
    return [Report(source is not None and source.kind.endswith("BIRTH"), metrics)]


def void_birth(memory: Memory) -> None:
    """The device must be born again, and may then give its aliases other meanings."""
    memory.aliases, memory.birth_missed = None, False


def resolve(report: Report, memory: Memory, fields: tuple[str, ...] = ()) -> list[Point]:
    """A point for each instant, oldest first. A birth's declarations go into `memory`.

    Raises `BirthMissed` for unknown aliases, unless that is no news and some of `fields` are there.
    """
    if report.birth:
        named = [(metric, metric.name) for metric in report.metrics if metric.name]
        memory.aliases = {metric.alias: name for metric, name in named if metric.alias}
        memory.types = {name + metric.members: metric.datatype for metric, name in named}
        memory.birth_missed = False
    aliases, types = memory.aliases or {}, memory.types or {}
    points: list[Point] = []
    filling: dict[float | None, Point] = {}
    unknown = None
    for metric in report.metrics:
        if (name := metric.name or aliases.get(metric.alias or "")) is None:
            unknown = unknown or metric.alias
            continue
        name += metric.members
        point = filling.get(metric.time)
        if point is None or name in point:
            points.append(point := Point(metric.time))
            filling[metric.time] = point
        point[name] = _value(metric.value, metric.datatype or types.get(name, 0))
    if unknown:
        first, memory.birth_missed = not memory.birth_missed, True
        if first or not any(field in point for point in points for field in fields):
            raise BirthMissed(unknown, first)
    return sorted(points, key=lambda point: point.time or float("inf"))


def _parse(payload: bytes) -> Any:
    from sigstream.messages.payloads.sparkplug_schema import DecodeError, Payload

    try:
        return Payload.FromString(payload)
    except DecodeError:
        raise BadMessage("malformed", "the payload is cut off, or is not Sparkplug B") from None


def _inflate(body: bytes, limits: ServiceLimits) -> bytes:
    inflater = zlib.decompressobj(_ZLIB_OR_GZIP)
    try:
        payload = inflater.decompress(body, limits.payload_bytes + 1)
    except zlib.error:
        payload = b""
    if len(payload) > limits.payload_bytes:
        raise BadMessage(
            "limit", f"the payload inflates past limits.payload_bytes, {limits.payload_bytes}"
        )
    if not inflater.eof:
        raise BadMessage("malformed", "the compressed body is cut off, or neither DEFLATE nor GZIP")
    return payload


def _leaves(
    metric: Any, members: str, ms: int, limits: ServiceLimits, depth: int
) -> Iterator[tuple[str, Any, int]]:
    """A metric, or the members of a template's instance, each with its time in milliseconds."""
    if depth > limits.payload_depth:
        raise too_deep(limits)
    if len(members) + len(metric.name) > _LONGEST_NAME:
        raise BadMessage("limit", f"a metric's name is longer than {_LONGEST_NAME} bytes")
    ms = metric.timestamp or ms
    if not metric.HasField("template_value"):
        yield members, metric, ms
    elif not metric.template_value.is_definition:
        for member in metric.template_value.metrics:
            yield from _leaves(member, f"{members}/{_text(member.name)}", ms, limits, depth + 1)


def _text(raw: bytes) -> str:
    return raw.decode(errors="replace")


def _raw_value(metric: Any) -> Any:
    kind = metric.WhichOneof("value")
    if metric.is_null or kind is None:
        return None
    return _text(metric.string_value) if kind == "string_value" else getattr(metric, kind)


def _value(raw: Any, datatype: int) -> Any:
    """Signed integers travel as unsigned ones, and arrays as little-endian bytes."""
    if type(raw) is int and (bits := _SIGNED_BITS.get(datatype)):
        half = 1 << (bits - 1)
        return (raw + half) % (2 * half) - half
    if type(raw) is not bytes:
        return raw
    if datatype == _BOOLEAN_ARRAY:
        count = int.from_bytes(raw[:4], "little")
        return np.unpackbits(np.frombuffer(raw[4:], np.uint8))[:count].tolist()
    if (kind := _ARRAYS.get(datatype)) and len(raw) % int(kind[1]) == 0:
        return np.frombuffer(raw, f"<{kind}").tolist()
    return raw
