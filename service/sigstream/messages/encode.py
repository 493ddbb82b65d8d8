"""Events into payloads."""

import math
import re
import struct
from operator import methodcaller
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from sigstream.config.reading import Format
from sigstream.messages.payloads.pcm import compand
from sigstream_pipelines import Event
from sigstream_pipelines.block import FULL_SCALE, Floats

# How MessagePack starts a double whose exponent is all ones: NaN or an infinity.
_PERHAPS_NOT_FINITE = re.compile(rb"\xcb[\x7f\xff][\xf0-\xff]")
_WAV_TAGS = {"float32": 3, "float64": 3, "alaw": 6, "ulaw": 7}  # Integers have 1.
_SAMPLE_BYTES = {"int16": 2, "int24": 3, "int32": 4, "float32": 4, "float64": 8}  # Others have 1.
_STORED = {name: np.dtype(name.replace("24", "32")).newbyteorder("<") for name in FULL_SCALE}

_listed = methodcaller("tolist")  # For NumPy's arrays and numbers, with no call into Python.
_to_json = msgspec.json.Encoder(enc_hook=_listed).encode  # It writes null for NaN.
_to_msgpack = msgspec.msgpack.Encoder(enc_hook=_listed).encode


def encode(event: Event, format: Format, coding: str | None = None) -> bytes:
    """WAV and PCM are for audio alone, which they hold in `coding` if that is given."""
    fields = event.fields
    if event.kind == "audio":
        dtype = fields["dtype"]
        if format == "pcm":
            return _pcm(fields["samples"], dtype, coding)
        if format == "wav":
            return _wav(fields["samples"], dtype, coding, round(fields["rate"]))
        convert = _pcm if format == "msgpack" else _quantize
        fields = {**fields, "samples": convert(fields["samples"], dtype)}
    if format != "msgpack":
        return _to_json(fields)
    packed = _to_msgpack(fields)
    return _to_msgpack(_finite(fields)) if _PERHAPS_NOT_FINITE.search(packed) else packed


def _finite(value: Any) -> Any:
    """The value with None for each number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return value


def _quantize(samples: Floats, dtype: str) -> NDArray[Any]:
    stored, scale = _STORED[dtype], FULL_SCALE[dtype]
    if stored.kind == "f":
        return samples.astype(stored)
    return np.maximum(np.minimum(np.rint(samples), scale - 1), -scale).astype(stored)


def _pcm(samples: Floats, dtype: str, coding: str | None = None) -> bytes:
    if coding in ("ulaw", "alaw"):
        linear = samples * (FULL_SCALE["int16"] / FULL_SCALE[dtype])
        return compand(_quantize(linear, "int16"), coding)
    if coding == "uint8":
        signed = _quantize(samples * (FULL_SCALE["int8"] / FULL_SCALE[dtype]), "int8")
        return (signed.view(np.uint8) ^ np.uint8(0x80)).tobytes()
    if dtype == "int24":
        return _quantize(samples, dtype).view(np.uint8).reshape(-1, 4)[:, :3].tobytes()
    return _quantize(samples, dtype).tobytes()


def _wav(samples: Floats, dtype: str, coding: str | None, rate: int) -> bytes:
    """A whole mono file."""
    coding = coding or ("uint8" if dtype == "int8" else None)  # WAV has no signed bytes.
    tag, width = _WAV_TAGS.get(coding or dtype, 1), _SAMPLE_BYTES.get(coding or dtype, 1)
    layout = struct.pack("<HHIIHH", tag, 1, rate, rate * width, width, 8 * width)
    if tag == 1:
        head = _chunk(b"fmt ", layout)
    else:  # These also state the size of an extension, here none, and their number of samples.
        head = _chunk(b"fmt ", layout + bytes(2)) + _chunk(b"fact", struct.pack("<I", len(samples)))
    return _chunk(b"RIFF", b"WAVE" + head + _chunk(b"data", _pcm(samples, dtype, coding)))


def _chunk(name: bytes, content: bytes) -> bytes:
    return name + struct.pack("<I", len(content)) + content + bytes(len(content) % 2)
