"""Paths into a document: `meter.phases.0.watts`, `channels[name=flow].value`.

A key may itself hold dots or brackets, and letter case matters only where it must.
"""

import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import Any

ABSENT: Any = object()

_PICK = re.compile(r"\[([^\]=]+)(?:=([^\]]*))?\]\.?")
_NAMING_KEYS = ("name", "n", "key", "label", "tag", "type", "id", "channel")
_MOST_LEAVES = 500


def find(document: Any, path: str) -> Any:
    """The value at a path, or `ABSENT`."""
    if isinstance(document, dict):
        if path in document:
            return document[path]
        for key, rest in _cuts(path):
            if key in document and (found := find(document[key], rest)) is not ABSENT:
                return found
        return _find_loosely(document, path)
    if type(document) is not list:
        return ABSENT
    if pick := _PICK.match(path):
        rest = path[pick.end() :]
        item = _at(document, pick[1]) if pick[2] is None else _pick(document, pick[1], pick[2])
    else:
        head, rest = cuts[0] if (cuts := _cuts(path)) else (path, "")
        item = _at(document, head)
    return find(item, rest) if rest else item


def label(value: Any) -> str | None:
    """A plain value as text, so that 7, 7.0 and "7" are one. None for anything else."""
    if type(value) is str:
        return value.strip()
    if type(value) is bool:
        return "true" if value else "false"
    if type(value) is float:
        return str(int(value)) if value.is_integer() and abs(value) < 2**63 else str(value)
    if type(value) is bytes:
        return value.hex()
    return str(value) if type(value) is int else None


def leaves(document: Any) -> dict[str, Any]:
    """The first few hundred values in a document, each under a path that finds it."""
    return dict(islice(_walk(document, ""), _MOST_LEAVES))


@lru_cache(maxsize=1024)
def _cuts(path: str) -> list[tuple[str, str]]:
    """Each way to part a path into a key and the rest, the shortest key first."""
    return [
        (path[:at], path[at + (character == ".") :])
        for at, character in enumerate(path)
        if character in ".["
    ]


def _find_loosely(document: dict[Any, Any], path: str) -> Any:
    """Through keys that differ in case or padding, or are numbers, as CBOR's often are."""
    folded = [str(key).strip().casefold() for key in document]
    for head, rest in [*_cuts(path), (path, None)]:
        if head not in document and folded.count(wanted := head.casefold()) == 1:
            child = list(document.values())[folded.index(wanted)]
            if (found := child if rest is None else find(child, rest)) is not ABSENT:
                return found
    return ABSENT


def _at(items: list[Any], index: str) -> Any:
    return items[int(index)] if index.isdecimal() and int(index) < len(items) else ABSENT


def _pick(items: list[Any], key: str, wanted: str) -> Any:
    key, wanted = key.strip(), wanted.strip().strip("\"'")
    alike = ABSENT
    for item in items:
        name = label(find(item, key))
        if name == wanted:
            return item
        if alike is ABSENT and name is not None and name.casefold() == wanted.casefold():
            alike = item
    return alike


def _walk(value: Any, path: str) -> Iterator[tuple[str, Any]]:
    dot = "." if path else ""
    if isinstance(value, dict):
        for key, child in value.items():
            yield from _walk(child, f"{path}{dot}{key}")
    elif type(value) is list and value and all(type(item) is dict for item in value):
        key = next((key for key in _NAMING_KEYS if _names_each(value, key)), None)
        for index, item in enumerate(value):
            yield from _walk(item, f"{path}[{key}={item[key]}]" if key else f"{path}{dot}{index}")
    else:
        yield path, value


def _names_each(items: list[dict[Any, Any]], key: str) -> bool:
    names = [item.get(key) for item in items]
    usable = all(type(name) in (str, int) and "]" not in str(name) for name in names)
    return usable and len(set(names)) == len(names)
