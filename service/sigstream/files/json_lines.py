"""Files with one message's payload on each line: JSON Lines, and line protocol."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from sigstream.files.order import backward, runs_backward, warn_of_order
from sigstream.files.record import Record, Source, too_long
from sigstream.files.text import Line, is_filler
from sigstream.messages.paths import find
from sigstream.messages.payloads.point import Point
from sigstream.messages.payloads.survey import decode
from sigstream.messages.refusal import BadMessage

_OPENS = re.compile(r"\s*(\[\s*\{?|\{)\s*$|\s*\[\s*\{.*\},\s*$")
_STRING = re.compile(r'"(?:[^"\\]|\\.)*+"?')
_SAMPLED = 50  # Messages from which the order is judged.
# A log of messages is in the order of arrival, in which a few may well be late.
_FEWEST_BACKWARD_STEPS = 4


def read_payloads(lines: Iterator[Line], source: Source) -> Iterator[Record]:
    """A record for each message, oldest first. Indented JSON may take many lines for one."""
    records = _messages(lines, source)
    if not source.time and source.settings.payload == "auto":
        return records
    if source.path is None:
        return _watching_the_order(records, source)
    sample = list(islice(records, _SAMPLED))
    stamps = [_stamp(record, source) for record in sample]
    records = chain(sample, records)
    return backward(records) if runs_backward(stamps, source, _FEWEST_BACKWARD_STEPS) else records


def _messages(lines: Iterator[Line], source: Source) -> Iterator[Record]:
    spread = None  # The first line tells, so that in JSON Lines a broken one spoils no other.
    for line in lines:
        if line.cut:
            yield too_long(line)
        elif not is_filler(line.text):
            spread = bool(_OPENS.match(line.text)) if spread is None else spread
            yield _gathered(line, lines, source) if spread else Record(line.text.encode(), line)


def _gathered(first: Line, lines: Iterator[Line], source: Source) -> Record:
    """The message that starts on a line and ends where its brackets close."""
    texts, size, depth = [], 0, 0
    for line in chain([first], lines):
        if (size := size + len(line.text) + 1) <= source.limits.payload_bytes:
            texts.append(line.text)
        bare = _STRING.sub("", line.text)
        depth += sum(map(bare.count, "[{")) - sum(map(bare.count, "]}"))
        if depth <= 0:
            break
    if size <= source.limits.payload_bytes:
        return Record("\n".join(texts).encode(), first)
    reason = (
        "the JSON is longer than limits.payload_bytes; `jq -c '.[]'` splits an array into lines"
    )
    return Record(BadMessage("limit", reason), first)


def _watching_the_order(records: Iterator[Record], source: Source) -> Iterator[Record]:
    stamps = []
    for record in islice(records, _SAMPLED):
        yield record
        stamps.append(_stamp(record, source))
        if runs_backward(stamps, source, _FEWEST_BACKWARD_STEPS):
            warn_of_order(source)
            break
    yield from records


def _stamp(record: Record, source: Source) -> Any:
    """The time of a message's first document, as it is written, or None."""
    if not isinstance(record.content, bytes):
        return None
    try:
        documents = decode(record.content, source.settings.payload, source.limits)[0]
    except BadMessage:
        return None
    if documents and source.time:
        return find(documents[0], source.time)
    return documents[0].time if documents and type(documents[0]) is Point else None
