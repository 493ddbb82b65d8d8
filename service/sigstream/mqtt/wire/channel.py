"""A stream of bytes to the broker, over TCP or TLS."""

import asyncio
import os
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from typing import cast

from sigstream.config.mqtt import MqttSettings
from sigstream.mqtt.wire.errors import LinkError

DIAL_TIMEOUT_S = 10.0
_READ_BYTES = 2**17  # A full window of small messages, in one read.


class Channel(asyncio.BufferedProtocol):
    """`on_lost` gets the error if it wasn't just the other side or the network that ended it."""

    _transport: asyncio.Transport

    def __init__(
        self, on_data: Callable[[bytes], None], on_lost: Callable[[LinkError | None], None]
    ) -> None:
        self.gone = asyncio.Event()
        self._on_data, self._on_lost = on_data, on_lost
        self._buffer = memoryview(bytearray(_READ_BYTES))
        self._low_water = 1

    async def dial(self, settings: MqttSettings, tls: ssl.SSLContext | None) -> None:
        """Raises `LinkError`."""
        loop = asyncio.get_running_loop()
        try:
            async with asyncio.timeout(DIAL_TIMEOUT_S):
                await loop.create_connection(lambda: self, settings.host, settings.port, ssl=tls)
        except OSError as error:
            raise LinkError(_explain(error, tls is not None)) from None

    def write(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(data)

    def set_low_water(self, count: int) -> None:
        """Have the system wake us only for so many bytes, or a hang-up. Not every system will."""
        if count != self._low_water and not self._transport.is_closing():
            self._low_water, plain = count, self._transport.get_extra_info("socket")
            with suppress(OSError):
                plain.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, min(count, _READ_BYTES))

    def abort(self) -> None:
        self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        self._take(bytes(self._buffer[:nbytes]))

    def eof_received(self) -> None:
        self._on_lost(None)  # Closing waits for unsent bytes, which a dead broker never takes.

    def connection_lost(self, exc: Exception | None) -> None:
        self.gone.set()
        if exc is None or isinstance(exc, OSError):
            self._on_lost(None)
        else:
            self._on_lost(LinkError(f"a packet from the broker couldn't be handled: {exc!r}"))

    def _take(self, data: bytes) -> None:
        self._on_data(data)


def _explain(error: OSError, tls: bool) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"the broker's certificate is not trusted ({error.verify_message});"
            " check mqtt.ca_file and the host name in mqtt.url"
        )
    if isinstance(error, ssl.SSLError) or (tls and isinstance(error, ConnectionResetError)):
        reason = getattr(error, "reason", None) or "it hung up"
        return f"TLS failed ({reason}); is that the broker's TLS port, and does it need mqtt.alpn?"
    if isinstance(error, TimeoutError):
        return "can't reach the broker: timed out"
    if isinstance(error, socket.gaierror) or not error.errno:
        return f"can't reach the broker: {error.strerror or error}"
    return f"can't reach the broker: {os.strerror(error.errno)}"
