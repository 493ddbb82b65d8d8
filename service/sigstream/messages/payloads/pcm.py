"""Bare samples: little-endian integers and floats, and the μ-law and A-law of ITU-T G.711."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sigstream.messages.refusal import BadMessage

WIDTHS = {
    "int8": 1, "uint8": 1, "ulaw": 1, "alaw": 1, "int16": 2, "uint16": 2, "int24": 3,
    "int32": 4, "uint32": 4, "float32": 4, "float64": 8,
}  # fmt: skip
LAWS = ("ulaw", "alaw")

_NATIVE: dict[str, np.dtype[Any]] = {
    name: np.dtype(name).newbyteorder("<") for name in WIDTHS if name not in ("int24", *LAWS)
}
_ULAW_BIAS = 132  # Makes each segment of the curve start at a power of two.
_ALAW_FLIPPED = 0x55  # The bits that are inverted on the line.


class Sound(NamedTuple):
    """Interleaved samples, with what their container says of them."""

    data: bytes
    dtype: str
    channels: int
    rate: float | None = None


def unpack(raw: bytes, field: str, dtype: str) -> NDArray[Any]:
    """The samples in some bytes. Those of the two laws come out on the scale of int16."""
    if len(raw) % WIDTHS[dtype]:
        raise BadMessage(
            "field", f"{field}: {len(raw)} bytes are no whole number of {dtype} samples"
        )
    if dtype in _NATIVE:
        return np.frombuffer(raw, _NATIVE[dtype])
    if dtype in LAWS:
        return _levels(dtype).take(np.frombuffer(raw, np.uint8))
    padded = np.zeros((len(raw) // 3, 4), np.uint8)
    padded[:, 1:] = np.frombuffer(raw, np.uint8).reshape(-1, 3)
    return np.asarray(padded.view("<i4")[:, 0] >> 8)


def compand(samples: NDArray[Any], law: str) -> bytes:
    """Samples on the scale of int16 as bytes of "ulaw" or "alaw", each at the nearest level."""
    codes, borders = _quantiser(law)
    return codes.take(borders.searchsorted(samples, side="right")).tobytes()


@cache
def _levels(law: str) -> NDArray[np.int16]:
    """The value of each byte: a sign, a segment of three bits, and one of its sixteen steps."""
    code = np.arange(256) ^ (0xFF if law == "ulaw" else _ALAW_FLIPPED)
    sign_bit, segment, step = code >> 7, (code >> 4) & 7, code & 15
    if law == "ulaw":
        level = (((8 * step + _ULAW_BIAS) << segment) - _ULAW_BIAS) * (1 - 2 * sign_bit)
    else:
        size = np.where(segment, (8 * step + 132) << segment, 16 * step + 8)
        level = size * (2 * sign_bit - 1)
    return np.asarray(level, np.int16)


@cache
def _quantiser(law: str) -> tuple[NDArray[np.uint8], NDArray[np.float64]]:
    codes = np.argsort(_levels(law), kind="stable").astype(np.uint8)
    levels = _levels(law)[codes].astype(np.float64)
    return codes, (levels[1:] + levels[:-1]) / 2
