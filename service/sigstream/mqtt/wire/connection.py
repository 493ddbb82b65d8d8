"""One connection to the broker. It is never reused: what must outlast it is its listener's.

It works by the batch. Each read is one call to the listener, and all that is sent in one turn of
the event loop is one write.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import cycle

from paho.mqtt.packettypes import PacketTypes

from sigstream.config.mqtt import MqttSettings
from sigstream.mqtt.listener import Listener, Message, Publication, Refusal, Terms
from sigstream.mqtt.wire import packets
from sigstream.mqtt.wire.channel import Channel
from sigstream.mqtt.wire.decoder import FAILURE, Decoder, Packet, read_properties, refusal
from sigstream.mqtt.wire.errors import Declined, Dropped, LinkError, Unanswered
from sigstream.mqtt.wire.handshake import Offer, read_terms
from sigstream.mqtt.wire.window import LAST_ID, Window, encode_topic

CONNACK_TIMEOUT_S = 10.0
# A request's answer may wait behind any number of messages, so this counts from the latest.
ANSWER_TIMEOUT_S = 30.0
_GOODBYE_S = 0.5  # For the broker to read our last packets, which closing first could destroy.
_SILENT_BEATS = 4  # A beat is half the keep-alive.


class Connection:
    """Its coroutines raise `LinkError` once it has ended."""

    def __init__(
        self, settings: MqttSettings, offer: Offer, hello: packets.Hello, listener: Listener
    ) -> None:
        self.offer = offer
        self.terms = Terms()
        self.accepted = False
        self.has_delivered = False
        self.suspects: list[Publication] = []
        self.on_tagged: Callable[[list[Message]], None] = lambda _: None
        self._loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[LinkError | None] = self._loop.create_future()  # None: by us.
        self._settings, self._hello, self._listener = settings, hello, listener
        self._channel: Channel | None = None
        self._decoder, self._window = Decoder(offer.version5), Window()
        self._unsent: list[bytes] = []
        self._flush_due = False
        self._request_ids = cycle(range(LAST_ID + 1, 2**16))
        self._answers: dict[int, bytes] = {}  # To our requests: what follows the packet id.
        self._pings: deque[list[int]] = deque()  # For each, the ids that its answer stands for.
        self._news = asyncio.Event()
        self._messages = self._silent_beats = 0
        self._written = False

    async def open(self) -> None:
        kind = Channel
        if self._settings.websocket_path:
            from sigstream.mqtt.wire.websocket import WebSocketChannel  # Slow to import, and rare.

            kind = WebSocketChannel
        channel = kind(self._read, self._lost)
        await channel.dial(self._settings, self._hello.credentials.tls)
        self._channel = channel
        self._send(packets.connect(self.offer.version5, self._hello))
        try:
            await self._until(lambda: self.accepted, CONNACK_TIMEOUT_S)
        except Unanswered as error:
            raise Declined(str(error), "silence") from None

    def publish(self, publications: Iterable[Publication]) -> None:
        self._window.waiting.extend(publications)
        self._flush_soon()

    def acknowledge(self, packet_ids: Iterable[int]) -> None:
        self._send(packets.acknowledgements(packet_ids))

    def notify(self, topic: str, payload: bytes) -> None:
        """Publish at QoS 0, outside the window."""
        if encoded := encode_topic(topic):
            self._send(packets.publish(self.offer.version5, encoded, payload, 0, False))

    def release(self) -> None:
        """Publications wait for this, so that a hang-up during the set-up isn't laid to them."""
        self._window.held = False
        self._flush_soon()

    async def wind_down(self) -> None:
        """Send no more, and wait for what is in flight, which would otherwise be sent twice."""
        self._window.held = True
        await self._until(lambda: not self._window.in_flight)

    async def tell(self, topic: str, payload: bytes, retain: bool) -> Refusal | None:
        """Publish one message ahead of those that wait. Returns the broker's refusal, if any."""
        window, terms = self._window, self.terms
        window.reserved += 1
        try:
            await self._until(lambda: len(window.in_flight) < terms.send_maximum)
            packet_id, retain = next(self._request_ids) * terms.qos, retain and terms.retain
            version5 = self.offer.version5
            self._send(packets.publish(version5, topic.encode(), payload, packet_id, retain))
            if not packet_id:
                await self.ping()
                return None
            return _refusal(PacketTypes.PUBACK, await self.answer(packet_id))
        finally:
            window.reserved -= 1
            self._flush_soon()

    def subscribe(
        self, filters: Sequence[str], tagged: bool = False, renewed: Sequence[str] = ()
    ) -> int:
        """Returns the request, for `grants`."""
        request = next(self._request_ids)
        self._send(packets.subscribe(self.offer.version5, request, filters, tagged, renewed))
        return request

    def unsubscribe(self, topic_filter: str) -> int:
        """Returns the request, for `answer`."""
        request = next(self._request_ids)
        self._send(packets.unsubscribe(self.offer.version5, request, topic_filter))
        return request

    async def grants(self, request: int) -> list[int | Refusal]:
        """For each filter, its QoS or why not."""
        codes, told = await self.answer(request), None
        if self.offer.version5:
            told, codes = read_properties(PacketTypes.SUBACK, codes)
        return [code if code < FAILURE else refusal(code, told) for code in codes]

    async def answer(self, request: int) -> bytes:
        await self._until(lambda: request in self._answers)
        return self._answers.pop(request)

    async def ping(self) -> None:
        mine: list[int] = []
        self._ping(mine)
        await self._until(lambda: not any(each is mine for each in self._pings))

    def close(self, error: LinkError | None = None) -> None:
        """Without an error it is done politely, so that the broker doesn't publish the will."""
        if self.ended.done():
            return
        self.ended.set_result(error)
        self._news.set()
        if isinstance(error, Dropped):
            self.suspects = list(self._window.in_flight.values())
        if self._channel and self.accepted and error is None:
            self._channel.write(b"".join([*self._unsent, packets.DISCONNECT]))
        elif self._channel:
            self._channel.abort()

    async def wait_closed(self) -> None:
        if self._channel:
            try:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._channel.gone.wait(), _GOODBYE_S)
            finally:
                self._channel.abort()

    async def _until(self, met: Callable[[], bool], patience_s: float = ANSWER_TIMEOUT_S) -> None:
        deadline, messages = self._loop.time() + patience_s, self._messages
        while not met():
            if self.ended.done():
                raise self.ended.result() or LinkError("the connection was closed")
            if messages != (messages := self._messages):
                deadline = self._loop.time() + patience_s
            self._news.clear()
            try:
                async with asyncio.timeout_at(deadline):
                    await self._news.wait()
            except TimeoutError:
                if not self._news.is_set():
                    self.close(Unanswered(f"the broker didn't answer within {patience_s:g} s"))

    def _read(self, data: bytes) -> None:
        if self.ended.done():
            return
        self._silent_beats = 0
        self._news.set()
        try:
            batch = self._decoder.feed(data)
            if not self.accepted and batch.others:
                self._accept(batch.others.pop(0))
        except LinkError as error:
            self.close(error)
            return
        if batch.tagged:
            self.on_tagged(batch.tagged)
        if batch.messages and self.accepted:
            self._messages += 1
            self._listener.received(batch.messages)
        if batch.accepted:
            self._delivered(batch.accepted)
        for packet in batch.others:
            self._handle(packet)

    def _accept(self, packet: Packet) -> None:
        if packet.kind != PacketTypes.CONNACK:
            raise Declined("the broker's first packet was no CONNACK", "hang-up")
        self.terms, self.accepted = read_terms(packet.body, self.offer, self._hello), True
        self._beat()
        self.ended.add_done_callback(self._report_end)
        self._listener.connected(self.terms)

    def _delivered(self, packet_ids: list[int]) -> None:
        take, delivered = self._window.in_flight.pop, []
        for packet_id in packet_ids:
            if packet_id > LAST_ID:
                self._answers[packet_id] = b""
            elif (publication := take(packet_id, None)) is not None:
                delivered.append(publication)
        if delivered:
            self.has_delivered = True
            self._listener.delivered(delivered)
        if self._window.waiting:
            self._flush_soon()

    def _handle(self, packet: Packet) -> None:
        packet_id, rest = int.from_bytes(packet.body[:2]), packet.body[2:]
        if packet.kind == PacketTypes.PINGRESP:
            self._delivered(self._pings.popleft() if self._pings else [])
        elif packet.kind == PacketTypes.DISCONNECT:
            why = _refusal(packet.kind, packet.body)
            reason = f" ({why.reason})" if why else ""
            self.close(Dropped(f"the broker ended the connection{reason}", why))
        elif packet_id > LAST_ID:
            self._answers[packet_id] = rest
        elif packet_id in self._window.in_flight and (why := _refusal(packet.kind, rest)):
            self._listener.refused(self._window.in_flight.pop(packet_id), why)
            self._flush_soon()

    def _lost(self, error: LinkError | None) -> None:
        if error or self.accepted:
            self.close(error or Dropped("the connection to the broker was lost"))
        else:
            need = "a client certificate (mqtt.cert_file)" if self._settings.tls else "mqtts://"
            self.close(Declined(f"the broker hung up at once; it may need {need}", "hang-up"))

    def _report_end(self, _: object) -> None:
        error = self.ended.result()
        why = error.refusal if isinstance(error, Dropped) else None
        self._listener.disconnected(self.suspects, str(error or "we hung up"), why)

    def _beat(self) -> None:
        """Beats are counted, not timed, so that a stall of ours isn't taken for the broker's."""
        if self._silent_beats >= _SILENT_BEATS:
            self.close(Unanswered("the broker has stopped answering pings"))
        if not self.ended.done():
            if self._silent_beats or not self._written:
                self._ping([])
            self._silent_beats, self._written = self._silent_beats + 1, False
            self._loop.call_later(self.terms.keepalive_s / 2, self._beat)

    def _ping(self, packet_ids: list[int]) -> None:
        self._pings.append(packet_ids)
        self._send(packets.PING)

    def _send(self, packet: bytes) -> None:
        self._unsent.append(packet)
        self._flush_soon()

    def _flush_soon(self) -> None:
        if not self._flush_due:
            self._flush_due = True
            self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        if self.ended.done() or not self._channel:
            return
        sending = self._window.fill(self.terms)
        self._unsent += sending.packets
        if sending.packets and not self.terms.qos:
            self._ping(sending.packet_ids)  # Its answer shows that the broker has read them.
        data, self._unsent, self._flush_due = b"".join(self._unsent), [], False
        if data:
            self._written = True
            self._channel.write(data)
        for publication, why in sending.refused:
            self._listener.refused(publication, why)


def _refusal(kind: int, ending: bytes) -> Refusal | None:
    """From the reason code and properties with which a packet may end."""
    if not ending or ending[0] < FAILURE:
        return None
    return refusal(ending[0], read_properties(kind, ending[1:])[0])
