"""A stream of bytes to the broker, in WebSocket frames. Frames and packets needn't line up."""

import asyncio
import ssl
from contextlib import suppress

from wsproto import ConnectionType, WSConnection, events
from wsproto.connection import ConnectionState
from wsproto.utilities import RemoteProtocolError

from sigstream.config.mqtt import MqttSettings
from sigstream.mqtt.wire.channel import DIAL_TIMEOUT_S, Channel
from sigstream.mqtt.wire.errors import LinkError

_ADVICE = "check the port and path in mqtt.url"
_FRAME_BYTES = 2**15  # Servers limit a frame's size, many of them to 64 KiB.


class WebSocketChannel(Channel):
    async def dial(self, settings: MqttSettings, tls: ssl.SSLContext | None) -> None:
        self._frames = WSConnection(ConnectionType.CLIENT)
        self._answered = asyncio.Event()
        self._failure = "no WebSocket answers there"
        await super().dial(settings, tls)
        host = settings.address.partition("://")[2].removesuffix(":443" if tls else ":80")
        try:
            self._send(events.Request(host, settings.websocket_path or "/", subprotocols=["mqtt"]))
            with suppress(TimeoutError):
                await asyncio.wait_for(self._answered.wait(), DIAL_TIMEOUT_S)
            if self._frames.state is not ConnectionState.OPEN:
                raise LinkError(f"{self._failure}; {_ADVICE}")
        except BaseException:
            self.abort()
            raise

    def write(self, data: bytes) -> None:
        if self._frames.state is ConnectionState.OPEN:
            for start in range(0, len(data), _FRAME_BYTES):
                self._send(events.BytesMessage(data[start : start + _FRAME_BYTES]))

    def connection_lost(self, exc: Exception | None) -> None:
        self._answered.set()
        super().connection_lost(exc)

    def _take(self, data: bytes) -> None:
        try:
            self._frames.receive_data(data)
            news = list(self._frames.events())
        except RemoteProtocolError:
            self.abort()
            return
        if carried := b"".join([e.data for e in news if isinstance(e, events.BytesMessage)]):
            self._on_data(carried)
        for event in news:
            match event:
                case events.AcceptConnection():
                    self._answered.set()
                case events.RejectConnection(status_code=status):
                    self._failure = f"the WebSocket was refused with HTTP status {status}"
                    self.abort()
                case events.Ping() if self._frames.state is ConnectionState.OPEN:
                    self._send(event.response())
                case events.CloseConnection():
                    self.abort()

    def _send(self, event: events.Event) -> None:
        super().write(self._frames.send(event))
