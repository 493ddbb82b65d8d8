"""InfluxDB's line protocol: `measurement,tag=text field=1.5,count=3i 1700000000000000000`."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from sigstream.messages.payloads.point import Point
from sigstream.messages.refusal import BadMessage, quote
from sigstream.messages.times import seconds
from sigstream.messages.wire import text_of

_NAME = r"(?:[^\\, =\n]|\\.)++"
_TEXT = r"(?:[^\\, \n]|\\.)++"
_VALUE = r'"(?:[^"\\]|\\[\s\S])*+"|[^,"\s]++'
_TAG = re.compile(rf",({_NAME})=({_TEXT})")
_FIELD = re.compile(rf",?({_NAME})=({_VALUE})")
_LINE = re.compile(
    rf"(?P<measurement>{_TEXT})(?P<tags>(?:,{_NAME}={_TEXT})*+)"
    rf" ++(?P<fields>{_NAME}=(?:{_VALUE})(?:,{_NAME}=(?:{_VALUE}))*+)"
    r"(?: ++(?P<time>-?[0-9]{1,19}))?[ \t\r]*+(?:\n|\Z)"
)
_BLANKS_AND_COMMENTS = re.compile(r"(?:\s|#.*+)*+")
_INTEGER = re.compile(r"-?[0-9]{1,20}i|[0-9]{1,20}u")
_FLOAT = re.compile(r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?")
_BOOLEANS = dict.fromkeys(("t", "T", "true", "True", "TRUE"), True)
_BOOLEANS |= dict.fromkeys(("f", "F", "false", "False", "FALSE"), False)


def decode(payload: bytes, time_unit: str = "auto") -> list[Point | BadMessage]:
    """A point for each line, with its tags, its fields and `measurement`, oldest first.

    Lines that can't be read spoil no others. The first one's fault stands in its place.
    """
    points: list[Point | BadMessage] = []
    faulty = False
    for line in _lines(text_of(payload)):
        try:
            points.append(_point(line, time_unit))
        except BadMessage as fault:
            if not faulty:
                points.append(fault)
            faulty = True
    times = [point.time for point in points if type(point) is Point and point.time is not None]
    newest_first = len(times) == len(points) and all(b < a for a, b in pairwise(times))
    return points[::-1] if newest_first else points


def is_line(text: str) -> bool:
    """Whether a text starts with a line of the protocol, comments aside."""
    return isinstance(next(_lines(text), None), re.Match)


def _lines(text: str) -> Iterator[re.Match[str] | str]:
    at = 0
    while (gap := _BLANKS_AND_COMMENTS.match(text, at)) and (at := gap.end()) < len(text):
        if line := _LINE.match(text, at):
            yield line
            at = line.end()
        else:
            end = text.find("\n", at) + 1 or len(text)
            yield text[at:end].strip()
            at = end


def _point(line: re.Match[str] | str, time_unit: str) -> Point:
    if isinstance(line, str):
        raise BadMessage("malformed", f"{quote(line)} is not line protocol")
    point = Point(seconds(int(line["time"]), "the timestamp", time_unit) if line["time"] else None)
    point["measurement"] = _unescaped(line["measurement"], ", ")
    for key, text in _TAG.findall(line["tags"]):
        point[_unescaped(key)] = _unescaped(text)
    for key, text in _FIELD.findall(line["fields"]):
        point[_unescaped(key)] = _value(key, text)
    return point


def _value(key: str, text: str) -> Any:
    if _FLOAT.fullmatch(text):
        return float(text)
    if _INTEGER.fullmatch(text):
        return int(text[:-1])
    if text.startswith('"'):
        return _unescaped(text[1:-1], '"')
    if text in _BOOLEANS:
        return _BOOLEANS[text]
    if text.lower().lstrip("+-") in ("nan", "inf"):  # Not allowed, but it is what C prints.
        return None
    raise BadMessage("malformed", f"{key[:40]}: {quote(text)} is no value of line protocol")


def _unescaped(text: str, special: str = ",= ") -> str:
    """A backslash before anything but a special character or itself is an ordinary one."""
    return re.sub(rf"\\([{special}\\])", r"\1", text) if "\\" in text else text
