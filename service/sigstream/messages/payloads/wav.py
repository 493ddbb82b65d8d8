"""WAV files as messages. They are small and many, and libsndfile takes too long to open each."""

import struct

from sigstream.messages.payloads.pcm import WIDTHS, Sound
from sigstream.messages.refusal import BadMessage

MOST_CHANNELS = 64

_CHUNK = struct.Struct("<4sI")
_FORMAT = struct.Struct("<HHI6xH")  # Tag, channels, rate, bits a sample.
_EXTENSIBLE = 0xFFFE  # The real tag then starts the identifier at this offset:
_SUBFORMAT_AT = 24
_DTYPES = {
    (1, 1): "uint8", (1, 2): "int16", (1, 3): "int24", (1, 4): "int32",
    (3, 4): "float32", (3, 8): "float64", (6, 1): "alaw", (7, 1): "ulaw",
}  # fmt: skip


def is_wav(raw: bytes) -> bool:
    return raw[8:12] == b"WAVE" and raw.startswith((b"RIFF", b"RF64"))


def decode(raw: bytes) -> Sound:
    """Declared lengths are trusted only as far as there are bytes.

    A recorder that streams can't know the length, and writes 0 or a huge one.
    """
    at, form = 12, None
    while at + _CHUNK.size <= len(raw):
        name, size = _CHUNK.unpack_from(raw, at)
        at += _CHUNK.size
        if name == b"fmt ":
            form = _format(raw[at : at + size])
        elif name == b"data" and form:
            dtype, channels, rate = form
            if size == 0 and raw[at : at + 4] != b"LIST":  # Notes may follow an empty file.
                size = len(raw)
            size = min(size, len(raw) - at)
            size -= size % (WIDTHS[dtype] * channels)
            return Sound(raw[at : at + size], dtype, channels, rate)
        at += size + size % 2
    raise BadMessage("malformed", "the WAV file is cut off before its samples")


def _format(chunk: bytes) -> tuple[str, int, float]:
    if len(chunk) < _FORMAT.size:
        raise BadMessage("malformed", "the WAV file's header is cut off")
    tag, channels, rate, bits = _FORMAT.unpack_from(chunk)
    if tag == _EXTENSIBLE:
        tag = int.from_bytes(chunk[_SUBFORMAT_AT : _SUBFORMAT_AT + 2], "little")
    if not (rate and 1 <= channels <= MOST_CHANNELS):
        raise BadMessage("malformed", f"the WAV file claims {channels} channels at {rate} Hz")
    if (dtype := _DTYPES.get((tag, -(-bits // 8)))) is None:
        raise BadMessage(
            "malformed",
            f"the WAV file has format {tag:#x} with {bits} bits; use PCM, floats, μ-law or A-law",
        )
    return dtype, channels, float(rate)
