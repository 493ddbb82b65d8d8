"""A payload into the documents that count, each of which belongs to one stream. Keeps no state.

A document is one reading's worth: a parsed object or bare value, a `Point`, a `Sound`, a Sparkplug
`Report`, `Records` that share a `seq`, or the `BadMessage` of a part that can't be read.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import msgpack

from sigstream.config.keys import ServiceLimits
from sigstream.config.reading import Format, ReadingSettings
from sigstream.messages.fields.envelope import envelope_keys
from sigstream.messages.paths import ABSENT, find, label
from sigstream.messages.payloads import line_protocol, sparkplug, wav
from sigstream.messages.payloads.pcm import Sound
from sigstream.messages.payloads.point import Point
from sigstream.messages.refusal import BadMessage, lacks, quote
from sigstream.messages.times import seconds
from sigstream.messages.wire import check_size, parse

_LONGEST_SHARED = 256  # Characters. What records share is multiplied by their number.


class Records(NamedTuple):
    """Readings that a message numbers as one, so that they are used or dropped together."""

    items: list[dict[Any, Any]]
    seq: Any


class Splitter:
    """`channels` is how many are interleaved in bare PCM."""

    def __init__(
        self,
        settings: ReadingSettings,
        fields: tuple[str, ...],
        limits: ServiceLimits,
        channels: int = 1,
    ) -> None:
        self._settings, self._fields, self._limits = settings, fields, limits
        self._kind, self._keys = settings.payload, settings.stream_keys
        self._where = {
            path: {label(value) for value in (wanted if isinstance(wanted, list) else [wanted])}
            for path, wanted in (settings.where or {}).items()
        }
        self._takes_all = not (self._where or settings.records)
        self._channels = channels
        self._envelope = envelope_keys(settings, fields)
        # What a record may leave to the message around it.
        self._shared = [*fields, *self._keys, *self._where, *filter(None, [settings.time])]
        self._shared += self._envelope - {"seq"}

    def split(self, payload: bytes, topic: str = "") -> tuple[list[Any], Format]:
        """A payload's documents, and the format to answer in. Raises `BadMessage`."""
        if self._kind == "auto" and payload[8:12] != b"WAVE":
            parsed, format = parse(payload, self._limits)
            if self._takes_all and type(parsed) is not list:
                return [parsed], format
            return self.select(parsed), format
        documents, format = self.decode(payload, topic)
        if self._kind in ("auto", "cbor"):
            return self.select(documents[0]), format
        if self._keys:
            documents = [point for point in documents if not self._is_stray(point)]
        return self._matching(documents) if self._where else documents, format

    def decode(self, payload: bytes, topic: str) -> tuple[list[Any], Format]:
        """All that a payload holds, before `records` and `where`."""
        settings, limits = self._settings, self._limits
        check_size(len(payload), limits)
        match self._kind:
            case "auto" | "pcm" if wav.is_wav(payload):
                return [wav.decode(payload)], "wav"
            case "pcm":
                return [Sound(payload, settings.dtype or "int16", self._channels)], "pcm"
            case "cbor":
                from sigstream.messages.payloads import cbor  # Loaded only where it is used.

                return [cbor.decode(payload, limits)], "json"
            case "senml":
                from sigstream.messages.payloads import senml

                apart = bool(self._keys or self._where)
                return senml.decode(payload, limits, self._fields, apart), "json"
            case "line-protocol":
                return line_protocol.decode(payload, settings.time_unit), "json"
            case "sparkplug":
                return sparkplug.decode(payload, limits, topic), "json"
        parsed, format = parse(payload, limits)
        return [parsed], format

    def select(self, parsed: Any) -> list[Any]:
        """The documents in a parsed message. Raises `BadMessage`."""
        if (path := self._settings.records) is not None:
            return self._from_records(parsed, path)
        if type(parsed) is list and self._is_list_of_readings(parsed):
            return self._readings_among(parsed)
        return self._matching([parsed]) if self._where else [parsed]

    def numbers_passed_over(self, payload: bytes, topic: str) -> list[int]:
        """Each `seq` in a payload under which `where` leaves nothing. Raises `BadMessage`."""
        if not self._where or "seq" not in self._envelope or self._kind not in ("auto", "cbor"):
            return []
        parsed = self.decode(payload, topic)[0][0]
        items = parsed if type(parsed) is list else [parsed]
        numbered = [item for item in items if type(item) is dict and type(item.get("seq")) is int]
        counts = self.select if type(parsed) is dict else lambda item: self._matching([item])
        return [item["seq"] for item in numbered if not counts(item)]

    def key(self, document: Any) -> tuple[str, ...]:
        """The values of `stream_by`. Raises `BadMessage` if one is absent."""
        if isinstance(document, BadMessage):
            raise document
        source = document.items[0] if type(document) is Records else document
        values = []
        for key in self._keys:
            if (raw := find(source, key)) is ABSENT:
                raise lacks(f"{key}, which is in `stream_by`", source)
            # Names that were not UTF-8 may have become alike.
            if not (value := label(raw)) or "\ufffd" in value:
                raise BadMessage("field", f"{key}: {quote(raw)} can't name a stream")
            values.append(value)
        return tuple(values)

    def _is_stray(self, point: Any) -> bool:
        """Whether a point is of other measurements, and names no stream."""
        unnamed = any(find(point, key) is ABSENT for key in self._keys)
        return unnamed and type(point) is Point and not self._has_fields(point)

    def _has_fields(self, document: Any) -> bool:
        return any(find(document, field) is not ABSENT for field in self._fields)

    def _is_list_of_readings(self, items: list[Any]) -> bool:
        """Unless the fields point into it, as `0.value` and `[name=flow].value` do."""
        return bool(items) and type(items[0]) is dict and not self._has_fields(items)

    def _from_records(self, message: Any, path: str) -> list[Any]:
        found = find(message, path)
        if found is ABSENT and type(message) is list:
            return self._readings_among(message)
        if found is ABSENT:
            if self._where and not self._matching([message]):
                return []
            raise lacks(f"{path}, the list of `records`", message)
        if type(found) not in (list, dict):
            raise BadMessage("field", f"{path}: {quote(found)} is not a list of records")
        around = {key: find(message, key) for key in self._shared}
        around = {key: value for key, value in around.items() if _is_shareable(value)}
        items = [
            self._completed(item, around) for item in (found if type(found) is list else [found])
        ]
        items = self._readings_among(items)
        seq = message.get("seq") if "seq" in self._envelope and type(message) is dict else None
        if seq is None or any("seq" in item for item in items):
            return items
        return self._numbered_together(items, seq)

    def _completed(self, item: Any, around: dict[str, Any]) -> Any:
        if type(item) is list:  # A row, whose cells the fields name by position.
            item = {str(index): cell for index, cell in enumerate(item)}
        elif type(item) is not dict:
            item = dict.fromkeys(self._fields[:1], item)
        shared = {key: value for key, value in around.items() if find(item, key) is ABSENT}
        return item | shared if shared else item

    def _readings_among(self, items: list[Any]) -> list[Any]:
        """Items of other measurements are passed over. If all are such, one stays to say so."""
        items = self._matching(items) if self._where else items
        ours = list(filter(self._has_fields, items))
        return ours[::-1] if self._are_newest_first(ours) else ours or items[:1]

    def _are_newest_first(self, items: list[Any]) -> bool:
        if (key := self._settings.time) is None or len(items) < 2:
            return False
        if len(items) == 2 and self._settings.timezone != "UTC":
            return False  # Local time also falls when clocks go back, but only once.
        try:
            times = (seconds(find(item, key), key) for item in items)
            return all(after < before for before, after in pairwise(times))
        except BadMessage:
            return False

    def _numbered_together(self, items: list[dict[Any, Any]], seq: Any) -> list[Any]:
        streams: dict[tuple[str | None, ...], list[dict[Any, Any]]] = {}
        for item in items:
            streams.setdefault(tuple(label(find(item, key)) for key in self._keys), []).append(item)
        return [Records(group, seq) for group in streams.values()]

    def _matching(self, documents: list[Any]) -> list[Any]:
        where = self._where.items()
        return [
            document
            for document in documents
            if isinstance(document, BadMessage)
            or all(label(find(document, path)) in wanted for path, wanted in where)
        ]


def _is_shareable(value: Any) -> bool:
    text = label(value)
    return text is not None and len(text) <= _LONGEST_SHARED


def pack(documents: list[Any]) -> bytes:
    """Documents that have a `key`, as bytes for the journal."""
    # `default` meets integers beyond 64 bits, which read the same as text.
    packed: bytes = msgpack.packb(
        list(map(_tagged, documents)), default=str, unicode_errors="surrogatepass"
    )
    return packed


def unpack(packed: bytes) -> list[Any]:
    tagged = msgpack.unpackb(packed, strict_map_key=False, unicode_errors="surrogatepass")
    return [_untagged(*parts) for parts in tagged]


def _tagged(document: Any) -> list[Any]:
    if type(document) is Point:
        return ["point", document, document.time, document.offset, document.units]
    return ["records", *document] if type(document) is Records else ["plain", document]


def _untagged(kind: str, content: Any, *details: Any) -> Any:
    if kind != "point":
        return Records(content, *details) if kind == "records" else content
    point = Point()
    point.update(content)
    point.time, point.offset, point.units = details
    return point
