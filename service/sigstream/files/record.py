"""What a file's readers give: one message at a time."""

from dataclasses import dataclass
from typing import Any

from sigstream.files.text import Line
from sigstream.messages.refusal import BadMessage


@dataclass(slots=True)
class Record:
    """One message's worth of a file.

    content: a document, a payload still to be parsed, or why the line can't be used.
    line: where it starts, in a text file.
    seconds: how long it lasts, if it is audio.
    """

    content: dict[str, Any] | bytes | BadMessage
    line: Line | None = None
    seconds: float = 0.0


def too_long(line: Line) -> Record:
    return Record(BadMessage("limit", "the line is longer than limits.payload_bytes"), line)
