"""Stays connected and subscribed, with back-off, and says why when it isn't."""

import asyncio
import random
import time
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress

from sigstream.config.mqtt import MqttSettings
from sigstream.monitoring.logs import Throttle, log
from sigstream.monitoring.metrics import Metrics
from sigstream.mqtt.listener import Listener, Publication, Refusal, Terms
from sigstream.mqtt.negotiation import Negotiator, taken_over
from sigstream.mqtt.shortfalls import ShortfallMeter
from sigstream.mqtt.subscriptions import Filters, Subscriptions
from sigstream.mqtt.topics import ROOT
from sigstream.mqtt.wire.connection import Connection
from sigstream.mqtt.wire.errors import Dropped, LinkError
from sigstream_pipelines import Metric

FIRST_RETRY_S = 0.1
LONGEST_RETRY_S = 5.0
STEADY_S = 10.0  # A connection that lasts this long has ended the trouble before it.
# Outputs wait this long for the set-up. A SUBACK may be behind inputs that need them to drain.
_LONGEST_HOLD_S = 1.0
_FAREWELL_S = 1.0
_DROPS_THAT_MEAN_A_RIVAL = 3
_CONNECTING = "connecting to the broker"

_CONNECTIONS = Metric("connections", "Times that the broker has accepted us.")


class Link:
    """Whatever is sent while there is no connection is ignored."""

    def __init__(
        self, settings: MqttSettings, client_id: str, listener: Listener, metrics: Metrics
    ) -> None:
        self._settings, self._client_id, self._listener = settings, client_id, listener
        self._negotiator = Negotiator(settings, client_id, listener)
        self._negotiator.on_declined = self._note
        self._subscriptions = Subscriptions(Filters())
        self._cause = _CONNECTING  # Why there is no connection that is set up.
        self._steady: Connection | None = None  # The one that is.
        self._status_refusal: Refusal | None = None
        self._session_expected = False
        self._throttle = Throttle()
        self._meter = ShortfallMeter(settings, metrics)
        self._connections = metrics.family(_CONNECTIONS)
        metrics.watch("connected", "1 while subscribed at the broker.", lambda: not self.trouble)

    @property
    def trouble(self) -> str | None:
        """None while connected, subscribed and allowed to publish. Any thread may ask."""
        connection, refusal = self._steady, self._status_refusal
        if connection is None or connection.ended.done():
            return self._cause
        if refusal and not connection.has_delivered:
            return _denied(refusal)
        return self._subscriptions.trouble

    def publish(self, publications: Iterable[Publication]) -> None:
        if connection := self._connection:
            connection.publish(publications)

    def acknowledge(self, packet_ids: Iterable[int]) -> None:
        if connection := self._connection:
            connection.acknowledge(packet_ids)

    def notify(self, topic: str, payload: bytes) -> None:
        """Publish at QoS 0, with no word of what became of it."""
        if connection := self._connection:
            connection.notify(topic, payload)

    def await_bytes(self, count: int) -> None:
        """From now on, the broker's packets may lie unread until they add up to so many bytes."""
        if connection := self._connection:
            connection.await_bytes(count)

    def reconnect(self) -> None:
        """Hang up politely. `run` then connects again."""
        if connection := self._connection:
            connection.close()

    async def ping(self) -> None:
        """Make a round trip. Raises `LinkError`."""
        await self._connected().ping()

    async def run(self, filters: Filters) -> None:
        """Runs until cancelled."""
        self._want(filters)
        delay, quick_drops = FIRST_RETRY_S, 0
        while True:
            began, error = time.monotonic(), await self._serve_once()
            steady, self._steady = self._steady, None
            suspected = isinstance(error, Dropped) and error.over_output
            if error is None or time.monotonic() - began > STEADY_S:
                delay, quick_drops = FIRST_RETRY_S, 0
            # Few brokers say that a session was taken over. It shows as being let in, then
            # dropped for no reason, again and again.
            if steady:
                unexplained = isinstance(error, Dropped) and not (error.refusal or suspected)
                quick_drops = quick_drops + 1 if unexplained else 0
            if taken_over(error) or (steady and quick_drops >= _DROPS_THAT_MEAN_A_RIVAL):
                error = LinkError(
                    f"the broker keeps dropping us: another client seems to use the client id"
                    f" {self._client_id!r}; give each service its own mqtt.client_id"
                )
            elif suspected:
                delay = FIRST_RETRY_S  # All streams wait while the output at fault is sought.
            if error:
                self._note(error)
                self._throttle.warning(
                    self._cause, "not connected", broker=self._settings.address, cause=self._cause
                )
            await self._negotiator.hang_up(error)
            await asyncio.sleep(delay * random.uniform(0.5, 1))
            delay = min(2 * delay, LONGEST_RETRY_S)

    async def open(self, filters: Filters) -> None:
        """Connect and subscribe once, with no status, in place of `run`. Raises `LinkError`."""
        self._want(filters)
        (await self._negotiator.connect(self._subscribe)).release()
        if trouble := self._subscriptions.trouble:
            raise LinkError(trouble)

    async def unsubscribe(self, topic_filter: str) -> None:
        """Raises `LinkError`."""
        connection = self._connected()
        await connection.answer(connection.unsubscribe(topic_filter))

    async def hang_up(self) -> None:
        """End what `open` began, politely and with no status."""
        await self._negotiator.hang_up()

    async def ended(self) -> None:
        """Wait until the connection ends, and raise `LinkError`."""
        raise await asyncio.shield(self._connected().ended) or LinkError("we hung up")

    @asynccontextmanager
    async def sending_only(self, after_s: float) -> AsyncIterator[None]:
        """If the context lasts, deliver outputs meanwhile. Inputs stay at the broker."""

        async def send() -> None:
            await asyncio.sleep(after_s)
            with suppress(LinkError):  # `run` will meet the same trouble, and report it.
                (await self._negotiator.connect(self._take_up)).release()

        sending = asyncio.create_task(send())
        try:
            yield
            sending.cancel()
            with suppress(LinkError):
                await self._connected().wind_down()
        finally:
            sending.cancel()
            await self._negotiator.hang_up()

    async def close(self) -> None:
        """Say `offline` and hang up. Call it once `run` has been cancelled."""
        if self._steady:
            with suppress(LinkError, TimeoutError):
                async with asyncio.timeout(_FAREWELL_S):
                    await self._negotiator.announce(self._steady, b"offline")
                await self._negotiator.hang_up()
        await self._negotiator.hang_up(LinkError("stopping"))

    @property
    def _connection(self) -> Connection | None:
        connection = self._negotiator.connection
        return connection if connection and connection.accepted else None

    def _connected(self) -> Connection:
        if connection := self._connection:
            return connection
        raise LinkError(self._cause)

    def _note(self, error: LinkError) -> None:
        self._cause = str(error)

    def _want(self, filters: Filters) -> None:
        self._subscriptions = Subscriptions(filters)
        self._negotiator.on_tagged = self._subscriptions.blank_copies
        self._session_expected = bool(filters.known)

    async def _serve_once(self) -> LinkError | None:
        """Connect, and return what ended the connection."""
        try:
            self._steady = connection = await self._negotiator.connect(self._set_up)
            self._cause, self._session_expected = _CONNECTING, True
            connection.release()
            self._report(connection.terms)
            while not connection.ended.done():
                self._listener.subscribed(self._subscriptions.filters)
                await self._await_change(connection)
        except LinkError as error:
            return error
        return connection.ended.result()

    async def _await_change(self, connection: Connection) -> None:
        """Ask again for what was refused, until the connection ends or nothing is refused."""
        troubled = self._subscriptions.trouble or self._status_refusal
        await asyncio.wait([connection.ended], timeout=LONGEST_RETRY_S if troubled else None)
        if not connection.ended.done():
            await self._subscriptions.retry(connection)
            if self._status_refusal:
                await self._announce(connection)

    async def _take_up(self, connection: Connection) -> None:
        self._connections.inc()
        await self._listener.accepted(connection.terms)

    async def _subscribe(self, connection: Connection) -> None:
        await self._take_up(connection)
        if self._negotiator.new_sessions and self._session_expected:
            self._meter.session_lost()
        self._negotiator.new_sessions, self._session_expected = 0, False
        await self._subscriptions.establish(connection)

    async def _set_up(self, connection: Connection) -> None:
        asyncio.get_running_loop().call_later(_LONGEST_HOLD_S, connection.release)
        await self._subscribe(connection)
        await self._announce(connection)

    async def _announce(self, connection: Connection) -> None:
        self._status_refusal = refusal = await self._negotiator.announce(connection, b"online")
        if refusal:
            self._throttle.warning(refusal, "no status message", cause=_denied(refusal))
        self._listener.announced(refusal is None)

    def _report(self, terms: Terms) -> None:
        log.info(
            "connected",
            broker=self._settings.address,
            client_id=self._client_id,
            protocol=terms.protocol,
            session="resumed" if terms.resumed else "new",
        )
        self._meter.connected(terms, self._subscriptions.granted)


def _denied(refusal: Refusal) -> str:
    return f"the broker refused our status message ({refusal.reason}); let us publish to {ROOT}/#"
