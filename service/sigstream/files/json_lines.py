"""JSON Lines files: each line is the payload of one message."""

import re
from collections.abc import Iterator

from sigstream.errors import UserError
from sigstream.files.record import Record, too_long
from sigstream.files.text import Line, is_filler

_SPREAD_OR_LISTED = re.compile(r"\s*([\[{]\s*$|\[\s*\{)")


def read_json_lines(lines: Iterator[Line], name: str) -> Iterator[Record]:
    """Raises `UserError` if the file is one JSON document instead."""
    started = False
    for line in lines:
        if is_filler(line.text) and not line.cut:
            continue
        if not started and _SPREAD_OR_LISTED.match(line.text):
            raise UserError(
                f"{name} is a JSON array or indented JSON, but each message needs a line of its"
                " own; `jq -c '.[]'` converts an array, and `jq -c .` indented objects"
            )
        started = True
        yield too_long(line) if line.cut else Record(line.text.encode(), line)
