"""Runs a file through a pipeline with no broker, by the same code that serves a stream."""

from collections.abc import Iterator
from pathlib import Path

from sigstream.commands.terminal import counted, say
from sigstream.config.keys import Config
from sigstream.errors import UserError
from sigstream.files.record import Record
from sigstream.files.recording import read_recording
from sigstream.messages.refusal import BadMessage
from sigstream.streams.route import Route
from sigstream.streams.stream import Stream
from sigstream_pipelines import Event
from sigstream_pipelines.errors import suggest

_SERIAL_DATES = (36_526, 54_789)  # The years 2000 to 2049, as spreadsheets count days.


def choose_pipeline(config: Config, name: str | None) -> str:
    names = list(config.pipelines)
    if name is None and len(names) > 1:
        raise UserError(f"choose one of the pipelines with --pipeline: {', '.join(names)}")
    if name is not None and name not in names:
        raise UserError(f"there is no pipeline {name!r}; {suggest(name, names)}")
    return name or names[0]


class Replay:
    """Iterating gives the events of one file."""

    def __init__(self, route: Route, path: Path, far: Path | None = None) -> None:
        self._stream = Stream(route)
        self._settings = route.settings
        self._topic = str(path).encode(errors="replace").decode()
        self._records = read_recording(
            path, route.pipeline.fields, route.settings.time, far, route.limits
        )
        self._taken = 0
        self._refused = 0
        self._first_reason: str | None = None

    def __iter__(self) -> Iterator[Event]:
        seconds = 0.0
        for record in self._records:
            events = self._play(record)
            if not self._taken and not self._refused:
                self._warn_of_serial_dates(record)
            if events and events[0].kind == "error":
                self._locate(events[0], record, seconds)
            else:
                self._taken += 1
            seconds += record.seconds
            yield from events
        try:
            yield from self._stream.flush()
        except BadMessage as refusal:
            yield from self._stream.refuse(refusal, self._topic, b"")
            raise UserError(f"at the end of {self._topic}, {refusal}") from None

    def report(self) -> None:
        """Afterwards: warn of refused messages, or raise `UserError` if there were no others."""
        if not self._taken:
            reason = self._first_reason or "it ends after its header"
            raise UserError(f"{self._topic} has no usable samples: {reason}")
        if self._refused:
            total = counted(self._taken + self._refused, "message")
            say(f"warning: refused {self._refused:,} of {total}; the first, {self._first_reason}")

    def _play(self, record: Record) -> list[Event]:
        if isinstance(record.content, bytes):
            return self._stream.feed(self._topic, record.content)
        try:
            if isinstance(record.content, BadMessage):
                raise record.content
            return self._stream.take(record.content)
        except BadMessage as refusal:
            text = record.line.text if record.line else ""
            return self._stream.refuse(refusal, self._topic, text.encode())

    def _warn_of_serial_dates(self, record: Record) -> None:
        key = self._settings.time
        if self._settings.time_unit != "auto" or not key or not isinstance(record.content, dict):
            return
        stamp = record.content.get(key)
        if isinstance(stamp, int | float) and _SERIAL_DATES[0] <= stamp < _SERIAL_DATES[1]:
            say(
                f"warning: {key}: {stamp} is read as seconds. If it is a spreadsheet's date, export"
                ' it as YYYY-MM-DD; if not, set time_unit = "s"'
            )

    def _locate(self, error: Event, record: Record, seconds: float) -> None:
        place = f"line {record.line.number}" if record.line else f"at {seconds:.2f} s"
        hint = "; it is not UTF-8" if record.line and "\ufffd" in record.line.text else ""
        error.fields["reason"] = f"{place}: {error.fields['reason']}{hint}"
        if record.line:
            error.fields["line"] = record.line.number
        self._refused += 1
        self._first_reason = self._first_reason or error.fields["reason"]
