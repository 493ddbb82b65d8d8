"""What a file's readers are asked for, and what they give: one message at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from msgspec import Struct

from sigstream.config.keys import ServiceLimits
from sigstream.config.reading import ReadingSettings
from sigstream.files.text import Line
from sigstream.messages.refusal import BadMessage


@dataclass(frozen=True)
class Source:
    """A file, and what is wanted of it. `path` is None if it can be read only once, as a pipe."""

    name: str
    path: Path | None
    fields: Sequence[str]
    time: str | None
    settings: ReadingSettings
    for_pipeline: bool
    limits: ServiceLimits
    warn: Callable[[str], None]

    @property
    def keys(self) -> list[str]:
        """All that is to be read, or none for everything."""
        others = [self.time, *self.settings.stream_keys, *(self.settings.where or ())]
        return list(dict.fromkeys([*self.fields, *filter(None, others)])) if self.fields else []


class Record(Struct, gc=False):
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
