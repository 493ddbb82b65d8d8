"""Mistakes in a pipeline's keys that refuse no message, and so would pass in silence.

Each gets one warning a stream. Most show in a stream's first documents, so only those are searched.
A second device may turn up at any time, and the keys that could name one are followed for good.
"""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from difflib import SequenceMatcher
from itertools import pairwise
from typing import Any

from sigstream.config.reading import ReadingSettings
from sigstream.messages.paths import ABSENT, find, label, leaves
from sigstream.messages.payloads.point import Point
from sigstream.messages.reading import Memory
from sigstream.messages.refusal import BadMessage, quote
from sigstream.messages.values import LARGEST, quantity

SEARCHED = 20  # Documents. A field that is in none of so many is worth a warning.

_DEVICE_KEY = re.compile(
    r"(device|sensor|node|entity|station|probe|meter|tracker|vehicle|machine|asset)"
    r"([ _-]?(id|name|eui|no|number))?|(dev|unit|client)[ _-]?(id|name|eui)|id|tid|name|bn|mac|imei"
    r"|serial([ _-]?(no|number))?|((mac|ieee)[ _-]?)?addr(ess)?|friendly[ _-]?name"
    r"|host(name)?|site|room|location|channel|model|measurement",
    re.IGNORECASE,
)
_TURNS = 8  # Documents in which any other key's text must change each time, to be taken for a name.
_WITHIN_A_LIST = re.compile(r"\[|(^|\.)\d+\.")
_MOST_KEYS = 4
_MOST_DEVICES = 16  # Values that are remembered of each key.
_LONGEST_NAME = 100
# The likeness of two names from which one is at once taken for a slip for the other. Points carry
# few of their many measurements at a time, whose names are as alike as usage_idle and usage_nice.
_SLIP, _SLIP_IN_A_POINT = 0.75, 0.85
_SAME_INSTANT = 1 / 32  # What a further point of one instant counts for, as a document.
_MOST_CHANNELS = 8  # A longer list is a burst of samples.
# Positions are channels if they are this many times farther apart than they move from one message
# to the next, or have never overlapped. Noise seldom does either for so many messages.
_APART, _LISTS_FAR_APART, _LISTS_NOT_OVERLAPPING = 5.0, 4, 10


def names_a_device(path: str) -> bool:
    """Whether a key is of the sort that tells devices apart."""
    return _DEVICE_KEY.fullmatch(path.rpartition(".")[2].strip()) is not None


def take_turns(names: Sequence[Any]) -> bool:
    """Whether a key's first values come round as the names of a few devices would."""
    names = names[:_TURNS]
    changing = all(before != after for before, after in pairwise(names))
    few = len(names) == _TURNS and len(set(names)) <= _TURNS // 2
    return changing and few and all(map(_is_word, names))


class Watch:
    def __init__(self, settings: ReadingSettings, fields: tuple[str, ...]) -> None:
        self._fields, self._stream_keys = fields, settings.stream_keys
        self._in_use = {*fields, *settings.stream_keys, settings.time}
        self._bursts_expected = bool(settings.rate or settings.time)
        self._topics_name_devices = settings.payload == "sparkplug"

    def search(self, document: dict[Any, Any], found: list[Any], memory: Memory) -> None:
        """Look at one of a stream's first documents, in which the fields are `found`."""
        if memory.searched == 0 and ABSENT in found:
            memory.awaited = dict.fromkeys(self._fields, "")
        if memory.awaited:
            self._await_fields(document, found, memory)
        if found.count(ABSENT) < len(found):
            if memory.devices is None:
                self._choose_keys(document, memory)
            elif memory.turns:
                self._follow_turns(document, memory)
        if list in map(type, found) and not self._bursts_expected and "rate" not in document:
            self._compare_positions(found, memory)
        instant = document.time if type(document) is Point else None
        memory.searched += _SAME_INSTANT if instant and instant == memory.instant else 1
        memory.instant = instant
        if memory.searched >= SEARCHED:
            self._stop_searching(memory)

    def tell_devices_apart(self, document: dict[Any, Any], memory: Memory) -> None:
        """A key names devices if it returns to a value, or leaves one that it had kept.

        One that numbers the messages does neither.
        """
        for key, seen in (memory.devices or {}).items():
            name = label(find(document, key))
            if not name or name == seen[-1] or (name := _short(name)) == seen[-1]:
                continue
            if name in seen or (len(seen) == 1 and memory.searched >= 3):
                self._blended(key, seen[-1], name, memory)
                return
            # The first are kept, so that a large fleet shows when its round begins again.
            seen[_MOST_DEVICES - 1 :] = [name]

    def finish(self, memory: Memory) -> None:
        """A file has ended."""
        self._stop_searching(memory)
        for key, seen in (memory.devices or {}).items():
            if 1 < len(seen) <= memory.searched / 2:
                self._blended(key, seen[-2], seen[-1], memory)
                return

    def _stop_searching(self, memory: Memory) -> None:
        for field, nearest in (memory.awaited or {}).items():
            _never_came(field, nearest, memory)
        memory.awaited = memory.lists = memory.turns = memory.instant = None

    def _choose_keys(self, document: dict[Any, Any], memory: Memory) -> None:
        devices: dict[str, list[str]] = {}
        turns: dict[str, list[str]] = {}
        for path, value in () if self._topics_name_devices else leaves(document).items():
            if type(value) not in (str, int, bytes) or path in self._in_use:
                continue
            keys = devices if names_a_device(path) else turns if _is_word(value) else {}
            if len(keys) < _MOST_KEYS and path == _short(path) and not _WITHIN_A_LIST.search(path):
                keys[path] = [_short(label(value) or "")]
        memory.devices, memory.turns = devices, turns or None

    def _follow_turns(self, document: dict[Any, Any], memory: Memory) -> None:
        for key, names in (memory.turns or {}).items():
            names.append(_short(label(find(document, key)) or ""))
            if take_turns(names):
                self._blended(key, names[-2], names[-1], memory)
                return
            if len(names) == _TURNS:
                memory.turns = None

    def _blended(self, key: str, before: str, now: str, memory: Memory) -> None:
        keys = json.dumps(
            [*self._stream_keys, key] if self._stream_keys else key, ensure_ascii=False
        )
        memory.devices, memory.turns = {}, None
        memory.warnings.append(
            f"several devices seem to share this stream: {key} was {quote(before)} and is now"
            f" {quote(now)}. Give each its own with stream_by = {keys}, or keep one with `where`"
        )

    def _await_fields(self, document: dict[Any, Any], found: list[Any], memory: Memory) -> None:
        absent = {field for field, raw in zip(self._fields, found, strict=True) if raw is ABSENT}
        awaited = {field: key for field, key in (memory.awaited or {}).items() if field in absent}
        paths = leaves(document) if awaited else {}
        keys = [_short(path) for path in paths if path not in self._in_use]
        slip = _SLIP_IN_A_POINT if type(document) is Point else _SLIP
        for field, nearest in list(awaited.items()):
            awaited[field] = nearest = max([nearest, *keys], key=lambda key: _likeness(field, key))
            numbered = re.sub(r"\d", "", field) == re.sub(r"\d", "", nearest)  # As t1 and t2 are.
            if _likeness(field, nearest) >= slip and not numbered:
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
            if _positions_differ(rows):
                memory.lists[field] = []
                memory.warnings.append(
                    f"{field} is read as {len(raw)} samples of one signal, but its positions differ"
                    f' like channels. To read the first alone, put "{field}.0" in `fields`'
                )


def _is_word(value: Any) -> bool:
    """Text that is neither a number nor the state of a switch."""
    if type(value) is not str:
        return False
    with suppress(BadMessage):
        quantity(value, "")
        return False
    return True


def _positions_differ(rows: list[list[float]]) -> bool:
    columns = list(zip(*rows, strict=True))
    if len(rows) >= _LISTS_NOT_OVERLAPPING and max(map(min, columns)) > min(map(max, columns)):
        return True
    if len(rows) < _LISTS_FAR_APART:
        return False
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
