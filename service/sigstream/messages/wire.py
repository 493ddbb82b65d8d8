"""JSON, MessagePack and bare text into documents, within the limits.

msgspec reads well-formed JSON, and the flat MessagePack that audio comes in. What it turns down
goes to slower readers, which forgive what devices commonly get wrong and name the other faults.
"""

import codecs
import json
import re
from collections.abc import Callable
from typing import Any

import msgpack
import msgspec

from sigstream.config.keys import ServiceLimits
from sigstream.config.reading import Format
from sigstream.messages.refusal import BadMessage

# UTF-32's little-endian mark starts with UTF-16's, so it goes first.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TEXT_STARTS = (*(mark for mark, _ in _MARKS), "−".encode())

# A string, to be left alone, or a float that is no number as glibc, Microsoft's C library and
# Arduino print it.
_STRING_OR_NO_NUMBER = re.compile(
    r'("(?:[^"\\]|\\.)*+"?)|(?<![\w.])[+-]?(?:nan(?:\(\w*+\))?|inf|ovf|1\.#[a-z]++\d*+)(?!\w)',
    re.IGNORECASE | re.DOTALL,
)

_strict_json: Callable[[bytes], Any] = msgspec.json.Decoder().decode
# Any other MessagePack would need its declared lengths checked, and its timestamps kept exact.
_flat_msgpack: Callable[[bytes], Any] = msgspec.msgpack.Decoder(
    dict[str, bytes | int | float]
).decode
_CONTAINERS = frozenset({dict, list})
_UNCHECKED_BYTES = 4096  # The lists that a payload this short can claim take little memory.


def check_size(size: int, limits: ServiceLimits) -> None:
    if size > limits.payload_bytes:
        raise BadMessage(
            "limit", f"the payload has {size} bytes; limits.payload_bytes is {limits.payload_bytes}"
        )


def too_deep(limits: ServiceLimits) -> BadMessage:
    return BadMessage(
        "limit", f"the payload is nested past limits.payload_depth, {limits.payload_depth}"
    )


def is_binary(payload: bytes) -> bool:
    """No map or list in MessagePack or CBOR starts as text does."""
    return payload >= b"\x80" and not payload.startswith(_TEXT_STARTS)


def parse(payload: bytes, limits: ServiceLimits) -> tuple[Any, Format]:
    """The document in a payload, and the format to answer in. Bare text comes back as a string."""
    size, depth = len(payload), limits.payload_depth
    if size > limits.payload_bytes:
        check_size(size, limits)
    try:
        if payload >= b"\x80" and not payload.startswith(_TEXT_STARTS):
            try:
                return _flat_msgpack(payload), "msgpack"
            except ValueError:
                document = _parse_msgpack(payload)
            if not _deeper_than(document, depth):
                return document, "msgpack"
        else:
            try:
                document = _strict_json(payload)
            except ValueError:
                document = _parse_text(payload)
            # Each level takes two brackets, so most payloads are cleared without a walk.
            shallow = size <= 2 * depth or payload.count(b"{") + payload.count(b"[") <= depth
            if shallow or not _deeper_than(document, depth):
                return document, "json"
    except (RecursionError, msgpack.StackError):
        pass
    raise too_deep(limits)


def text_of(payload: bytes) -> str:
    """UTF-8, or whatever a byte-order mark declares, without the padding that C programs add."""
    encoding = next((name for mark, name in _MARKS if payload.startswith(mark)), "utf-8")
    try:
        text, _, rest = payload.decode(encoding).partition("\0")
    except UnicodeDecodeError:
        raise BadMessage(
            "malformed", "the payload is neither UTF-8 text nor MessagePack; see `payload`"
        ) from None
    if rest.strip("\0 \t\r\n"):
        raise BadMessage("malformed", "the payload is binary but no MessagePack map; see `payload`")
    return text.strip()


def _parse_text(payload: bytes) -> Any:
    body = text_of(payload)
    if not body.startswith(("{", "[", '"')):
        return body
    try:
        return json.loads(_STRING_OR_NO_NUMBER.sub(_keep_or_null, body))
    except json.JSONDecodeError as error:
        raise BadMessage("malformed", f"the JSON is cut off or invalid: {error}") from None
    except ValueError:
        raise BadMessage("malformed", "the JSON has a number with too many digits") from None


def _keep_or_null(found: re.Match[str]) -> str:
    return found[1] or "null"


def _parse_msgpack(payload: bytes) -> Any:
    try:
        if len(payload) > _UNCHECKED_BYTES:
            # Unpacking allocates each list at its declared length; skipping checks the claim first.
            walker = msgpack.Unpacker(max_buffer_size=len(payload))
            walker.feed(payload)
            walker.skip()
        return msgpack.unpackb(payload, strict_map_key=False, timestamp=1)
    except msgpack.StackError:
        raise
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        raise BadMessage(
            "malformed", "the MessagePack is cut off or invalid; for other binary, set `payload`"
        ) from None


def _deeper_than(document: Any, depth: int) -> bool:
    level = [document] if type(document) in _CONTAINERS else []
    for _ in range(depth):
        if not level:
            break
        level = [
            child
            for parent in level
            for child in (parent.values() if type(parent) is dict else parent)
            if type(child) in _CONTAINERS
        ]
    return bool(level)
