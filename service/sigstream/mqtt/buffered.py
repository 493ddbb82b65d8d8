"""A paho client that reads and writes many packets with one system call.

By itself paho makes three or four calls to read a packet, and one to write it. Each call gives up
the GIL, and under load the wait to get it back costs far more than the packet does.
"""

import socket
import ssl
from io import BytesIO

from paho.mqtt.client import Client

# The largest TLS record, so no decrypted bytes stay behind where a selector can't see them.
_READ_BYTES = 16_384
_NOT_NOW = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


class BufferedSocket:
    """paho's `recv` and `send` touch only memory. Its driver calls `fill` and `flush`."""

    def __init__(self, raw: socket.socket) -> None:
        raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.fileno, self.setblocking = raw.fileno, raw.setblocking
        self._raw = raw
        self._received, self._unread = BytesIO(), 0
        self._unsent = bytearray()
        self._ended = False

    def pending(self) -> bool:
        """Whether `recv` has news: bytes, or the end of the connection."""
        return self._unread > 0 or self._ended

    def fill(self) -> None:
        """Read what has come. Call it once nothing is pending."""
        try:
            chunk = self._raw.recv(_READ_BYTES)
        except _NOT_NOW:
            return
        except OSError:
            chunk = b""
        self._received, self._unread, self._ended = BytesIO(chunk), len(chunk), not chunk

    def flush(self) -> bool:
        """Write as much as the system takes. Returns whether that was all."""
        try:
            while self._unsent:
                del self._unsent[: self._raw.send(self._unsent)]
        except _NOT_NOW:
            return False
        except OSError:  # Reading finds the end too, after the broker's last words.
            self._unsent.clear()
        return True

    def recv(self, most: int) -> bytes:
        if not self.pending():
            raise BlockingIOError
        chunk = self._received.read(most)
        self._unread -= len(chunk)
        return chunk

    def send(self, packet: bytes | bytearray) -> int:
        self._unsent += packet
        return len(packet)

    def close(self) -> None:
        self.flush()
        self._unsent.clear()
        self._raw.close()


class BufferedClient(Client):
    """Its `socket()` is a `BufferedSocket`. The hook is private, so paho's version is capped."""

    def _create_socket(self) -> BufferedSocket:
        raw = super()._create_socket()
        assert isinstance(raw, socket.socket)
        return BufferedSocket(raw)
