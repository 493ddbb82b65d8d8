"""Payloads into documents: JSON, MessagePack or bare text, within the limits."""

import codecs
import json
from typing import Any

import msgpack

from sigstream.config.keys import ServiceLimits
from sigstream.config.pipeline import Format
from sigstream.messages.refusal import BadMessage

# UTF-32's little-endian mark starts with UTF-16's, so it goes first.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ANY_MARK = tuple(mark for mark, _ in _MARKS)


def decode_text(raw: bytes) -> str:
    """UTF-8, or whatever a byte-order mark declares."""
    if raw.startswith(_ANY_MARK):
        return raw.decode(next(encoding for mark, encoding in _MARKS if raw.startswith(mark)))
    return raw.decode()


def check_size(size: int, limits: ServiceLimits) -> None:
    if size > limits.payload_bytes:
        raise BadMessage(
            "limit", f"the payload has {size} bytes; limits.payload_bytes is {limits.payload_bytes}"
        )


def parse(payload: bytes, limits: ServiceLimits) -> tuple[Any, Format]:
    """The document in a payload, and the format to answer in. Bare text comes back as a string."""
    check_size(len(payload), limits)
    # Text starts with ASCII or a mark; in MessagePack, only lone small integers start with ASCII.
    binary = payload[:1] >= b"\x80" and not payload.startswith(_ANY_MARK)
    try:
        document = _parse_msgpack(payload) if binary else _parse_text(payload)
        too_deep = _deeper_than(document, limits.payload_depth)
    except (RecursionError, msgpack.StackError):
        too_deep = True
    if too_deep:
        raise BadMessage(
            "limit", f"the payload is nested past limits.payload_depth, {limits.payload_depth}"
        )
    return document, "msgpack" if binary else "json"


def _parse_text(payload: bytes) -> Any:
    try:
        text = decode_text(payload).partition("\0")
    except UnicodeDecodeError:
        raise BadMessage("malformed", "the payload is neither UTF-8 text nor MessagePack") from None
    if text[2].strip("\0 \t\r\n"):
        raise BadMessage("malformed", "the payload is binary but no MessagePack map")
    body = text[0].strip()
    if not body.startswith(("{", "[", '"')):
        return body
    try:
        return json.loads(body)
    except json.JSONDecodeError as error:
        raise BadMessage("malformed", f"the JSON is cut off or invalid: {error}") from None
    except ValueError:
        raise BadMessage("malformed", "the JSON has a number with too many digits") from None


def _parse_msgpack(payload: bytes) -> Any:
    try:
        if len(payload) > 4096:
            # Unpacking allocates each list at its declared length; skipping checks the claim first.
            walker = msgpack.Unpacker(max_buffer_size=len(payload))
            walker.feed(payload)
            walker.skip()
        return msgpack.unpackb(payload, strict_map_key=False, timestamp=1)
    except msgpack.StackError:
        raise
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        raise BadMessage("malformed", "the MessagePack is cut off or invalid") from None


def _deeper_than(document: Any, depth: int) -> bool:
    level = [document] if type(document) in (dict, list) else []
    for _ in range(depth):
        if not level:
            break
        level = [
            child
            for parent in level
            for child in (parent.values() if type(parent) is dict else parent)
            if type(child) in (dict, list)
        ]
    return bool(level)
