"""An MQTT client that does almost nothing during a benchmark, to leave the cores to the service.

Packets are built beforehand and parsed afterwards. It publishes with QoS 1 and subscribes with 0.
"""

import socket
import struct
import threading
import time
from bisect import bisect_left
from collections.abc import Iterator
from itertools import accumulate


def publish_packet(topic: str, payload: bytes, number: int) -> bytes:
    return _packet(0x32, _text(topic) + struct.pack(">H", number % 65_535 + 1) + payload)


class LeanClient:
    def __init__(self, port: int, topic_filter: str, user: str = "") -> None:
        """A `user` is also its password."""
        self._socket = socket.create_connection(("127.0.0.1", port))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._chunks: list[tuple[bytes, float]] = []
        self._count, self._counted_chunks, self._tail = 0, 0, b""
        self.send = self._socket.sendall
        flags, names = (0xC2, ["lean", user, user]) if user else (0x02, ["lean"])
        hello = _text("MQTT") + bytes([4, flags, 0, 0]) + b"".join(map(_text, names))
        self.send(_packet(0x10, hello))
        self._socket.recv(4, socket.MSG_WAITALL)
        self.send(_packet(0x82, b"\x00\x01" + _text(topic_filter) + b"\x00"))
        self._chunks.append((self._socket.recv(5, socket.MSG_WAITALL), time.monotonic()))
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def count(self, topic_start: bytes) -> int:
        """How many messages have come on topics that start so. Ask always about the same."""
        fresh = self._chunks[self._counted_chunks :]
        self._counted_chunks += len(fresh)
        raw = self._tail + b"".join(chunk for chunk, _ in fresh)
        self._count, self._tail = self._count + raw.count(topic_start), raw[1 - len(topic_start) :]
        return self._count

    def finish(self) -> Iterator[tuple[str, bytes, float]]:
        """Hang up, and give each message that came: topic, payload and time of arrival."""
        self.send(_packet(0xE0, b""))
        self._reader.join()
        self._socket.close()
        chunks, times = zip(*self._chunks, strict=True)
        raw, ends, at = b"".join(chunks), list(accumulate(map(len, chunks))), 0
        while at < len(raw):
            kind, length, shift, at = raw[at] >> 4, 0, 0, at + 1
            while True:
                length, shift, at = length | (raw[at] & 127) << shift, shift + 7, at + 1
                if raw[at - 1] < 128:
                    break
            body, at = raw[at : at + length], at + length
            if kind == 3:
                split = 2 + int.from_bytes(body[:2])
                yield body[2:split].decode(), body[split:], times[bisect_left(ends, at)]

    def _read(self) -> None:
        while chunk := self._socket.recv(65_536):
            self._chunks.append((chunk, time.monotonic()))


def _text(text: str) -> bytes:
    return struct.pack(">H", len(text.encode())) + text.encode()


def _packet(header: int, body: bytes) -> bytes:
    start, length = [header], len(body)
    while length > 127:
        start.append(length & 127 | 128)
        length >>= 7
    return bytes([*start, length]) + body
