"""Runs a file through a pipeline with no broker, by the same code that serves a stream."""

from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate, chain, islice
from operator import itemgetter
from pathlib import Path
from typing import Any, cast

from msgspec import Struct

from sigstream.commands.terminal import counted, say
from sigstream.config.keys import Config
from sigstream.errors import UserError
from sigstream.files.record import Record
from sigstream.files.recording import STANDARD_INPUT, read_recording
from sigstream.messages.reading import Memory
from sigstream.messages.refusal import BadMessage
from sigstream.mqtt.topics import MAIN
from sigstream.streams.arrivals.gate import Gate
from sigstream.streams.outputs import Outputs
from sigstream.streams.processing import Processor
from sigstream.streams.route import Route
from sigstream.streams.routing.naming import Place
from sigstream.streams.steps import Notice, Parcel, Result
from sigstream_pipelines import Event
from sigstream_pipelines.errors import suggest

_SERIAL_DATES = (36_526, 54_789)  # The years 2000 to 2049, as spreadsheets count days.
_BATCH = 512  # Records. More are no quicker, since they leave the processor's cache.
_REFUSED = "_refused"  # The stream of rows past `limits.streams`, as in the service.


def choose_pipeline(config: Config, name: str | None) -> str:
    names = list(config.pipelines)
    if name is None and len(names) > 1:
        raise UserError(f"choose one of the pipelines with --pipeline: {', '.join(names)}")
    if name is not None and name not in names:
        raise UserError(f"there is no pipeline {name!r}; {suggest(name, names)}")
    return name or names[0]


class _Row(Struct):
    """A record as the source of events. `seconds` is where it starts, in audio."""

    topic: str
    record: Record
    number: int
    seconds: float

    @property
    def payload(self) -> bytes:
        content, line = self.record.content, self.record.line
        return content if isinstance(content, bytes) else line.text.encode() if line else b""


class _Recorded:
    """A stream of a file."""

    def __init__(self, route: Route, name: str) -> None:
        self.name = name
        self.gate = Gate(route, name, {}, Memory(), recorded=True)
        self.processor = Processor(route, {}, recorded=True)
        self.outputs = Outputs(route, name, {})

    def warn(self, reason: str) -> None:
        say(f"warning: {reason}" if self.name == MAIN else f"warning: {self.name}: {reason}")


class Replay:
    """Iterating gives the events of one file, as if its messages had come on `topic`.

    A row holds all the fields, even if the pipeline joins them from several topics. Warnings go to
    standard error. `observe` sees each stream's events as the stages gave them.
    """

    def __init__(
        self, route: Route, path: Path, far: Path | None = None, topic: str | None = None
    ) -> None:
        self.observe: Callable[[str, Event], None] | None = None
        self._route = route
        self._file = str(path).encode(errors="replace").decode()
        self._topic = topic or self._file
        if (place := route.naming.locate(topic) if topic else Place(None, (0,))) is None:
            raise UserError(
                f"--topic {topic} is not among the pipeline's input, {route.describe_input()}"
            )
        self._place, self._name = place, place.stream()
        self._records = read_recording(
            path,
            route.pipeline.fields,
            route.settings.time,
            far,
            route.limits,
            settings=route.settings,
            far_channels=route.pipeline.far_channels,
            warn=lambda text: say(f"warning: {text}"),
        )
        # A pipe is answered line by line. With `repeat_s`, one row may give thousands of events.
        piped = path == STANDARD_INPUT or not path.is_file()
        self._batch = 1 if piped or route.settings.repeat_s else _BATCH
        self._streams: dict[str, _Recorded] = {}
        self._rows = self._taken = self._refused = 0
        self._first_refusal: tuple[int, str] | None = None  # Its row and its reason.

    def __iter__(self) -> Iterator[Event]:
        return (event for batch in self.batches() for _, event in batch)

    def batches(self) -> Iterator[list[tuple[str, Event]]]:
        """The events, some at a time and in the order of the rows, each with its stream's name."""
        seconds, row = 0.0, _Row(self._topic, Record(b""), 0, 0.0)
        fault: UserError | None = None
        while fault is None:
            busy: dict[str, _Recorded] = {}
            before = self._rows
            try:
                for record in islice(self._records, self._batch):
                    if not self._rows:
                        self._warn_of_serial_dates(record)
                    self._rows += 1
                    self._read(row := _Row(self._topic, record, self._rows, seconds), busy)
                    seconds += record.seconds
            except UserError as error:  # The rows before the damage still count.
                fault = error
            if self._rows == before:
                break
            yield self._advance(busy.values())
        if fault:
            raise fault
        for stream in self._streams.values():
            stream.gate.flush(row)
        yield self._advance(self._streams.values())
        for stream in self._streams.values():
            yield from self._flush(stream, _Row(self._topic, Record(b""), self._rows, seconds))

    def report(self) -> None:
        """Afterwards: warn of refused messages, or raise `UserError` if there were no others."""
        if self._first_refusal:
            reason = self._first_refusal[1]
        elif not self._rows:
            reason = "it ends after its header"
        else:
            reason = (
                "no row matches `where`" if self._route.settings.where else "no row has a field"
            )
        if not self._taken:
            raise UserError(f"{self._file} has no usable samples: {reason}")
        if self._refused:
            total = counted(self._taken + self._refused, "message")
            say(f"warning: refused {self._refused:,} of {total}; the first, {reason}")

    def _read(self, row: _Row, busy: dict[str, _Recorded]) -> None:
        reader, content = self._route.reader, row.record.content
        try:
            if isinstance(content, dict):
                documents = reader.select(content)
            elif isinstance(content, bytes):
                documents = reader.split(content, self._topic)[0] if content else []
            else:
                documents = [content]
        except BadMessage as refusal:
            documents = [refusal]
        for document in documents:
            name = self._name
            if self._route.stream_keys:
                name, document = self._sort(document)
            if (stream := self._streams.get(name)) is None:
                stream = self._streams[name] = _Recorded(self._route, name)
            stream.gate.read(document, row)
            busy[name] = stream

    def _sort(self, document: Any) -> tuple[str, Any]:
        """The document's stream and the document, or else where to report why not, and that."""
        try:
            name = self._place.stream(self._route.reader.key(document))
        except BadMessage as refusal:
            return self._name, refusal
        if name in self._streams or len(self._streams) < (most := self._route.limits.streams):
            return name, document
        return _REFUSED, BadMessage(
            "limit", f"no room for another stream: limits.streams is {most}"
        )

    def _advance(self, streams: Iterable[_Recorded]) -> list[tuple[str, Event]]:
        parts = []
        for stream in streams:
            steps, stream.gate.steps = stream.gate.steps, []
            parts.append(self._number(stream, stream.processor.run(steps)))
        if len(parts) == 1:
            return parts[0][1]
        placed = [
            each for positions, events in parts for each in zip(positions, events, strict=True)
        ]
        return [event for _, event in sorted(placed, key=itemgetter(0))]

    def _number(
        self, stream: _Recorded, results: list[Result]
    ) -> tuple[Iterable[int], list[tuple[str, Event]]]:
        """The events to print, and where each stands among other streams'."""
        name = stream.name
        if self.observe:
            for event in chain.from_iterable(given for _, given in results):
                self.observe(name, event)
        self._taken += [type(step) for step, _ in results].count(Parcel)
        numbered = cast(list[tuple[Event, _Row]], [*stream.outputs.number(results, stream.warn)])
        for event, row in numbered:
            if event.kind == "error":
                self._locate(event, row)
        # A row that was held follows those it waited for.
        places = accumulate((row.number for _, row in numbered), max)
        return places, [(name, event) for event, _ in numbered]

    def _flush(self, stream: _Recorded, end: _Row) -> Iterator[list[tuple[str, Event]]]:
        try:
            results = stream.processor.flush(end)
        except BadMessage as refusal:
            notice = Notice.refusing(end, refusal)
            yield self._number(stream, [(notice, [notice.event])])[1]
            raise UserError(f"at the end of {self._file}, {refusal}") from None
        yield self._number(stream, results)[1]

    def _warn_of_serial_dates(self, record: Record) -> None:
        settings = self._route.settings
        key = settings.time
        if settings.time_unit != "auto" or not key or not isinstance(record.content, dict):
            return
        stamp = record.content.get(key)
        if isinstance(stamp, int | float) and _SERIAL_DATES[0] <= stamp < _SERIAL_DATES[1]:
            say(
                f"warning: {key}: {stamp} is read as seconds. If it is a spreadsheet's date, export"
                ' it as YYYY-MM-DD; if not, set time_unit = "s"'
            )

    def _locate(self, error: Event, row: _Row) -> None:
        line = row.record.line
        place = f"line {line.number}" if line else f"at {row.seconds:.2f} s"
        hint = "; it is not UTF-8" if line and "\ufffd" in line.text else ""
        error.fields["reason"] = f"{place}: {error.fields['reason']}{hint}"
        if line:
            error.fields["line"] = line.number
        self._refused += 1
        if self._first_refusal is None or row.number < self._first_refusal[0]:
            self._first_refusal = row.number, error.fields["reason"]
