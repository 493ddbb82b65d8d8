"""One reading as it was found, before anything is known about its keys."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from sigstream.config.reading import Payload
from sigstream.messages.paths import leaves
from sigstream.messages.payloads.pcm import Sound
from sigstream.messages.payloads.point import Point
from sigstream.messages.refusal import BadMessage
from sigstream.messages.values import quantity
from sigstream.survey import words

_MOST_CHANNELS = 4  # A meter's phases. A longer list is a burst of samples.


class Specimen(NamedTuple):
    """`topic` is empty in a recording. `values` are by path, and `time` is the payload's own."""

    topic: str
    payload: Payload
    records: str | None
    values: dict[str, Any]
    time: float | None = None

    def numbers(self, path: str) -> list[float]:
        """The samples under a path that are numbers, and not missing."""
        raw = self.values.get(path)
        try:
            found = [quantity(item, path)[0] for item in (raw if type(raw) is list else [raw])]
        except BadMessage:
            return []
        return [number for number in found if not math.isnan(number)]

    @property
    def sounds(self) -> list[str]:
        """The paths that hold audio."""
        rated = "rate" in self.values
        return [
            path
            for path, value in self.values.items()
            if type(value) is Sound or (rated and (type(value) is bytes or path in ("far", "mic")))
        ]


def specimens(document: Any, payload: Payload, topic: str = "") -> Iterator[Specimen]:
    """The readings in one document."""
    if type(document) is Point:
        yield Specimen(topic, payload, None, dict(document), document.time)
    elif _is_list_of_objects(document):
        if _are_readings(document) or len(document) == 1:
            yield from (Specimen(topic, payload, None, _flat(item)) for item in document)
        else:
            yield Specimen(topic, payload, None, _flat(document))
    elif type(document) is not dict:
        yield Specimen(topic, payload, None, {"value": document})
    elif found := _find_records(document):
        path, items = found
        around = {key: value for key, value in _flat(document).items() if not key.startswith(path)}
        yield from (Specimen(topic, payload, path, around | _flat(item)) for item in items)
    else:
        yield Specimen(topic, payload, None, _flat(document))


def _flat(document: Any) -> dict[str, Any]:
    values = leaves(document)
    if "rate" in values or any(type(v) is list and words.is_time(p) for p, v in values.items()):
        return values
    flat: dict[str, Any] = {}
    for path, value in values.items():
        if type(value) is list and len(value) <= _MOST_CHANNELS:
            flat |= {f"{path}.{index}": item for index, item in enumerate(value)}
        else:
            flat[path] = value
    return flat


def _find_records(document: dict[Any, Any]) -> tuple[str, list[Any]] | None:
    for key, value in document.items():
        if _is_list_of_objects(value) and _are_readings(value):
            return str(key), value
        if type(value) is dict and (found := _find_records(value)):
            return f"{key}.{found[0]}", found[1]
    return None


def _is_list_of_objects(value: Any) -> bool:
    return type(value) is list and bool(value) and all(type(item) is dict for item in value)


def _are_readings(items: list[dict[Any, Any]]) -> bool:
    """As opposed to the named channels of one reading, which have no time of their own."""
    return all(any(words.is_time(str(key)) for key in item) for item in items)
