"""Tries a broker as the service would use it, with a client id of its own, and leaves nothing."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Sequence
from contextlib import suppress
from typing import Literal, NamedTuple

from sigstream.config.mqtt import MqttSettings
from sigstream.mqtt.listener import LARGEST_PACKET, Listener, Message, Refusal
from sigstream.mqtt.negotiation import Negotiator
from sigstream.mqtt.shortfalls import shortfalls
from sigstream.mqtt.subscriptions import Filters
from sigstream.mqtt.topics import STREAM, status_topic
from sigstream.mqtt.wire.connection import Connection
from sigstream.mqtt.wire.errors import HANGS_UP, Dropped, LinkError, Unanswered

_TRIAL = b'{"v":1,"seq":0}'
_ECHO_S = 2.0
_AWAY_S = 1.2  # Some brokers sweep up the sessions that they don't keep once a second.


class Finding(NamedTuple):
    verdict: Literal["ok", "warning", "failed"]
    text: str


class Probe(Listener):
    def __init__(self, settings: MqttSettings) -> None:
        # Access rules often go by the start of the id.
        self._client_id = f"{settings.client_id or 'sigstream'}-check-{secrets.token_hex(3)}"
        self._settings = settings
        # Its status and will are empty, and an empty retained message is not kept.
        self._negotiator = Negotiator(settings, self._client_id, self, will=b"")
        self._status_refusal: Refusal | None = None
        self._granted: dict[str, int] = {}
        self._echoes: dict[str, asyncio.Event] = {}

    def received(self, messages: list[Message]) -> None:
        if connection := self._negotiator.connection:
            connection.acknowledge([each.packet_id for each in messages if each.packet_id])
        for message in messages:
            if echo := self._echoes.get(message.topic):
                echo.set()

    async def findings(self, filters: Filters, templates: Sequence[str]) -> AsyncIterator[Finding]:
        """It publishes as a stream of its own. Raises `LinkError` if the broker is of no use."""
        try:
            terms = (await self._negotiator.connect(self._announce)).terms
            yield Finding("ok", f"connected with MQTT {terms.protocol} as {self._client_id}")
            if refusal := self._status_refusal:
                yield _refused(f"a publication to {status_topic(self._client_id)}", refusal)
            yield await self._try_session()
            for template in templates:
                yield await self._try_template(template)
            for topic_filter in [*filters.required, *filters.optional]:
                yield await self._try_filter(topic_filter, topic_filter in filters.required)
            for text in shortfalls(self._settings, terms, self._granted):
                yield Finding("warning", text)
            if terms.largest_packet < LARGEST_PACKET:
                text = f"the broker takes no output larger than {terms.largest_packet:,} bytes"
                yield Finding("warning", text)
        finally:
            await self._negotiator.hang_up()

    async def _announce(self, connection: Connection) -> None:
        self._status_refusal = await self._negotiator.announce(connection, b"")

    async def _connection(self) -> Connection:
        """The present one, or another if the broker has hung up."""
        connection = self._negotiator.connection
        if connection and not connection.ended.done():
            return connection
        return await self._negotiator.again()

    async def _try_session(self) -> Finding:
        """It has no subscription yet, so no queue grows if the check is interrupted."""
        resumed = (await self._negotiator.again(after_s=_AWAY_S)).terms.resumed
        self._negotiator.clean = True
        await self._negotiator.again()
        if resumed:
            return Finding("ok", "the broker keeps a session between connections")
        return Finding(
            "warning", "no session is kept, so inputs are lost while the service is away"
        )

    async def _try_filter(self, topic_filter: str, required: bool) -> Finding:
        grant = await self._subscribe(topic_filter)
        if isinstance(grant, Refusal):
            finding = _refused(f"the subscription to {topic_filter}", grant)
            return finding if required else finding._replace(verdict="warning")
        self._granted[topic_filter] = grant
        return Finding("ok", f"subscribed to {topic_filter}")

    async def _try_template(self, template: str) -> Finding:
        if STREAM not in template:
            text = f"{template} was not tried, since its listeners would take the trial for audio"
            return Finding("warning", text)
        return await self._try_publishing(template.replace(STREAM, self._client_id))

    async def _try_publishing(self, topic: str) -> Finding:
        echo = self._echoes[topic] = asyncio.Event()
        connection = await self._connection()
        # Only a PUBACK of MQTT 5 can say no. Otherwise the proof is to hear the message.
        answers = connection.offer.version5 and connection.terms.qos > 0
        listening = not answers and not isinstance(await self._subscribe(topic), Refusal)
        connection = await self._connection()
        try:
            refusal = await connection.tell(topic, _TRIAL, retain=False)
        except (Dropped, Unanswered) as error:
            refusal = _why(error)
        if refusal:
            return _refused(f"a publication to {topic}", refusal)
        if listening:
            with suppress(TimeoutError):
                await asyncio.wait_for(echo.wait(), _ECHO_S)
        if answers or echo.is_set():
            return Finding("ok", f"published to {topic}")
        return Finding(
            "warning",
            f"a publication to {topic} didn't come back: the broker either drops our outputs"
            " silently, or doesn't let us read them; check its access rules",
        )

    async def _subscribe(self, topic_filter: str) -> int | Refusal:
        connection = await self._connection()
        try:
            return next(iter(await connection.grants(connection.subscribe([topic_filter]))), 0)
        except (Dropped, Unanswered) as error:
            return _why(error)


def _why(error: LinkError) -> Refusal:
    if isinstance(error, Dropped):
        return error.refusal or HANGS_UP
    return HANGS_UP._replace(reason=str(error))


def _refused(what: str, refusal: Refusal) -> Finding:
    return Finding(
        "failed", f"the broker refused {what} ({refusal.reason}); check its access rules"
    )
