"""Stays connected and subscribed, with back-off, and says why when it isn't."""

import asyncio
import random
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress

from paho.mqtt.client import MQTTMessage

from sigstream.config.credentials import load_credentials
from sigstream.config.mqtt import MqttSettings
from sigstream.monitoring.logs import Throttle, log
from sigstream.mqtt.connection import Connection, Dropped, LinkError, ProtocolRefused, TakenOver
from sigstream.mqtt.outbox import Outbox
from sigstream_pipelines import ConfigError

FIRST_RETRY_S = 0.1
LONGEST_RETRY_S = 5.0
STEADY_S = 10.0  # A connection that lasts this long has ended the trouble before it.
_DROPS_THAT_MEAN_A_RIVAL = 3


class Link:
    """`trouble` is None while connected with every subscription granted, and else the reason."""

    def __init__(
        self,
        settings: MqttSettings,
        client_id: str,
        outbox: Outbox,
        on_connected: Callable[[], None],
    ) -> None:
        self.trouble: str | None = "connecting to the broker"
        # Awaited when the broker has no session for us, before anything is subscribed to.
        self.on_new_session: Callable[[], Awaitable[None]] = lambda: asyncio.sleep(0)
        self._on_connected = on_connected
        self._settings = settings
        self._client_id = client_id
        self._outbox = outbox
        self._version5 = settings.protocol != "3.1.1"
        self._connection: Connection | None = None
        self._throttle = Throttle()

    async def run(
        self,
        filters: Sequence[str],
        stale_filters: Sequence[str],
        on_message: Callable[[Connection, MQTTMessage], None],
        on_subscribed: Callable[[], None],
    ) -> None:
        """Runs until cancelled. `stale_filters` are those that an earlier config subscribed to."""
        delay, quick_drops = FIRST_RETRY_S, 0
        while True:
            began = time.monotonic()
            try:
                connection = await self._open(on_message)
                await self._subscribe(connection, filters, stale_filters)
                on_subscribed()
                error = await asyncio.shield(connection.ended)
            except LinkError as failure:
                error = failure
            self._hang_up(error)
            if time.monotonic() - began > STEADY_S or error is None:
                delay, quick_drops = FIRST_RETRY_S, 0
            # Few brokers say that a session was taken over. It shows as being let in, then
            # dropped, again and again.
            quick_drops = quick_drops + 1 if isinstance(error, Dropped) else 0
            if isinstance(error, TakenOver) or quick_drops >= _DROPS_THAT_MEAN_A_RIVAL:
                error = LinkError(
                    f"the broker keeps dropping us: another client seems to use the client id"
                    f" {self._client_id!r}; give each service its own mqtt.client_id"
                )
            if isinstance(error, ProtocolRefused) and self._settings.protocol == "auto":
                self._version5 = not self._version5
            self.trouble = str(error or "connecting to the broker")
            if error:
                self._throttle.warning(
                    self.trouble, "not connected", broker=self._settings.address, cause=self.trouble
                )
            await asyncio.sleep(delay * random.uniform(0.5, 1))
            delay = min(2 * delay, LONGEST_RETRY_S)

    @asynccontextmanager
    async def sending_only(self, after_s: float) -> AsyncIterator[None]:
        """If the context lasts, deliver outputs meanwhile. Inputs stay at the broker."""

        async def send() -> None:
            await asyncio.sleep(after_s)
            with suppress(LinkError):  # `run` will meet the same trouble, and report it.
                await self._attach(await self._open(on_message=lambda *_: None))

        sending = asyncio.create_task(send())
        try:
            yield
            sending.cancel()
            await self._outbox.wind_down()
        finally:
            sending.cancel()
            self._hang_up(None)

    async def close(self) -> None:
        """Say `offline` and hang up. Call it once `run` has been cancelled."""
        if self._connection and self.trouble is None:
            with suppress(LinkError, TimeoutError):
                await asyncio.wait_for(self._connection.announce("offline"), 1)
                self._hang_up(None)
        self._hang_up(LinkError("stopping"))

    async def _open(self, on_message: Callable[[Connection, MQTTMessage], None]) -> Connection:
        try:
            # Read anew each time, so that renewed certificates and passwords take effect.
            credentials = await asyncio.to_thread(load_credentials, self._settings)
        except ConfigError as error:
            raise LinkError(str(error)) from None
        connection = Connection(self._settings, credentials, self._client_id, self._version5)
        connection.on_message = on_message
        self._connection = connection
        await connection.open()
        self._on_connected()
        return connection

    async def _attach(self, connection: Connection) -> None:
        if not connection.resumed:
            await self.on_new_session()
        self._outbox.attach(connection)

    async def _subscribe(
        self, connection: Connection, filters: Sequence[str], stale_filters: Sequence[str]
    ) -> None:
        await self._attach(connection)
        for topic_filter in stale_filters if connection.resumed else ():
            await connection.unsubscribe(topic_filter)
        for topic_filter in filters:
            if await connection.subscribe(topic_filter) == 0:
                log.warning(
                    "the broker grants only QoS 0, so inputs can be lost", filter=topic_filter
                )
        await connection.announce("online")
        self.trouble = None
        log.info(
            "connected",
            broker=self._settings.address,
            client_id=self._client_id,
            protocol="5" if self._version5 else "3.1.1",
            session="resumed" if connection.resumed else "new",
        )

    def _hang_up(self, error: LinkError | None) -> None:
        self._outbox.detach()
        if self._connection:
            self._connection.close(error)
        self._connection = None
