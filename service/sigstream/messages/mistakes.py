"""Mistakes in a pipeline's keys that refuse no message, and so would pass in silence.

Each gets one warning a stream. All but the blending of devices show in a stream's first messages,
so only those are searched.
"""

import json
import re
from difflib import SequenceMatcher
from itertools import pairwise
from typing import Any

from sigstream.config.reading import ReadingSettings
from sigstream.messages.paths import ABSENT, find, label, leaves
from sigstream.messages.reading import Memory
from sigstream.messages.refusal import quote
from sigstream.messages.values import LARGEST

SEARCHED = 20  # Documents. A field that is in none of so many is worth a warning.

_DEVICE_KEY = re.compile(
    r"((device|dev|sensor|node|entity|station|unit|meter|tracker|vehicle|machine|asset|client)"
    r"[ _-]?(id|name|eui|no|number)|device|sensor|node|station|entity|id|tid|name|bn|mac|imei"
    r"|serial([ _-]?(no|number))?|(mac[ _-]?|ieee[ _-]?)?addr(ess)?|friendly[ _-]?name"
    r"|host(name)?|site|room|location|channel|model|measurement)",
    re.IGNORECASE,
)
_MOST_DEVICE_KEYS = 4
_MOST_DEVICES = 16  # Values that are remembered of each key.
_LONGEST_NAME = 100
_SLIP = 0.75  # The likeness of two names from which one is taken for a slip for the other.
_MOST_CHANNELS = 8  # A longer list is a burst of samples.
_FEWEST_LISTS = 3
_APART = 5.0  # Times the farthest that a position moves from one message to the next, on average.


def names_a_device(path: str) -> bool:
    """Whether a key is of the sort that tells devices apart."""
    return _DEVICE_KEY.fullmatch(path.rpartition(".")[2].strip()) is not None


class Watch:
    def __init__(self, settings: ReadingSettings, fields: tuple[str, ...]) -> None:
        self._fields = fields
        self._in_use = {*fields, *settings.stream_keys, settings.time}
        self._stream_keys = settings.stream_keys
        self._bursts_expected = settings.rate is not None
        self._tells_devices = settings.payload != "sparkplug"  # Its topics do.

    def search(self, document: dict[Any, Any], found: list[Any], memory: Memory) -> None:
        """Look at one of a stream's first documents, in which the fields are `found`."""
        if memory.documents == 0:
            memory.awaited = dict.fromkeys(self._fields, "")
        memory.documents += 1
        if memory.awaited:
            self._await_fields(document, found, memory)
        if memory.devices is None and any(raw is not ABSENT for raw in found):
            self._choose_device_keys(document, memory)
        if not self._bursts_expected and "rate" not in document:
            self._compare_positions(found, memory)
        if memory.documents == SEARCHED:
            self._stop_searching(memory)

    def _stop_searching(self, memory: Memory) -> None:
        for field, nearest in (memory.awaited or {}).items():
            _never_came(field, nearest, memory)
        memory.awaited = memory.lists = None

    def finish(self, memory: Memory) -> None:
        """A file has ended. It may have listed one device's rows after another's."""
        self._stop_searching(memory)
        for key, seen in (memory.devices or {}).items():
            if 1 < len(seen) < _MOST_DEVICES and 2 * len(seen) <= memory.documents:
                self._blended(key, seen[-2], seen[-1], memory)
                return

    def tell_devices_apart(self, document: dict[Any, Any], memory: Memory) -> None:
        """Devices are blended if a key returns to an earlier value. A message's id never does."""
        devices = memory.devices or {}
        for key, seen in devices.items():
            name = label(find(document, key))
            if not name or name == seen[-1] or (name := _short(name)) == seen[-1]:
                continue
            if name in seen:
                self._blended(key, seen[-1], name, memory)
                return
            if len(seen) == _MOST_DEVICES:
                # The first is kept, so that a large fleet shows when its round begins again.
                del seen[-1]
            seen.append(name)

    def _blended(self, key: str, one: str, other: str, memory: Memory) -> None:
        keys = json.dumps([*self._stream_keys, key] if self._stream_keys else key)
        memory.devices = {}
        memory.warnings.append(
            f"several devices seem to share this stream: {key} is now {quote(other)}, and was"
            f" {quote(one)}. Give each its own with stream_by = {keys},"
            " or keep one with `where`"
        )

    def _choose_device_keys(self, document: dict[Any, Any], memory: Memory) -> None:
        memory.devices = {}
        for path, value in leaves(document).items() if self._tells_devices else ():
            usable = type(value) in (str, int, bytes) and path == _short(path)
            within_list = re.search(r"\[|(^|\.)\d+\.", path)
            if usable and not within_list and path not in self._in_use and names_a_device(path):
                memory.devices[path] = [_short(label(value) or "")]
                if len(memory.devices) == _MOST_DEVICE_KEYS:
                    return

    def _await_fields(self, document: dict[Any, Any], found: list[Any], memory: Memory) -> None:
        absent = {field for field, raw in zip(self._fields, found, strict=True) if raw is ABSENT}
        awaited = {field: key for field, key in (memory.awaited or {}).items() if field in absent}
        paths = leaves(document) if awaited else {}
        keys = [_short(path) for path in paths if path not in self._in_use]
        for field, nearest in list(awaited.items()):
            awaited[field] = nearest = max([nearest, *keys], key=lambda key: _likeness(field, key))
            # t1 beside t2 is no slip, and in a point nor is cpu_idle beside cpu_nice.
            numbered = re.sub(r"\d", "", field) == re.sub(r"\d", "", nearest)
            if _likeness(field, nearest) >= _SLIP and not numbered and type(document) is dict:
                _never_came(field, awaited.pop(field), memory)
        memory.awaited = awaited or None

    def _compare_positions(self, found: list[Any], memory: Memory) -> None:
        for field, raw in zip(self._fields, found, strict=True):
            if type(raw) is not list or not 2 <= len(raw) <= _MOST_CHANNELS:
                continue
            if not all(type(item) in (int, float) and abs(item) <= LARGEST for item in raw):
                continue
            memory.lists = memory.lists or {}
            earlier = memory.lists.get(field)
            if earlier == []:  # The warning has been given.
                continue
            rows = [row for row in earlier or [] if len(row) == len(raw)] + [list(map(float, raw))]
            memory.lists[field] = rows
            if len(rows) >= _FEWEST_LISTS and _positions_differ(rows):
                memory.lists[field] = []
                memory.warnings.append(
                    f"{field} is read as {len(raw)} samples of one signal, but its positions differ"
                    f' like channels. To read the first alone, put "{field}.0" in `fields`'
                )


def _positions_differ(rows: list[list[float]]) -> bool:
    """Samples of one signal are nearer to their neighbours than to those of the next message."""
    columns = list(zip(*rows, strict=True))
    means = [sum(column) / len(column) for column in columns]
    moves = [sum(abs(b - a) for a, b in pairwise(column)) / (len(rows) - 1) for column in columns]
    return max(means) - min(means) > _APART * max(moves)


def _likeness(field: str, key: str) -> float:
    """From 0 to 1. A key that lies deeper than the field says is as near as a key can be."""
    field, key = field.casefold(), key.casefold()
    if not key:
        return -1.0
    return 1.0 if key.endswith(f".{field}") else SequenceMatcher(None, field, key).ratio()


def _never_came(field: str, nearest: str, memory: Memory) -> None:
    hint = f"; the nearest key is {nearest!r}" if nearest else ""
    memory.warnings.append(
        f"no message so far has had the field {field!r}{hint}. Check its spelling in `fields`"
    )


def _short(text: str) -> str:
    """Text that a saved state can hold. JSON can spell half of a surrogate pair, which it can't."""
    return text[:_LONGEST_NAME].encode(errors="replace").decode()
