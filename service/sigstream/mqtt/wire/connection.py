"""One connection to the broker. It is never reused: what must outlast it is its listener's.

It works by the batch. Each read is one call to the listener, and all that is sent in one turn of
the event loop is one write.
"""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import cycle

from paho.mqtt.packettypes import PacketTypes

from sigstream.config.mqtt import MqttSettings
from sigstream.mqtt.listener import Listener, Message, Publication, Refusal, Terms
from sigstream.mqtt.wire import packets
from sigstream.mqtt.wire.channel import Channel
from sigstream.mqtt.wire.decoder import Decoder, Packet, read_grants, read_refusal
from sigstream.mqtt.wire.errors import Declined, Dropped, LinkError, Unanswered
from sigstream.mqtt.wire.handshake import Offer, read_terms
from sigstream.mqtt.wire.heartbeat import Heartbeat
from sigstream.mqtt.wire.window import FIRST_ID, Window, encode_topic

# A request's answer may wait behind any number of messages, so this counts from the latest.
ANSWER_TIMEOUT_S = 30.0
_GOODBYE_S = 0.5  # For the broker to read our last packets, which closing first could destroy.


class Connection:
    """Its coroutines raise `LinkError` once it has ended."""

    def __init__(
        self, settings: MqttSettings, offer: Offer, hello: packets.Hello, listener: Listener
    ) -> None:
        self.offer = offer
        self.terms = Terms()
        self.accepted = False
        self.has_delivered = False
        self.takes_messages = True
        self.batches = 0  # Of messages, so far.
        self.on_tagged: Callable[[list[tuple[Message, int]]], None] = lambda _: None
        self._loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[LinkError | None] = self._loop.create_future()  # None: by us.
        self._settings, self._hello, self._listener = settings, hello, listener
        self._channel: Channel | None = None
        self._decoder, self._window = Decoder(offer.version5), Window()
        self._unsent: list[bytes] = []
        self._flush_due = False
        self._bytes_awaited = 1
        self._request_ids = cycle(range(1, FIRST_ID))
        self._answers: dict[int, bytes] = {}  # To our requests: what follows the packet id.
        self._heartbeat = Heartbeat(self._send, lambda: self.close(self._window.explain_silence()))
        self._news = asyncio.Event()

    async def open(self, patience_s: float) -> float:
        """Returns how many seconds the CONNACK took."""
        channel = _channel_kind(self._settings)(self._read, self._lost)
        await channel.dial(self._settings, self._hello.credentials.tls)
        self._channel = channel
        self._send(packets.connect(self.offer.version5, self._hello))
        asked = self._loop.time()
        try:
            await self._until(lambda: self.accepted, patience_s)
        except Unanswered as error:
            raise Declined(str(error), "silence") from None
        return self._loop.time() - asked

    def publish(self, publications: Iterable[Publication]) -> None:
        self._window.waiting.extend(publications)
        self._flush_soon()

    def acknowledge(self, packet_ids: Iterable[int]) -> None:
        self._send(packets.acknowledgements(packet_ids))

    def notify(self, topic: str, payload: bytes) -> None:
        """Publish at QoS 0, outside the window."""
        if encoded := encode_topic(topic):
            self._send(packets.publish(self.offer.version5, encoded, payload, 0, False))

    def await_bytes(self, count: int) -> None:
        """Read less often, except while publications are waiting for the broker's answers."""
        if count != self._bytes_awaited:
            self._bytes_awaited = count
            self._flush_soon()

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
            answer = await self.answer(packet_id) if packet_id else b""
            why = read_refusal(PacketTypes.PUBACK, answer)
            try:
                await self.ping()  # A broker may answer first, and then hang up.
            except Dropped as error:
                if not (why or error.over_output):
                    raise
            return why
        finally:
            window.reserved -= 1
            self._flush_soon()

    def subscribe(
        self, filters: Sequence[str], tag: int | None = None, renewed: Sequence[str] = ()
    ) -> int:
        """Returns the request, for `grants`."""
        request = next(self._request_ids)
        self._send(packets.subscribe(self.offer.version5, request, filters, tag, renewed))
        return request

    def unsubscribe(self, topic_filter: str) -> int:
        """Returns the request, for `answer`."""
        request = next(self._request_ids)
        self._send(packets.unsubscribe(self.offer.version5, request, topic_filter))
        return request

    async def grants(self, request: int) -> list[int | Refusal]:
        """For each filter, its QoS or why not."""
        return read_grants(self.offer.version5, await self.answer(request))

    async def answer(self, request: int) -> bytes:
        await self._until(lambda: request in self._answers)
        return self._answers.pop(request)

    async def ping(self) -> None:
        number = self._heartbeat.ping()
        await self._until(lambda: self._heartbeat.answered >= number)

    def close(self, error: LinkError | None = None) -> None:
        """Without an error it is done politely, so that the broker doesn't publish the will."""
        if self.ended.done():
            return
        self.ended.set_result(error)
        self._heartbeat.stop()
        self._news.set()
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

    async def _until(self, met: Callable[[], bool], patience_s: float | None = None) -> None:
        patience_s = patience_s or ANSWER_TIMEOUT_S
        deadline, batches = self._loop.time() + patience_s, self.batches
        while not met():
            if self.ended.done():
                raise self.ended.result() or LinkError("the connection was closed")
            if batches != (batches := self.batches):
                deadline = self._loop.time() + patience_s
            self._news.clear()
            try:
                async with asyncio.timeout_at(deadline):
                    await self._news.wait()
            except TimeoutError:
                if not self._news.is_set():
                    self.close(Unanswered(f"the broker didn't answer within {patience_s:.0f} s"))

    def _read(self, data: bytes) -> None:
        if self.ended.done():
            return
        self._heartbeat.silent_beats = 0
        self._news.set()
        self._flush_due = True  # Whatever this read causes goes out before the loop's next turn.
        try:
            batch = self._decoder.feed(data)
            if not self.accepted and batch.others:
                self._accept(batch.others.pop(0))
        except LinkError as error:
            self.close(error)
            return
        if batch.messages:
            self.batches += 1
            if self.accepted and self.takes_messages:
                self.on_tagged(batch.tagged)
                self._listener.received(batch.messages)
        if batch.accepted:
            self._delivered(batch.accepted)
        for packet in batch.others:
            self._handle(packet)
        self._flush()

    def _accept(self, packet: Packet) -> None:
        if packet.kind != PacketTypes.CONNACK:
            raise Declined("the broker's first packet was no CONNACK", "hang-up")
        self.terms, self.accepted = read_terms(packet.body, self.offer, self._hello), True
        self._heartbeat.beat(self.terms.keepalive_s)
        self.ended.add_done_callback(self._report_end)
        self._listener.connected(self.terms)

    def _delivered(self, packet_ids: Sequence[int]) -> None:
        delivered = self._window.accept(packet_ids)
        if len(delivered) < len(packet_ids):
            self._answers |= {request: b"" for request in packet_ids if request < FIRST_ID}
        if delivered:
            self.has_delivered = True
            self._listener.delivered(delivered)

    def _handle(self, packet: Packet) -> None:
        packet_id, rest = int.from_bytes(packet.body[:2]), packet.body[2:]
        if packet.kind == PacketTypes.PINGRESP:
            self._delivered(self._heartbeat.pong())
        elif packet.kind == PacketTypes.DISCONNECT:
            why = read_refusal(packet.kind, packet.body)
            suspects = list(self._window.in_flight.values())
            reason = f" ({why.reason})" if why else ""
            self.close(Dropped(f"the broker ended the connection{reason}", why, suspects))
        elif packet_id < FIRST_ID:
            self._answers[packet_id] = rest
        elif packet_id in self._window.in_flight and (why := read_refusal(packet.kind, rest)):
            self._listener.refused(self._window.refuse(packet_id, why), why)

    def _lost(self, error: LinkError | None) -> None:
        if error or self.accepted:
            self.close(error or self._window.explain_hang_up())
        else:
            need = "a client certificate (mqtt.cert_file)" if self._settings.tls else "mqtts://"
            self.close(Declined(f"the broker hung up at once; it may need {need}", "hang-up"))

    def _report_end(self, _: object) -> None:
        if isinstance(error := self.ended.result(), Dropped):
            self._listener.disconnected(error.suspects, str(error), error.refusal)
        else:
            self._listener.disconnected((), str(error or "we hung up"), None)

    def _send(self, packet: bytes) -> None:
        self._unsent.append(packet)
        self._flush_soon()

    def _flush_soon(self) -> None:
        if not self._flush_due:
            self._flush_due = True
            self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        refused: Sequence[tuple[Publication, Refusal]] = ()
        if self._window.waiting and not self.ended.done():
            sent, packet_ids, refused = self._window.fill(self.terms)
            self._unsent += sent
            if sent and not self.terms.qos:
                self._heartbeat.ping(packet_ids)  # Its answer shows that they were read.
        self._flush_due = False
        if self._channel and not self.ended.done():
            if self._unsent:
                self._heartbeat.written = True
                self._channel.write(b"".join(self._unsent))
                self._unsent.clear()
            self._channel.set_low_water(1 if self._window.waiting else self._bytes_awaited)
        for publication, why in refused:
            self._listener.refused(publication, why)


def _channel_kind(settings: MqttSettings) -> type[Channel]:
    if not settings.websocket_path:
        return Channel
    from sigstream.mqtt.wire.websocket import WebSocketChannel  # Slow to import, and rare.

    return WebSocketChannel
