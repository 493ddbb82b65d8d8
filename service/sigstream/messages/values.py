"""The ways in which devices write numbers and times."""

import math
import re
from datetime import datetime, tzinfo
from typing import Any

import numpy as np

from sigstream.messages.refusal import BadMessage, quote
from sigstream_pipelines.block import Floats

MISSING = frozenset({"", "null", "none", "nan", "-nan", "unknown", "unavailable"})
DTYPES = ("int8", "int16", "int24", "int32", "uint8", "uint16", "uint32", "float32", "float64")
LARGEST = 1e100  # Squares and products of such values still fit in a double.
PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.ASCII)


def number(value: Any, field: str) -> float:
    """One sample, NaN if it is missing."""
    if type(value) is str:
        text = value.strip().lower()
        if text in MISSING:
            return math.nan
        if _NUMBER.fullmatch(text):
            value = float(text)
    if value is None:
        return math.nan
    if type(value) not in (float, int):
        comma = type(value) is str and re.fullmatch(r"\s*[+-]?\d+,\d+\s*", value)
        hint = "; write decimals with a point" if comma else ""
        raise BadMessage("field", f"{field}: {quote(value)} is not a number{hint}")
    if abs(value) > LARGEST:
        raise _too_large(field)
    return float(value)


def numbers(value: Any, field: str, dtype: str) -> Floats:
    """A field's samples, from one number, a list, or little-endian binary of type `dtype`."""
    if type(value) is bytes:
        samples = _from_binary(value, field, dtype)
        if dtype.startswith("float") and (np.abs(samples) > LARGEST).any():
            raise _too_large(field)
        return samples
    return np.array([number(item, field) for item in (value if type(value) is list else [value])])


def seconds(value: Any, field: str, unit: str, zone: tzinfo) -> float:
    """Seconds since 1970, from a number or from ISO 8601 text."""
    if type(value) is str:
        text = value.strip()
        if not _NUMBER.fullmatch(text.lower()):
            return _from_iso(text, field, zone)
        # Nanoseconds have more digits than a double, so round once, after dividing.
        value = int(text) if text.isdigit() and len(text) < 30 else float(text)
    if type(value) not in (float, int) or not abs(value) < 1e20:
        raise BadMessage("time", f"{field}: {quote(value)} is not a time")
    if unit == "auto":
        # Each unit then covers the years 1973 to 5138, and seconds also everything before.
        unit = next(name for name, count in PER_SECOND.items() if abs(value) < 1e11 * count)
    return float(value / PER_SECOND[unit])


def _from_iso(text: str, field: str, zone: tzinfo) -> float:
    try:
        moment = datetime.fromisoformat(text.upper().replace(" UTC", "Z"))
        return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()
    except (ValueError, OverflowError):
        raise BadMessage(
            "time",
            f"{field}: {quote(text)} is not a time; use a number or ISO 8601 (2024-03-31T12:00Z)",
        ) from None


def _from_binary(raw: bytes, field: str, dtype: str) -> Floats:
    width = 3 if dtype == "int24" else np.dtype(dtype).itemsize
    if len(raw) % width:
        raise BadMessage(
            "field", f"{field}: {len(raw)} bytes are no whole number of {dtype} samples"
        )
    if dtype == "int24":
        padded = np.zeros((len(raw) // 3, 4), np.uint8)
        padded[:, 1:] = np.frombuffer(raw, np.uint8).reshape(-1, 3)
        return padded.view("<i4")[:, 0].astype(np.float64) / 256
    with np.errstate(invalid="ignore"):  # A signalling NaN is just another missing sample.
        return np.frombuffer(raw, np.dtype(dtype).newbyteorder("<")).astype(np.float64)


def _too_large(field: str) -> BadMessage:
    return BadMessage("field", f"{field}: a value is infinite, or larger than {LARGEST:g}")
