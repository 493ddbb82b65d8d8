"""The packets that a client writes, in MQTT 3.1.1 and 5. Section numbers are those of MQTT 5.0.

A packet is one byte of type and flags, the length of the rest in base 128, and the rest. For all
that is used here, MQTT 5 only adds a list of properties, which paho packs.
"""

import struct
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from sigstream.config.credentials import Credentials

PING = b"\xc0\x00"
DISCONNECT = b"\xe0\x00"

# Subscription identifiers for filters that are being exchanged. As properties they start with the
# same four bytes, which no text can hold, so finding one takes no parsing.
SHARED_TAG, NEW_TAG = 0x0F9F_7F7F, 0x0FBF_7F7F
TAG_START = b"\x0b\xff\xfe\xfd"

_NO_RETAINED_MESSAGES = 0x20  # A subscription option (3.8.3.1).
_short = struct.Struct(">H").pack
_two_shorts = struct.Struct(">HH").pack


class Will(NamedTuple):
    topic: str
    payload: bytes
    qos: int
    retain: bool


class Hello(NamedTuple):
    """What a CONNECT says. The last two are for MQTT 5 only."""

    client_id: str
    credentials: Credentials
    will: Will | None
    clean: bool
    keepalive_s: int
    session_expiry_s: int
    receive_maximum: int


def connect(version5: bool, hello: Hello) -> bytes:
    """Section 3.1."""
    flags, fields = hello.clean << 1, [_text(hello.client_id)]
    if will := hello.will:
        flags |= 0x04 | will.qos << 3 | will.retain << 5
        fields += [bytes(version5), _text(will.topic), _short(len(will.payload)), will.payload]
    for flag, text in ((0x80, hello.credentials.username), (0x40, hello.credentials.password)):
        if text:
            flags |= flag
            fields.append(_text(text))
    head = [_text("MQTT"), bytes([5 if version5 else 4, flags]), _short(hello.keepalive_s)]
    if version5:
        expiry_s, most = hello.session_expiry_s, hello.receive_maximum
        head.append(
            _properties(PacketTypes.CONNECT, SessionExpiryInterval=expiry_s, ReceiveMaximum=most)
        )
    return _packet(0x10, *head, *fields)


def publish(version5: bool, topic: bytes, payload: bytes, packet_id: int, retain: bool) -> bytes:
    """Section 3.3: at QoS 1, or at QoS 0 if `packet_id` is 0."""
    between = _short(packet_id) if packet_id else b""
    if version5:
        between += b"\0"
    first = (0x32 if packet_id else 0x30) | retain
    size = 2 + len(topic) + len(between) + len(payload)
    return b"".join((_header(first, size), _short(len(topic)), topic, between, payload))


def acknowledgements(packet_ids: Iterable[int]) -> bytes:
    """Section 3.4."""
    return b"".join([_two_shorts(0x4002, packet_id) for packet_id in packet_ids])


def subscribe(
    version5: bool, packet_id: int, filters: Sequence[str], tag: int | None, renewed: Sequence[str]
) -> bytes:
    """Section 3.8, at QoS 1. In MQTT 5, the filters in `renewed` bring no retained messages."""
    properties = b""
    if version5:
        identifier = {"SubscriptionIdentifier": tag} if tag else {}
        properties = _properties(PacketTypes.SUBSCRIBE, **identifier)
    requests = [_text(each) + b"\x01" for each in filters]
    requests += [_text(each) + bytes([1 | _NO_RETAINED_MESSAGES * version5]) for each in renewed]
    return _packet(0x82, _short(packet_id), properties, *requests)


def unsubscribe(version5: bool, packet_id: int, topic_filter: str) -> bytes:
    """Section 3.10."""
    return _packet(0xA2, _short(packet_id), bytes(version5), _text(topic_filter))


def base128(number: int) -> bytes:
    """Section 1.5.5: seven bits a byte, lowest first, with the top bit set on all but the last."""
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + base128(number >> 7)


def _header(first: int, size: int) -> bytes:
    if size < 128:
        return _short(first << 8 | size)
    if size < 128 * 128:
        return bytes((first, size & 127 | 128, size >> 7))
    return bytes([first]) + base128(size)


def _packet(first: int, *parts: bytes) -> bytes:
    body = b"".join(parts)
    return _header(first, len(body)) + body


def _text(text: str) -> bytes:
    encoded = text.encode(errors="surrogateescape")  # A password from the environment is any bytes.
    return _short(len(encoded)) + encoded


def _properties(packet_type: int, **values: int) -> bytes:
    properties = Properties(packet_type)  # type: ignore[no-untyped-call]
    for name, value in values.items():
        setattr(properties, name, value)
    return bytes(properties.pack())  # type: ignore[no-untyped-call]
