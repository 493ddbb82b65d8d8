"""Files of binary payloads: bare PCM, a sequence of CBOR items, or one Sparkplug B message."""

import io
from collections.abc import Iterator

from sigstream.errors import UserError
from sigstream.files.record import Record, Source
from sigstream.files.text import read_whole
from sigstream.messages.payloads.pcm import WIDTHS
from sigstream.messages.refusal import BadMessage

_MESSAGE_S = 0.01
_FRAMES_WITHOUT_A_RATE = 160


def read_pcm(file: io.BufferedReader, source: Source, channels: int) -> Iterator[Record]:
    rate, width = source.settings.rate, WIDTHS[source.settings.dtype or "int16"] * channels
    frames = max(1, round(rate * _MESSAGE_S)) if rate else _FRAMES_WITHOUT_A_RATE
    while piece := file.read(frames * width):
        yield Record(piece, seconds=len(piece) / width / rate if rate else 0.0)


def read_cbor(file: io.BufferedReader, source: Source) -> Iterator[Record]:
    from sigstream.messages.payloads import cbor  # Loaded only where it is used.

    try:
        yield from map(Record, cbor.items(read_whole(file, source.name), source.limits))
    except BadMessage as fault:  # There is no telling where the next item starts.
        raise UserError(f"can't read on in {source.name}: {fault}") from None


def read_one_payload(file: io.BufferedReader, source: Source) -> Iterator[Record]:
    yield Record(read_whole(file, source.name))
