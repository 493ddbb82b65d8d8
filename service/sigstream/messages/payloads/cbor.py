"""CBOR (RFC 8949), as the plain values that JSON would give.

cbor2's own handling of tags is switched off. It follows references, compiles regular expressions
and reduces fractions, with which a short payload could take any amount of memory or time.
"""

import io
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, Any

import cbor2
import numpy as np

from sigstream.config.keys import ServiceLimits
from sigstream.messages.refusal import BadMessage
from sigstream.messages.wire import too_deep

_BIG_POSITIVE, _BIG_NEGATIVE = 2, 3
_FRACTION_BASES = {4: 10, 5: 2}
_RATIO = 30
_REFERENCES = (25, 29)
_TYPED_ARRAYS = range(64, 87)  # RFC 8746, short of 128-bit floats.
_MOST_BYTES_IN_A_NUMBER = 64
_LARGEST_EXPONENT = 1100  # Beyond the range of a double in either base.


class _Tags(dict[int, Callable[[Any, bool], Any]]):
    def __missing__(self, tag: int) -> Callable[[Any, bool], Any]:
        return partial(_untagged, tag)


def decode(payload: bytes, limits: ServiceLimits) -> Any:
    file = io.BytesIO(payload)
    document = _next_item(file, limits)
    if file.tell() < len(payload):
        raise BadMessage("malformed", "the payload is no single CBOR item: bytes are left over")
    return document


def items(sequence: bytes, limits: ServiceLimits) -> Iterator[bytes]:
    """The items of a CBOR sequence (RFC 8742), each still encoded."""
    file = io.BytesIO(sequence)
    while (start := file.tell()) < len(sequence):
        _next_item(file, limits)
        yield sequence[start : file.tell()]


def _next_item(file: IO[bytes], limits: ServiceLimits) -> Any:
    # A tag is a level to cbor2 and none to us, so it gets room for a tag at each.
    decoder = cbor2.CBORDecoder(
        file, semantic_decoders=_Tags(), max_depth=2 * limits.payload_depth + 2, read_size=1
    )
    try:
        return _plain(decoder.decode(), limits.payload_depth, limits)
    except cbor2.CBORDecodeError as error:
        if "nesting depth" in str(error):
            raise too_deep(limits) from None
        cause = error.__cause__ or error
        raise BadMessage("malformed", f"the CBOR is cut off or invalid: {cause}"[:200]) from None


def _plain(value: Any, room: int, limits: ServiceLimits) -> Any:
    """`undefined` and the unassigned simple values become null."""
    if type(value) in (float, int, str, bytes, bool):
        return value
    if type(value) not in (dict, list):
        return None
    if not room:
        raise too_deep(limits)
    if type(value) is list:
        return [_plain(item, room - 1, limits) for item in value]
    return {
        key: _plain(item, room - 1, limits)
        for key, item in value.items()
        if type(key) in (str, int, bytes)
    }


def _untagged(tag: int, value: Any, as_key: bool) -> Any:
    """A tag that says how to read a number is followed. Any other only annotates its content."""
    if tag in _REFERENCES:
        raise ValueError("references to shared values are not followed")
    if tag in (_BIG_POSITIVE, _BIG_NEGATIVE):
        if as_key or type(value) is not bytes or len(value) > _MOST_BYTES_IN_A_NUMBER:
            raise ValueError("a big number is too long, or is a key")
        size = int.from_bytes(value)
        return size if tag == _BIG_POSITIVE else -1 - size
    if tag in _FRACTION_BASES or tag == _RATIO:
        return _fraction(tag, value)
    if tag in _TYPED_ARRAYS:
        return _typed_array(tag, value)
    return value


def _fraction(tag: int, pair: Any) -> float:
    if type(pair) is not list or list(map(type, pair)) != [int, int]:
        raise ValueError("a fraction needs two integers")
    if tag == _RATIO:
        return float(pair[0] / pair[1])
    exponent, mantissa = pair
    scale: int = _FRACTION_BASES[tag] ** min(abs(exponent), _LARGEST_EXPONENT)
    try:
        return float(mantissa * scale if exponent >= 0 else mantissa / scale)
    except OverflowError:
        return math.inf


def _typed_array(tag: int, raw: Any) -> list[Any]:
    """The tag's five low bits say: float, signed, little-endian, and the width in two."""
    floating, signed, little, width = tag & 16, tag & 8, tag & 4, 1 << (tag & 3)
    kind = f"f{2 * width}" if floating else f"{'i' if signed else 'u'}{width}"
    if kind == "f16" or type(raw) is not bytes:
        raise ValueError("a typed array should be bytes, with numbers of up to 64 bits")
    numbers: list[Any] = np.frombuffer(raw, ("<" if little else ">") + kind).tolist()
    return numbers
