"""GPX 1.0 and 1.1, read a piece at a time: a document for each point."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any
from xml.parsers import expat

from sigstream.errors import UserError
from sigstream.files.csv.cells import read_cell
from sigstream.files.record import Record, Source
from sigstream.files.text import Line, encoding_of

_POINTS = ("trkpt", "rtept", "wpt")
_OTHER_NAMES = {
    "latitude": "lat", "longitude": "lon", "lng": "lon", "long": "lon",
    "elevation": "ele", "altitude": "ele", "alt": "ele",
}  # fmt: skip
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""")
_READ_AT_ONCE = 2**16
_MOST_PLACES = 100_000  # Waypoints come before any track, so they are held until the end.


def read_gpx(file: io.BufferedReader, source: Source) -> Iterator[Record]:
    """The points of the tracks, or if there are none, of the routes, or else the waypoints.

    A point has `lat`, `lon`, each element inside it by its own name, and its `track`'s name.
    """
    if source.for_pipeline and not source.time:
        source.warn(f'the times in {source.name} are not used; set time = "time", or give --time')
    places: dict[str, list[Record]] = {"rtept": [], "wpt": []}
    tracked = False
    for kind, line, point in _points(file, source):
        record = Record(_wanted(point, source), Line(line, ""))
        if kind == "trkpt":
            tracked = True
            yield record
        elif len(places[kind]) <= _MOST_PLACES:
            places[kind].append(record)
    untracked = [] if tracked else places["rtept"] or places["wpt"]
    if not tracked and not untracked:
        raise UserError(f"{source.name} has no track, route or waypoint")
    if len(untracked) > _MOST_PLACES:
        raise UserError(f"{source.name} has over {_MOST_PLACES:,} points outside a track")
    yield from untracked


def _points(file: io.BufferedReader, source: Source) -> Iterator[tuple[str, int, dict[str, Any]]]:
    with io.TextIOWrapper(file, _encoding(file.peek(200)), "replace") as text:
        yield from _Parser(source).points(text)


def _wanted(point: dict[str, Any], source: Source) -> dict[str, Any]:
    """The wanted keys; or all, if it has no wanted field, so that the error can list them."""
    names = {key: "time" if key == source.time else key.lower() for key in source.keys}
    names = {
        key: key if key in point else _OTHER_NAMES.get(name, name) for key, name in names.items()
    }
    wanted = {key: point[name] for key, name in names.items() if name in point}
    return wanted if wanted.keys() & source.fields else point


def _encoding(start: bytes) -> str:
    """expat itself knows none of the encodings with several bytes a character but Unicode's."""
    if declared := _DECLARED.match(start):
        with suppress(LookupError, UnicodeError):
            if b"<?xml".decode(name := declared[1].decode(), "replace") == "<?xml":
                return name
    return encoding_of(start)


class _Parser:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._expat = expat.ParserCreate()
        self._expat.StartElementHandler = self._start
        self._expat.EndElementHandler = self._end
        self._expat.CharacterDataHandler = self._characters
        self._expat.EntityDeclHandler = self._entity
        self._open: list[str] = []
        self._text: list[str] = []
        self._track: str | None = None
        self._point: dict[str, Any] | None = None
        self._line = 0
        self._ready: list[tuple[str, int, dict[str, Any]]] = []
        self._unfinished = 0  # Characters read since an element outside a point, or a point, ended.

    def points(self, text: IO[str]) -> Iterator[tuple[str, int, dict[str, Any]]]:
        """Each point's element, the line that it starts on, and its values."""
        name = self._source.name
        piece = text.read(_READ_AT_ONCE).lstrip()
        given = False
        while True:
            fault = self._feed(piece)
            given |= bool(self._ready)
            yield from self._ready
            self._ready.clear()
            if fault and not (given and not piece):
                raise UserError(f"{name} is not valid GPX: {fault}")
            if fault:  # A logger that loses power leaves its elements open.
                self._source.warn(f"{name} is cut off; the points before that were read")
            if not piece:
                return
            piece = text.read(_READ_AT_ONCE)

    def _feed(self, piece: str) -> str | None:
        if self._unfinished > self._source.limits.payload_bytes:
            return "an element is longer than limits.payload_bytes"
        self._unfinished += len(piece)
        try:
            self._expat.Parse(piece, not piece)
        except (expat.ExpatError, ValueError) as error:
            return str(error)
        return None

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(":")[2]
        if not self._open and name != "gpx":
            raise ValueError(f"it is XML with the root {name[:40]!r}; convert it to CSV")
        self._open.append(name)
        if len(self._open) > self._source.limits.payload_depth:
            raise ValueError("it is nested past limits.payload_depth")
        self._text.clear()
        if name == "trk":
            self._track = None
        elif name in _POINTS and self._point is None:
            self._point = {key: read_cell(attributes.get(key, ""), ".") for key in ("lat", "lon")}
            self._line = self._expat.CurrentLineNumber

    def _characters(self, text: str) -> None:
        self._text.append(text)

    def _end(self, _tag: str) -> None:
        name, text = self._open.pop(), "".join(self._text).strip()
        self._text.clear()
        if self._point is None:
            self._unfinished = 0
            if name == "name" and self._open[-1:] == ["trk"]:
                self._track = text
        elif name in _POINTS:
            track = {"track": self._track} if self._track and name == "trkpt" else {}
            self._ready.append((name, self._line, self._point | track))
            self._point, self._unfinished = None, 0
        elif text:
            self._point.setdefault(name, text if name == "time" else read_cell(text, "."))

    def _entity(self, *_: object) -> None:
        raise ValueError("it declares entities, which could expand without limit")
