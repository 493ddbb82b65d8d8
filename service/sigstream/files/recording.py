"""Any file of samples as a run of messages. Its content tells its kind, and else its name."""

import io
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

from sigstream.config.keys import ServiceLimits
from sigstream.config.reading import Payload, ReadingSettings
from sigstream.errors import UserError
from sigstream.files.binary import read_cbor, read_one_payload, read_pcm
from sigstream.files.csv.table import read_table
from sigstream.files.json_lines import read_payloads
from sigstream.files.record import Record, Source
from sigstream.files.text import Line, encoding_of, is_filler, open_binary, read_lines
from sigstream.messages.payloads import line_protocol
from sigstream.messages.payloads.survey import decode, guess
from sigstream.messages.refusal import BadMessage
from sigstream.messages.wire import is_binary

STANDARD_INPUT = Path("-")

_SOUND_STARTS = (b"RIFF", b"RF64", b"fLaC", b"OggS", b"FORM\0", b"ID3\2", b"ID3\3", b"ID3\4")
_SOUND_SUFFIXES = {".wav", ".flac", ".ogg", ".opus", ".mp3", ".aif", ".aiff", ".caf", ".au", ".m4a"}
_JSON_SUFFIXES = {".jsonl", ".ndjson", ".json"}
_CBOR_SUFFIXES = {".cbor", ".senmlc"}
_TABLE_SUFFIXES = {".csv", ".tsv"}
_MOST_COMMENTS = 100
_OTHER_STARTS = {
    b"PK\3\4": "a workbook or a zip archive; save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "a workbook; save the sheet as CSV",
    b"\x1f\x8b": "compressed; unpack it, or pipe it in and give - as the file",
    b"PAR1": "Parquet; convert it to CSV or JSON Lines",
}


def read_recording(
    path: Path,
    fields: Sequence[str] = (),
    time: str | None = None,
    far: Path | None = None,
    limits: ServiceLimits | None = None,
    *,
    settings: ReadingSettings | None = None,
    far_channels: int = 1,
    warn: Callable[[str], None] | None = None,
) -> Iterator[Record]:
    """The messages in a file, oldest first, read as they are asked for.

    `fields` and `time` pick a table's columns, and `fields` names the channels of audio. `settings`
    are those of the pipeline that the messages are for. Raises `UserError` if the file as a whole
    can't be used; a bad line is a record like any other.
    """
    piped = path == STANDARD_INPUT
    with open(sys.stdin.fileno(), "rb", closefd=False) if piped else open_binary(path) as file:
        source = Source(
            name="the standard input" if piped else str(path),
            path=None if piped or not file.seekable() else path,
            fields=fields,
            time=time,
            settings=settings or ReadingSettings(),
            for_pipeline=settings is not None,
            limits=limits or ServiceLimits(),
            warn=warn or (lambda _: None),
        )
        suffix = path.suffix.lower()
        if file.peek(8).startswith(_SOUND_STARTS) or suffix in _SOUND_SUFFIXES:
            yield from _read_audio(source, far, far_channels)
        elif far:
            raise UserError(
                f"--far goes with a microphone's recording, but {source.name} is not audio"
            )
        elif source.settings.payload == "pcm":
            yield from read_pcm(file, source, len(fields) + far_channels - 1 or 1)
        else:
            yield from _choose_reader(file.peek(8), source, suffix)(file, source)


def read_documents(
    path: Path, limits: ServiceLimits | None = None
) -> Iterator[tuple[Any, Payload]]:
    """A file's usable documents, whole, each with the `payload` key that it needs."""
    for record in read_recording(path, limits=limits):
        if isinstance(record.content, dict):
            yield record.content, "auto"
        elif isinstance(record.content, bytes):
            kind = guess(record.content)
            with suppress(BadMessage):
                for document in decode(record.content, kind, limits)[0]:
                    yield document, kind


def _read_audio(source: Source, far: Path | None, far_channels: int) -> Iterator[Record]:
    if source.path is None:
        raise UserError("audio can't be read from a pipe; save it as a file first")
    from sigstream.files.sound import read_sound, self_described  # Its libraries are slow to load.

    records = read_sound(source.path, source.fields, far, far_channels)
    as_sent = source.settings.envelope and not source.settings.dtype
    return records if as_sent else map(self_described, records)


def _choose_reader(
    start: bytes, source: Source, suffix: str
) -> Callable[[io.BufferedReader, Source], Iterator[Record]]:
    for magic, what in _OTHER_STARTS.items():
        if start.startswith(magic):
            raise UserError(f"{source.name} is {what}")
    payload = source.settings.payload
    text = start[:200].decode(encoding_of(start), errors="ignore")
    if suffix == ".gpx" or text.lstrip().startswith(("<?xml", "<gpx")):
        from sigstream.files.gpx import read_gpx  # Loaded only where it is used.

        return read_gpx
    if suffix in _CBOR_SUFFIXES or (payload in ("cbor", "senml") and is_binary(start)):
        if source.for_pipeline and payload not in ("cbor", "senml"):
            raise UserError(f'{source.name} is CBOR; set payload = "cbor" or "senml"')
        return read_cbor
    if payload == "sparkplug" and suffix not in _TABLE_SUFFIXES:
        return read_one_payload
    return lambda file, source: _read_text(file, source, suffix)


def _read_text(file: io.BufferedReader, source: Source, suffix: str) -> Iterator[Record]:
    lines = read_lines(file, source.limits.payload_bytes)
    opening = []
    for line in lines:
        # A comment may yet turn out to be a table's header.
        if line.text.startswith("#") or not is_filler(line.text):
            opening.append(line)
            if not line.text.startswith("#") or len(opening) == _MOST_COMMENTS:
                break
    if not opening:
        raise UserError(f"{source.name} is empty")
    payloads = suffix in _JSON_SUFFIXES or (
        suffix not in _TABLE_SUFFIXES and _are_payloads(opening, source)
    )
    return (read_payloads if payloads else read_table)(chain(opening, lines), source)


def _are_payloads(opening: list[Line], source: Source) -> bool:
    """Whether a file's first line after any comments is a message, and not part of a table."""
    text = opening[-1].text
    if source.settings.payload == "line-protocol" or line_protocol.is_line(text):
        return True
    bare_number = len(opening) == 1 and re.fullmatch(r"\s*-?[\d.]+\s*", text)
    return bool(bare_number) or text.lstrip().startswith(("{", "["))
