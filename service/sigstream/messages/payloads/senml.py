"""SenML (RFC 8428), in JSON or CBOR: resolves a pack's records, and gathers them by instant."""

from collections.abc import Sequence
from typing import Any

from sigstream.config.keys import ServiceLimits
from sigstream.messages.payloads.point import Point
from sigstream.messages.refusal import BadMessage, quote
from sigstream.messages.values import number
from sigstream.messages.wire import is_binary, parse

_CBOR_LABELS = {
    -1: "bver", -2: "bn", -3: "bt", -4: "bu", -5: "bv", -6: "bs",
    0: "n", 1: "u", 2: "v", 3: "vs", 4: "vb", 5: "s", 6: "t", 7: "ut", 8: "vd",
}  # fmt: skip
_VERSIONS = (*range(11), 26)  # 26 is 10 with the further units of RFC 8798, by RFC 9100.
_FIRST_ABSOLUTE_TIME = 2**28
_LONGEST_NAME = 512  # A base name is repeated in every record's, so a long one would multiply.


def decode(
    payload: bytes, limits: ServiceLimits, fields: Sequence[str] = (), apart: bool = True
) -> list[Point]:
    """A point for each instant and base name, oldest first, with the base name under `bn`.

    A measurement goes under the one of `fields` that names it, and otherwise under its short name.
    Unless they are to be kept `apart`, base names share a point while their `fields` differ.
    """
    if is_binary(payload):
        from sigstream.messages.payloads import cbor  # Loaded only where it is used.

        pack = cbor.decode(payload, limits)
    else:
        pack = parse(payload, limits)[0]
    points: list[tuple[float, Point]] = []
    filling: dict[tuple[float, str], Point] = {}
    base: dict[str, Any] = {}
    for record in _records(pack):
        base |= {key: record[key] for key in ("bn", "bt", "bu", "bv", "bs") if key in record}
        if not record.keys() & {"n", "v", "vs", "vb", "vd", "s"}:
            continue
        base_name, time = _name(base, "bn"), _number(base, "bt") + _number(record, "t")
        name = _key(base_name, _name(record, "n"), fields)
        group = (time, "" if name in fields and not apart else base_name)
        point = filling.get(group)
        if point is None or name in point:
            point = filling[group] = (
                Point(time) if time >= _FIRST_ABSOLUTE_TIME else Point(None, time)
            )
            point["bn"] = base_name
            points.append((time, point))
        point[name] = _value(record, base)
        if type(unit := record.get("u", base.get("bu"))) is str:
            point.units[name] = unit[:_LONGEST_NAME].encode(errors="replace").decode()
    return [point for _, point in sorted(points, key=lambda timed: timed[0])]


def _records(pack: Any) -> list[dict[Any, Any]]:
    listed = [pack] if type(pack) is dict else pack
    if type(listed) is not list or any(type(record) is not dict for record in listed):
        raise BadMessage("malformed", "a SenML pack should be a list of objects")
    records = [{_CBOR_LABELS.get(key, key): item[key] for key in item} for item in listed]
    for record in records:
        if record.get("bver", 10) not in _VERSIONS:
            raise BadMessage("malformed", f"SenML version {quote(record['bver'])} is unknown")
        for key in record:
            if type(key) is str and key.endswith("_"):
                raise BadMessage("malformed", f"the SenML label {quote(key)} must be understood")
    if records and not any(record.keys() & {"n", "bn"} for record in records):
        raise BadMessage("malformed", "no record has a name, `n` or `bn`; is this SenML?")
    return records


def _name(record: dict[Any, Any], label: str) -> str:
    name = record.get(label, "")
    if type(name) is not str or len(name) > _LONGEST_NAME:
        raise BadMessage("malformed", f"{label}: {quote(name)} is not a SenML name")
    return name


def _number(record: dict[Any, Any], label: str) -> float:
    value = number(record.get(label, 0), label)
    if label in ("t", "bt") and not abs(value) < 1e20:
        raise BadMessage("time", f"{label}: {quote(record[label])} is not a time")
    return value


def _key(base_name: str, name: str, fields: Sequence[str]) -> str:
    """A field may be the whole name, or what follows the base name, a slash or a colon."""
    whole = base_name + name
    for exact in (whole, name):
        if exact in fields:
            return exact
    for field in fields:
        if whole.endswith(field) and whole[-len(field) - 1] in "/:":
            return field
    return name or whole


def _value(record: dict[Any, Any], base: dict[str, Any]) -> Any:
    if "v" in record:
        return _number(base, "bv") + _number(record, "v")
    for label in ("vb", "vs", "vd"):
        if label in record:
            return record[label]
    if "s" in record:
        return _number(base, "bs") + _number(record, "s")
    return base.get("bv")
