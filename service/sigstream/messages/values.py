"""The ways in which devices write numbers."""

import math
import re
import unicodedata
from typing import Any, get_args

import numpy as np

from sigstream.config.reading import Dtype
from sigstream.messages.payloads import pcm
from sigstream.messages.refusal import BadMessage, quote
from sigstream_pipelines.block import Floats

MISSING = frozenset(
    {"", "null", "none", "nan", "-nan", "unknown", "unavailable", "na", "n/a", "#n/a"}
)
DTYPES: tuple[str, ...] = get_args(Dtype)
LARGEST = 1e100  # Squares and products of such values still fit in a double.

# Letters and signs, with a digit only as the power in m3/h or m/s2. Not the tail of 0xFF, nor of
# 33.9°S, whose sign would be lost.
UNIT = (
    r"(?!x|°\s?[NSEW]$)(?:[°º]\s?|deg\s|[%‰℃℉\ufffd]|[^\W\d_])"
    r"(?:[°%/·^()\ufffd]|[^\W\d_]|(?<=[ms^])[23]){0,15}"
)

_SWITCH = dict.fromkeys(("true", "on", "yes", "open"), 1.0)
_SWITCH |= dict.fromkeys(("false", "off", "no", "closed"), 0.0)
_DECIMAL = r"[+-]?(?:[0-9]++(?:\.[0-9]*+)?+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?+"
_NUMBER = re.compile(rf"{_DECIMAL}|[+-]?inf(inity)?")
_WITH_UNIT = re.compile(rf"({_DECIMAL})\s?({UNIT})")


class TooLarge(BadMessage):
    def __init__(self, field: str) -> None:
        super().__init__("field", f"{field}: a value is infinite, or larger than {LARGEST:g}")


def quantity(value: Any, field: str) -> tuple[float, str | None]:
    """One sample, NaN if it is missing, and the unit that came with it."""
    unit = None
    if type(value) is str:
        value, unit = _from_text(value, field)
    elif value is None:
        return math.nan, None
    elif type(value) not in (float, int, bool):
        raise BadMessage("field", f"{field}: {quote(value)} is not a number")
    if abs(value) > LARGEST:
        raise TooLarge(field)
    return float(value), unit


def number(value: Any, field: str) -> float:
    return quantity(value, field)[0]


def numbers(value: Any, field: str, dtype: str) -> Floats:
    """A field's samples, from one number, a list, or little-endian binary of type `dtype`."""
    if type(value) is not bytes:
        items = value if type(value) is list else [value]
        return np.array([number(item, field) for item in items])
    return checked(pcm.unpack(value, field, dtype), field)


def checked(samples: np.ndarray[Any, Any], field: str) -> Floats:
    """Samples of any type as doubles that are safe to work with."""
    if samples.dtype.kind != "f":
        return samples.astype(np.float64)
    with np.errstate(invalid="ignore"):  # A signalling NaN is just another missing sample.
        doubles = samples.astype(np.float64)
        if np.count_nonzero(np.abs(doubles) > LARGEST):
            raise TooLarge(field)
    return doubles


def _from_text(value: str, field: str) -> tuple[float, str | None]:
    text = value.strip().replace("−", "-")
    word = text.lower()
    if _NUMBER.fullmatch(word):
        return float(word), None
    if word in MISSING:
        return math.nan, None
    if word in _SWITCH:
        return _SWITCH[word], None
    if found := _WITH_UNIT.fullmatch(text):
        unit = unicodedata.normalize("NFKC", found[2].replace("º", "°"))
        return float(found[1]), "".join(unit.split())
    hint = "; write decimals with a point" if re.match(r"[+-]?\d+,\d+\D*$", text) else ""
    raise BadMessage("field", f"{field}: {quote(value)} is not a number{hint}")
