"""Any file of samples as a run of messages. Its content tells its kind, and else its name."""

import re
import sys
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

from sigstream.config.keys import ServiceLimits
from sigstream.errors import UserError
from sigstream.files.csv.table import read_table
from sigstream.files.json_lines import read_json_lines
from sigstream.files.record import Record
from sigstream.files.text import is_filler, open_binary, read_lines

STANDARD_INPUT = Path("-")

_SOUND_STARTS = (b"RIFF", b"RF64", b"fLaC", b"OggS", b"FORM\0", b"ID3\2", b"ID3\3", b"ID3\4")
_SOUND_SUFFIXES = {".wav", ".flac", ".ogg", ".opus", ".mp3", ".aif", ".aiff", ".caf", ".au", ".m4a"}
_JSON_SUFFIXES = {".jsonl", ".ndjson", ".json"}
_OTHER_STARTS = {
    b"PK\3\4": "a workbook or a zip archive; save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "a workbook; save the sheet as CSV",
    b"\x1f\x8b": "compressed; unpack it, or pipe it in and give - as the file",
    b"<?xml": "XML; convert it to CSV or JSON Lines",
    b"PAR1": "Parquet; convert it to CSV or JSON Lines",
}


def read_recording(
    path: Path,
    fields: Sequence[str] = (),
    time: str | None = None,
    far: Path | None = None,
    limits: ServiceLimits | None = None,
) -> Iterator[Record]:
    """The messages in a CSV, JSON Lines or audio file, read as they are asked for.

    `fields` and `time` pick a table's columns, and `fields` names the channels of audio. Raises
    `UserError` if the file as a whole can't be used; a bad line is a record like any other.
    """
    piped = path == STANDARD_INPUT
    name = "the standard input" if piped else str(path)
    with open(sys.stdin.fileno(), "rb", closefd=False) if piped else open_binary(path) as file:
        start = file.peek(8)
        if start.startswith(_SOUND_STARTS) or path.suffix.lower() in _SOUND_SUFFIXES:
            if piped or not file.seekable():
                raise UserError("audio can't be read from a pipe; save it as a file first")
            from sigstream.files.sound import read_sound  # Its libraries are slow to load.

            yield from read_sound(path, fields, far)
            return
        if far:
            raise UserError(f"--far goes with a microphone's recording, but {name} is not audio")
        for magic, what in _OTHER_STARTS.items():
            if start.startswith(magic):
                raise UserError(f"{name} is {what}")
        lines = read_lines(file, (limits or ServiceLimits()).payload_bytes)
        first = next((line for line in lines if _has_content(line.text)), None)
        if first is None:
            raise UserError(f"{name} is empty")
        lines = chain([first], lines)
        if path.suffix.lower() in _JSON_SUFFIXES or _looks_like_json(first.text, path):
            yield from read_json_lines(lines, name)
        else:
            yield from read_table(lines, name, [*fields, time] if fields and time else fields)


def _has_content(text: str) -> bool:
    """A comment may yet turn out to be a table's header."""
    return not is_filler(text) or text.startswith("#")


def _looks_like_json(text: str, path: Path) -> bool:
    payload = re.match(r"\s*([\[{]|-?[\d.]+\s*$)", text)
    return payload is not None and path.suffix.lower() not in (".csv", ".tsv")
