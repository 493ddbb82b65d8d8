"""Cuts what a broker sends into packets, in MQTT 3.1.1 and 5.

It is lenient wherever real brokers stray from the specification: any reason code may come in any
packet, and a topic may hold anything. A strict reader would meet the same packet after each
reconnect, and never get past it.
"""

import re
import struct
from contextlib import suppress
from typing import Any, NamedTuple

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from sigstream.mqtt.listener import Message, Refusal
from sigstream.mqtt.wire.errors import LinkError
from sigstream.mqtt.wire.packets import TAG_START

FAILURE = 0x80  # Reason codes from here on say no.

_PUBLISH, _PUBACK = 0x30, 0x40
_RETAIN, _QOS_1, _QOS_2, _DUPLICATE = 1, 2, 4, 8
# The first bytes of CONNACK, PUBLISH, PUBACK, SUBACK, UNSUBACK, PINGRESP and DISCONNECT.
_EXPECTED = frozenset({0x20, *range(0x30, 0x40), 0x40, 0x90, 0xB0, 0xD0, 0xE0})
_BARE_PUBACKS = re.compile(rb"(?:\x40\x02..){4,}+", re.DOTALL)  # Quicker to read all at once.


class Packet(NamedTuple):
    kind: int
    body: bytes


class Batch:
    """The whole packets of one read."""

    __slots__ = ("accepted", "messages", "others", "tagged")

    def __init__(self) -> None:
        self.messages: list[Message] = []
        self.tagged: list[tuple[Message, int]] = []  # Those of them that have just one tag.
        self.accepted: list[int] = []  # Packet ids of PUBACKs that say yes.
        self.others: list[Packet] = []


class Decoder:
    def __init__(self, version5: bool) -> None:
        self._version5 = version5
        self._unfinished = bytearray()
        self._needed = 0  # How long the unfinished packet will be, once that is known.

    def feed(self, data: bytes) -> Batch:
        """Raises `LinkError` for what is not MQTT."""
        batch = Batch()
        if self._unfinished:
            self._unfinished += data
            if len(self._unfinished) < self._needed:
                return batch
            data, self._unfinished = bytes(self._unfinished), bytearray()
        try:
            if (whole := self._cut(data, batch)) < len(data):
                self._unfinished += data[whole:]
        except IndexError:
            raise LinkError("the broker sent a packet that is cut short") from None
        return batch

    def _cut(self, data: bytes, batch: Batch) -> int:
        """Returns where the first unfinished packet starts."""
        at, length, self._needed = 0, len(data), 0
        while at + 1 < length:
            first, size, start = data[at], data[at + 1], at + 2
            if first == _PUBACK and (run := _BARE_PUBACKS.match(data, at)):
                batch.accepted += struct.unpack(f">{len(run[0]) // 2}H", run[0])[1::2]
                at = run.end()
                continue
            if first not in _EXPECTED:
                raise LinkError("the answer is not MQTT; check the port and scheme in mqtt.url")
            if size > 127:
                try:
                    size, start = _read_base128(data, at + 1)
                except IndexError:
                    break
            end = start + size
            if end > length:
                self._needed = end - at
                break
            if first & 0xF0 == _PUBLISH:
                self._message(data, first, start, end, batch)
            elif first == _PUBACK and (size == 2 or data[start + 2] < FAILURE):
                batch.accepted.append(data[start] << 8 | data[start + 1])
            else:
                batch.others.append(Packet(first >> 4, data[start:end]))
            at = end
        return at

    def _message(self, data: bytes, first: int, start: int, end: int, batch: Batch) -> None:
        at = start + 2 + (data[start] << 8 | data[start + 1])
        topic = data[start + 2 : at].decode("utf-8", "replace")
        packet_id = tag = 0
        if first & _QOS_2:
            raise LinkError("the broker sent a message at QoS 2, which was not asked for")
        if first & _QOS_1:
            packet_id = data[at] << 8 | data[at + 1]
            at += 2
        if self._version5:
            if data[at]:
                size, at = _read_base128(data, at)
                if data.count(TAG_START, at, at + size) == 1:
                    tag, _ = _read_base128(data, data.index(TAG_START, at) + 1)
                at += size
            else:
                at += 1
        if at > end:
            raise IndexError
        message = Message(
            topic, data[at:end], packet_id, first & _RETAIN != 0, first & _DUPLICATE != 0
        )
        batch.messages.append(message)
        if tag:
            batch.tagged.append((message, tag))


def read_properties(kind: int, data: bytes) -> tuple[Any, bytes]:
    """The properties at the start of `data`, up to any that is unreadable, and what follows."""
    properties = Properties(kind)  # type: ignore[no-untyped-call]
    with suppress(Exception):  # paho raises all kinds.
        properties.unpack(data)  # type: ignore[no-untyped-call]
    try:
        size, start = _read_base128(data, 0)
    except (IndexError, LinkError):
        return properties, b""
    return properties, data[start + size :]


def read_refusal(kind: int, ending: bytes) -> Refusal | None:
    """From the reason code and properties with which a packet may end."""
    if not ending or ending[0] < FAILURE:
        return None
    return refusal(ending[0], read_properties(kind, ending[1:])[0])


def read_grants(version5: bool, ending: bytes) -> list[int | Refusal]:
    """From what follows a SUBACK's packet id."""
    told, codes = read_properties(PacketTypes.SUBACK, ending) if version5 else (None, ending)
    return [code if code < FAILURE else refusal(code, told) for code in codes]


def refusal(code: int, properties: object = None) -> Refusal:
    """With the specification's name for the code, and the broker's own words if there are any."""
    name = next(iter(ReasonCode.names.get(code, ())), f"reason code {code:#x}")
    words = getattr(properties, "ReasonString", None)
    return Refusal(code, f"{name}: {words[:200]}" if words else name)


def _read_base128(data: bytes, at: int) -> tuple[int, int]:
    """The number, and where it ends."""
    number = 0
    for shift in (0, 7, 14, 21):
        number |= (data[at] & 127) << shift
        at += 1
        if data[at - 1] < 128:
            return number, at
    raise LinkError("the broker sent a packet longer than MQTT allows")
