"""One connection to the broker: a paho client whose socket is driven by asyncio.

A connection is never reused. What must outlast it, such as unacknowledged outputs, is kept by
whoever listens to it.
"""

import asyncio
import ssl
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from paho.mqtt.client import Client, ConnectFlags, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from sigstream.config.credentials import Credentials
from sigstream.config.mqtt import MqttSettings
from sigstream.mqtt.buffered import BufferedClient
from sigstream.mqtt.topics import status_topic

RECEIVE_MAXIMUM = 1_000  # Unacknowledged inputs that an MQTT 5 broker may send.
SEND_MAXIMUM = 100  # Unacknowledged outputs, unless the broker asks for fewer.
ANSWER_TIMEOUT_S = 10.0

_UNSUPPORTED_PROTOCOL, _BAD_PASSWORD, _NOT_AUTHORIZED, _TAKEN_OVER = 0x84, 0x86, 0x87, 0x8E


class LinkError(Exception):
    """Why a connection ended or never began, in words for the operator."""


class ProtocolRefused(LinkError):
    """The broker may not speak this version of MQTT."""


class Dropped(LinkError):
    """The connection ended with no reason given."""


class TakenOver(LinkError):
    """Another client connected with our id."""


class Connection:
    """Set `on_message` and `on_delivered` before `open`. Every method runs on the event loop."""

    def __init__(
        self, settings: MqttSettings, credentials: Credentials, client_id: str, version5: bool
    ) -> None:
        self.on_message: Callable[[Connection, MQTTMessage], None] = lambda *_: None
        self.on_delivered: Callable[[int], None] = lambda _: None
        self.resumed = False
        self.send_maximum = SEND_MAXIMUM
        self.largest_packet = 268_435_455
        self._settings = settings
        self._version5 = version5
        self._status_topic = status_topic(client_id)
        self._loop = asyncio.get_running_loop()
        # Its result is the error, or None if we hung up.
        self.ended: asyncio.Future[LinkError | None] = self._loop.create_future()
        self._answers: dict[int, asyncio.Future[Any]] = {}  # By packet id; 0 is the CONNACK.
        self._answers[0] = self._loop.create_future()
        self._accepted = False
        self._socket: Any = None
        self._flush_due = False
        self._client = client = BufferedClient(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=None if version5 else False,
            protocol=MQTTProtocolVersion.MQTTv5 if version5 else MQTTProtocolVersion.MQTTv311,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.max_inflight_messages = 0
        client.will_set(self._status_topic, "offline", qos=1, retain=True)
        if credentials.username:
            client.username_pw_set(credentials.username, credentials.password)
        if credentials.tls:
            client.tls_set_context(credentials.tls)
        client.on_socket_register_write = lambda *_: self._flush_soon()
        client.on_connect = self._on_connect
        client.on_disconnect = self._on_disconnect
        client.on_subscribe = client.on_unsubscribe = self._on_subscription
        client.on_publish = self._on_publish
        client.on_message = lambda _c, _u, message: self.on_message(self, message)

    async def open(self) -> None:
        """Connect and resume the session. Raises `LinkError`."""
        try:
            await asyncio.to_thread(self._dial)
        except ssl.SSLCertVerificationError as error:
            raise LinkError(
                f"the broker's certificate is not trusted ({error.verify_message});"
                " check mqtt.ca_file and the host name in mqtt.url"
            ) from None
        except ssl.SSLError as error:
            raise LinkError(
                f"TLS failed ({error.reason}); is that the broker's TLS port?"
            ) from None
        except OSError as error:
            raise LinkError(f"can't reach the broker: {error.strerror or error}") from None
        self._socket = self._client.socket()
        self._client.on_socket_close = lambda *_: self._release_socket()
        self._loop.add_reader(self._socket, self._read)
        self._flush()
        self._keep_alive()
        await self._await_answer(0)

    async def subscribe(self, topic_filter: str) -> int:
        """Returns the QoS granted. Raises `LinkError` if the broker refuses."""
        _, mid = self._client.subscribe(topic_filter, qos=1)
        code: ReasonCode = (await self._await_answer(mid))[0]
        if code.is_failure:
            raise LinkError(
                f"the broker refused the subscription to {topic_filter!r} ({code});"
                " check its access rules"
            )
        return int(code.value)

    async def unsubscribe(self, topic_filter: str) -> None:
        await self._await_answer(self._client.unsubscribe(topic_filter)[1])

    async def announce(self, status: str) -> None:
        """Set the retained status."""
        await self._await_answer(self._client.publish(self._status_topic, status, 1, True).mid)

    def publish(self, topic: str, payload: bytes) -> int:
        """Send with QoS 1. `on_delivered` gets the returned id when the broker has the message."""
        return self._client.publish(topic, payload, 1).mid

    def acknowledge(self, mid: int) -> None:
        if not self.ended.done():
            self._client.ack(mid, 1)

    def close(self, error: LinkError | None = None) -> None:
        """Hang up. Without an error it is done politely, so the broker doesn't publish the will."""
        if not self.ended.done():
            self.ended.set_result(error)
        if self._socket and error is None:
            self._client.disconnect()
            self._flush()
        if sock := self._socket:
            self._release_socket()
            sock.close()

    def _dial(self) -> None:
        """Look up the host, connect and shake hands. It blocks, so it runs in a thread."""
        session: dict[str, Any] = {}
        if self._version5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval = self._settings.session_expiry_s
            properties.ReceiveMaximum = RECEIVE_MAXIMUM
            session = {"clean_start": False, "properties": properties}
        settings = self._settings
        self._client.connect(settings.host, settings.port, settings.keepalive_s, **session)

    async def _await_answer(self, mid: int | None) -> Any:
        answer = self._answers.setdefault(-1 if mid is None else mid, self._loop.create_future())
        await asyncio.wait(
            [answer, self.ended], timeout=ANSWER_TIMEOUT_S, return_when=asyncio.FIRST_COMPLETED
        )
        if answer.done():
            return answer.result()
        if self.ended.done():
            raise self.ended.result() or LinkError("the connection was closed")
        raise LinkError(f"the broker didn't answer within {ANSWER_TIMEOUT_S:g} s")

    def _answer(self, mid: int, value: object) -> bool:
        if answer := self._answers.pop(mid, None):
            answer.set_result(value)
        return answer is not None

    def _read(self) -> None:
        self._socket.fill()
        try:
            while self._socket and self._socket.pending():
                self._client.loop_read()
        except Exception as error:  # paho is then stuck in mid-packet.
            self.close(LinkError(f"a packet from the broker couldn't be handled: {error!r}"))

    def _flush_soon(self) -> None:
        # Writing at the end of this turn of the loop is quicker than waiting on the selector.
        if self._socket and not self._flush_due:
            self._flush_due = True
            self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        if self._socket:
            self._client.loop_write()
        self._flush_due = False
        if self._socket and not self._socket.flush():
            self._flush_due = True
            self._loop.add_writer(self._socket, self._writable)

    def _writable(self) -> None:
        self._loop.remove_writer(self._socket)
        self._flush()

    def _keep_alive(self) -> None:
        if self._socket:
            self._client.loop_misc()
            self._loop.call_later(0.5, self._keep_alive)

    def _release_socket(self) -> None:
        if self._socket:
            self._loop.remove_reader(self._socket)
            self._loop.remove_writer(self._socket)
        self._socket = None

    def _fail(self, error: LinkError) -> None:
        with suppress(asyncio.InvalidStateError):  # The first cause is the one to report.
            self.ended.set_result(error)

    def _on_connect(
        self, _c: Client, _u: Any, flags: ConnectFlags, code: ReasonCode, granted: Properties | None
    ) -> None:
        if code.value == _UNSUPPORTED_PROTOCOL:
            self._fail(ProtocolRefused("the broker doesn't speak this version; see mqtt.protocol"))
        elif code.value in (_BAD_PASSWORD, _NOT_AUTHORIZED):
            self._fail(LinkError(f"the broker refused us ({code}); check user name and password"))
        elif code.is_failure:
            self._fail(LinkError(f"the broker refused the connection ({code})"))
        else:
            self._accepted, self.resumed = True, flags.session_present
            self.send_maximum = min(getattr(granted, "ReceiveMaximum", SEND_MAXIMUM), SEND_MAXIMUM)
            self.largest_packet = getattr(granted, "MaximumPacketSize", self.largest_packet)
            self._answer(0, None)

    def _on_subscription(self, _c: Client, _u: Any, mid: int, codes: Any, _p: Any) -> None:
        self._answer(mid, codes)

    def _on_publish(self, _c: Client, _u: Any, mid: int, code: ReasonCode, _p: Any) -> None:
        if self._answer(mid, code):
            return
        if code.is_failure:
            self._fail(
                LinkError(f"the broker refused an output ({code}); let us publish to sigstream/#")
            )
        else:
            self.on_delivered(mid)

    def _on_disconnect(self, _c: Client, _u: Any, flags: Any, code: ReasonCode, _p: Any) -> None:
        if code.value == _TAKEN_OVER:
            self._fail(TakenOver())
        elif flags.is_disconnect_packet_from_server:
            self._fail(LinkError(f"the broker ended the connection ({code})"))
        elif self._accepted:
            self._fail(Dropped("the connection to the broker was lost"))
        else:
            need = "a client certificate (mqtt.cert_file)" if self._settings.tls else "mqtts://"
            self._fail(ProtocolRefused(f"the broker hung up at once; it may need {need}"))
