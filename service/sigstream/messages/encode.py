"""Events into payloads."""

import json
import math
from typing import Any

import msgpack
import numpy as np

from sigstream.config.pipeline import Format
from sigstream_pipelines import Event
from sigstream_pipelines.block import FULL_SCALE, Floats

to_json = json.JSONEncoder(separators=(",", ":"), allow_nan=False, check_circular=False).encode


def encode(event: Event, format: Format) -> bytes:
    if format == "json":
        return to_json(document(event)).encode()
    packed: bytes = msgpack.packb(document(event, binary=True))
    return packed


def document(event: Event, binary: bool = False) -> dict[str, Any]:
    """The event in plain values, with null for NaN. Audio is a list, or bytes if `binary`."""
    fields = event.fields
    if event.kind == "audio":
        samples = _quantize(fields["samples"], fields["dtype"])
        fields = {**fields, "samples": _pack(samples, fields["dtype"]) if binary else samples}
    return {key: _plain(value) for key, value in fields.items()}


def _plain(value: Any) -> Any:
    if type(value) in (int, str):
        return value
    if isinstance(value, np.ndarray):
        listed = value.tolist()
        # Summing is the quickest way to find that nothing is NaN or infinite.
        clean = value.dtype.kind != "f" or math.isfinite(sum(value.ravel().tolist()))
        return listed if clean else _plain(listed)
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def _quantize(samples: Floats, dtype: str) -> np.ndarray[Any, Any]:
    if dtype.startswith("float"):
        return samples.astype(np.dtype(dtype).newbyteorder("<"))
    rounded = np.maximum(np.minimum(np.rint(samples), FULL_SCALE[dtype] - 1), -FULL_SCALE[dtype])
    return rounded.astype("<i4" if dtype == "int24" else np.dtype(dtype).newbyteorder("<"))


def _pack(samples: np.ndarray[Any, Any], dtype: str) -> bytes:
    if dtype == "int24":
        return samples.view(np.uint8).reshape(-1, 4)[:, :3].tobytes()
    return samples.tobytes()
