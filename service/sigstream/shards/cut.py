"""Brings the sessions of all replicas, old and new, to one point in the broker's traffic.

Every replica subscribes to all inputs, so all sessions hold the same messages in the same order,
and differ only in how far they have been read. A marker is published to them. Each is then read up
to the marker as its replica would have done under the old N: its own streams' messages go into its
journal, and the rest are passed over. What follows the marker stays queued, for the new N.

Nothing here changes who owns a stream, so it may be interrupted and begun again with a new marker.
"""

import asyncio
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from paho.mqtt.client import MQTTMessage

from sigstream.config.credentials import load_credentials
from sigstream.config.keys import Config
from sigstream.config.mqtt import MqttSettings
from sigstream.delivery.dispatcher import Dispatcher
from sigstream.delivery.intake import Intake
from sigstream.delivery.journal import Journal
from sigstream.delivery.store import Store
from sigstream.errors import UserError
from sigstream.monitoring.metrics import Metrics
from sigstream.mqtt.client import connected
from sigstream.mqtt.connection import Connection, LinkError, ProtocolRefused
from sigstream.mqtt.outbox import Outbox
from sigstream.mqtt.topics import disjoint_cover, status_topic
from sigstream.shards.shard import Shard
from sigstream.streams.route import build_routes

# A marker is empty, so no pipeline takes it for input, and lies where subscribers expect no output.
MARKERS = status_topic("_reshard/+")


@dataclass(frozen=True)
class Replica:
    """`shard` is under the old N, so that of a replica which is joining owns nothing."""

    store: Store
    shard: Shard
    client_id: str


async def cut(
    config: Config, mqtt: MqttSettings, replicas: Sequence[Replica], token: str, timeout_s: float
) -> int:
    """Returns how many queued messages went into journals. Raises `UserError`."""
    marker = MARKERS.replace("+", token)
    readers = [_Reader(config, replica, marker) for replica in replicas]
    try:
        with ExitStack() as connections:
            async with asyncio.timeout(timeout_s), asyncio.TaskGroup() as group:
                writers = [group.create_task(reader.journal.run()) for reader in readers]
                for reader in readers:
                    await reader.subscribe(mqtt, connections)
                async with connected(mqtt) as client:
                    await client.publish(marker, b"", qos=1)
                for reader in readers:
                    await reader.finish()
                for writer in writers:
                    writer.cancel()
    except TimeoutError:
        troubles = [reader.journal.trouble for reader in readers if reader.journal.trouble]
        late = f"the marker didn't come within {timeout_s:g} s, so either much is queued or the"
        cause = troubles[0] if troubles else f"{late} broker doesn't let us use {MARKERS}"
        raise UserError(f"{cause}. Nothing is lost or moved; run this again") from None
    except ExceptionGroup as failures:
        if isinstance(error := failures.exceptions[0], LinkError):
            cause = str(error) or "another client has a replica's id; stop every replica"
            raise UserError(f"{cause}. Nothing is lost or moved; run this again") from None
        raise error from None
    return sum(reader.taken for reader in readers)


async def end_session(mqtt: MqttSettings, client_id: str) -> None:
    """Connect cleanly, which makes the broker forget the session, and clear its status."""
    async with connected(mqtt, client_id) as client:
        await client.publish(status_topic(client_id), b"", qos=1, retain=True)


class _Reader:
    """A replica's intake and journal, with nothing behind them to process the messages."""

    _connection: Connection

    def __init__(self, config: Config, replica: Replica, marker: str) -> None:
        # These limits wait for processing to make room. Entries don't stay in memory here.
        unlimited = dict.fromkeys(("backlog_bytes", "streams"), sys.maxsize)
        config = config.model_copy(update={"limits": config.limits.model_copy(update=unlimited)})
        metrics, store = Metrics(), replica.store
        routes = build_routes(config, metrics.meter)
        self.journal = journal = Journal(store, metrics)
        journal.recover(())
        dispatcher = Dispatcher(config, routes, store, journal, Outbox(lambda: None), metrics)
        dispatcher.refused = replica.shard.refused
        journal.before_write = journal.after_write = lambda _: None
        owns = (lambda _: False) if replica.shard.retired else replica.shard.owns
        self._intake = Intake(config.limits, journal, dispatcher, owns)
        self._filters = disjoint_cover(route.settings.input for route in routes.values())
        self._replica = replica
        self._marker = marker
        self._reached: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    @property
    def taken(self) -> int:
        return self.journal.length

    async def subscribe(self, mqtt: MqttSettings, connections: ExitStack) -> None:
        filters = [*self._filters, MARKERS]
        known = self._replica.store.meta("filters", [])
        # The next start unsubscribes from those that its config doesn't need.
        await self.journal.note(filters=sorted({*known, *filters}))
        for version5 in {"auto": (True, False), "5": (True,), "3.1.1": (False,)}[mqtt.protocol]:
            client_id = self._replica.client_id
            self._connection = Connection(mqtt, load_credentials(mqtt), client_id, version5)
            self._connection.on_message = self._on_message
            connections.callback(self._connection.close)
            try:
                await self._connection.open()
                break
            except ProtocolRefused:
                if not version5 or mqtt.protocol == "5":
                    raise
        if not self._connection.resumed:
            await self.journal.forget_receipts()
        for topic_filter in filters:
            await self._connection.subscribe(topic_filter)

    async def finish(self) -> None:
        """Wait until all up to the marker is on disk, and the broker knows."""
        ended = self._connection.ended
        either: list[asyncio.Future[Any]] = [self._reached, ended]
        await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        if ended.done():
            raise ended.result() or LinkError("the connection was closed")
        await self.journal.note()
        # The answer comes after the acknowledgements have been read.
        await self._connection.unsubscribe(MARKERS)

    def _on_message(self, connection: Connection, message: MQTTMessage) -> None:
        self._intake.on_message(connection, message)
        if not (self._intake.closed or message.payload) and message.topic == self._marker:
            self._intake.closed = True
            self._reached.set_result(None)
