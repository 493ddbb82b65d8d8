"""Runs a file through a pipeline with no broker, by the same code that serves a stream."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate, chain, islice
from operator import itemgetter
from pathlib import Path
from typing import Any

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
_BATCH = 256  # Records. More are no quicker, since they leave the processor's cache.
_REFUSED = "_refused"  # The stream of rows past `limits.streams`, as in the service.


def choose_pipeline(config: Config, name: str | None) -> str:
    names = list(config.pipelines)
    if name is None and len(names) > 1:
        raise UserError(f"choose one of the pipelines with --pipeline: {', '.join(names)}")
    if name is not None and name not in names:
        raise UserError(f"there is no pipeline {name!r}; {suggest(name, names)}")
    return name or names[0]


@dataclass(slots=True)
class _Row:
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
        self._place = place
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
        self._first_reason: str | None = None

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
            yield self._advance(list(busy.values()))
        if fault:
            raise fault
        for stream in self._streams.values():
            stream.gate.flush(row)
        yield self._advance(list(self._streams.values()))
        for stream in self._streams.values():
            yield from self._flush(stream, _Row(self._topic, Record(b""), 0, seconds))

    def report(self) -> None:
        """Afterwards: warn of refused messages, or raise `UserError` if there were no others."""
        if not self._taken:
            filtered = (
                "no row matches `where`" if self._route.settings.where else "none has a field"
            )
            reason = self._first_reason or (filtered if self._rows else "it ends after its header")
            raise UserError(f"{self._file} has no usable samples: {reason}")
        if self._refused:
            total = counted(self._taken + self._refused, "message")
            say(f"warning: refused {self._refused:,} of {total}; the first, {self._first_reason}")

    def _read(self, row: _Row, busy: dict[str, _Recorded]) -> None:
        route, place, content = self._route, self._place, row.record.content
        try:
            if isinstance(content, bytes):
                documents = route.reader.split(content, self._topic)[0] if content else []
            else:
                is_bad = isinstance(content, BadMessage)
                documents = [content] if is_bad else route.reader.select(content)
        except BadMessage as refusal:
            documents = [refusal]
        for document in documents:
            try:
                name = place.stream(route.reader.key(document) if route.stream_keys else ())
                stream = self._streams.get(name) or self._open(name)
            except BadMessage as refusal:
                name, document = _REFUSED if refusal.code == "limit" else place.stream(), refusal
                stream = self._streams.get(name) or self._streams.setdefault(
                    name, _Recorded(route, name)
                )
            stream.gate.read(document, row)
            busy[name] = stream

    def _open(self, name: str) -> _Recorded:
        if len(self._streams) >= (most := self._route.limits.streams):
            raise BadMessage("limit", f"no room for another stream: limits.streams is {most}")
        return self._streams.setdefault(name, _Recorded(self._route, name))

    def _advance(self, streams: list[_Recorded]) -> list[tuple[str, Event]]:
        found: list[tuple[str, Event, Any]] = []
        positions: list[int] = []
        for stream in streams:
            steps, stream.gate.steps = stream.gate.steps, []
            events = self._number(stream, stream.processor.run(steps))
            found += events
            if len(streams) > 1:  # A row that was held comes after those that it waited for.
                positions += accumulate((row.number for _, _, row in events), max)
        if positions:
            found = [
                each for _, each in sorted(zip(positions, found, strict=True), key=itemgetter(0))
            ]
        for _, event, row in found:
            if event.kind == "error":
                self._locate(event, row)
        return [(name, event) for name, event, _ in found]

    def _number(self, stream: _Recorded, results: list[Result]) -> list[tuple[str, Event, Any]]:
        if self.observe:
            for event in chain.from_iterable(events for _, events in results):
                self.observe(stream.name, event)
        self._taken += sum(type(step) is Parcel for step, _ in results)
        return [(stream.name, *each) for each in stream.outputs.number(results, stream.warn)]

    def _flush(self, stream: _Recorded, end: _Row) -> Iterator[list[tuple[str, Event]]]:
        failure = None
        try:
            results = stream.processor.flush(end)
        except BadMessage as refusal:
            failure, notice = refusal, Notice.refusing(end, refusal)
            results = [(notice, [notice.event])]
        yield [(name, event) for name, event, _ in self._number(stream, results)]
        if failure:
            raise UserError(f"at the end of {self._file}, {failure}")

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
        self._first_reason = self._first_reason or error.fields["reason"]
