"""Finds a pipeline's samples in a document."""

import math
from dataclasses import dataclass
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from sigstream.config.pipeline import PipelineSettings
from sigstream.messages.refusal import BadMessage, quote
from sigstream.messages.values import DTYPES, number, numbers, seconds
from sigstream_pipelines.block import FULL_SCALE, Floats

_ABSENT = object()


@dataclass(slots=True)
class Reading:
    """What one message says. `times` has one entry a sample, the first sample's alone, or none."""

    values: Floats
    times: list[float]
    rate: float | None
    dtype: str
    seq: int | None


class Reader:
    """Reads the documents of one pipeline. With `audio`, they are taken for sound."""

    def __init__(self, settings: PipelineSettings, fields: tuple[str, ...], audio: bool) -> None:
        self._settings = settings
        self._fields = fields
        self._audio = audio
        self._zone = ZoneInfo(settings.timezone)

    def read(self, document: Any) -> Reading:
        """Raises `BadMessage`."""
        if type(document) is not dict:
            document = self._name_bare_value(document)
        found = [find(document, field) for field in self._fields]
        absent = [field for field, raw in zip(self._fields, found, strict=True) if raw is _ABSENT]
        if absent and (self._audio or len(absent) == len(found)):
            keys = ", ".join(quote(key) for key in list(document)[:8]) or "none"
            raise BadMessage("field", f"the message lacks {', '.join(absent)}; its keys are {keys}")
        found = [None if raw is _ABSENT else raw for raw in found]
        dtype = self._dtype(document, found)
        values = self._values(document, found, dtype)
        return Reading(
            values,
            self._times(document, values),
            self._rate(document),
            dtype if dtype in FULL_SCALE else "float64",
            _whole_number(document.get("seq"), "seq", least=0),
        )

    def _name_bare_value(self, value: Any) -> dict[str, Any]:
        several = len(self._fields) > 1
        if several and (type(value) in (list, bytes) or not math.isnan(number(value, "payload"))):
            raise BadMessage("field", f"send an object with the keys {', '.join(self._fields)}")
        return dict.fromkeys(self._fields, value)

    def _dtype(self, document: dict[Any, Any], found: list[Any]) -> str:
        if (named := document.get("dtype")) is not None:
            known = tuple(FULL_SCALE) if self._audio else DTYPES
            if named not in known:
                raise BadMessage("field", f"dtype: {quote(named)} is not one of {', '.join(known)}")
            return str(named)
        if bytes in map(type, found):
            return "int16"
        if not self._audio:
            return "float64"
        # Audio as plain numbers is 16-bit if they are whole or large, and else runs from −1 to 1.
        samples = [item for raw in found for item in (raw if type(raw) is list else [raw])]
        fractions = [abs(item) for item in samples if type(item) is float]
        return "float32" if fractions and max(fractions) < 8 else "int16"

    def _values(self, document: dict[Any, Any], found: list[Any], dtype: str) -> Floats:
        pairs = list(zip(self._fields, found, strict=True))
        if not any(type(raw) in (list, bytes) for raw in found):
            return np.array([[number(raw, field) for field, raw in pairs]])
        columns = {}
        for field, raw in pairs:
            if type(raw) in (list, bytes):
                columns[field] = self._mono(numbers(raw, field, dtype), field, document)
            elif not math.isnan(sample := number(raw, field)):
                columns[field] = np.array([sample])
        lengths = {len(column) for column in columns.values()}
        if len(lengths) > 1:
            counts = ", ".join(f"{field} has {len(column)}" for field, column in columns.items())
            raise BadMessage("field", f"the fields need the same number of samples, but {counts}")
        values = np.empty((lengths.pop(), len(pairs)))
        for index, field in enumerate(self._fields):
            values[:, index] = columns.get(field, math.nan)
        return values

    def _mono(self, samples: Floats, field: str, document: dict[Any, Any]) -> Floats:
        """Average interleaved channels. `channels` is one count, or a count for each field."""
        declared = document.get("channels") if self._audio else None
        if type(declared) is dict:
            declared = declared.get(field)
        count = _whole_number(declared, "channels", least=1) or 1
        if count > 64 or len(samples) % count:
            raise BadMessage(
                "field", f"{field}: {len(samples)} samples don't make {count} channels"
            )
        return samples if count == 1 else samples.reshape(-1, count).mean(axis=1)

    def _times(self, document: dict[Any, Any], values: Floats) -> list[float]:
        key = self._settings.time
        if key is None:
            return []
        raw = find(document, key)
        if raw is _ABSENT:
            if np.isnan(values).all():  # A bare `unavailable` has nowhere to put a time.
                return []
            raise BadMessage("time", f"the message lacks its timestamp, {key}")
        if type(raw) is list and len(raw) != len(values):
            raise BadMessage("time", f"{key}: {len(raw)} timestamps for {len(values)} samples")
        stamps = raw if type(raw) is list else [raw]
        return [seconds(stamp, key, self._settings.time_unit, self._zone) for stamp in stamps]

    def _rate(self, document: dict[Any, Any]) -> float | None:
        if "rate" in self._fields or (raw := document.get("rate")) is None:
            return None
        rate = number(raw, "rate")
        if not 1e-9 <= rate <= 1e12:
            raise BadMessage("field", f"rate: {quote(raw)} is not a number of samples a second")
        return rate


def find(document: Any, path: str) -> Any:
    """The value under a key or a dotted path. Letter case matters only where it must."""
    if type(document) is dict and path in document:
        return document[path]
    head, dot, rest = path.partition(".")
    if type(document) is list and head.isdecimal() and int(head) < len(document):
        child = document[int(head)]
    elif type(document) is not dict:
        return _ABSENT
    elif head in document:
        child = document[head]
    else:
        wanted = head.casefold()
        alike = [key for key in document if str(key).strip().casefold() == wanted]
        if len(alike) != 1:
            return _ABSENT
        child = document[alike[0]]
    return find(child, rest) if dot else child


def _whole_number(raw: Any, field: str, least: int) -> int | None:
    if raw is None:
        return None
    value = raw if type(raw) is int else number(raw, field)
    if not least <= value < 2**63 or value != int(value):
        raise BadMessage("field", f"{field}: {quote(raw)} is not a whole number from {least} up")
    return int(value)
