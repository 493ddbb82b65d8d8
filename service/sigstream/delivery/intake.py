"""Takes messages from the broker into the journal, and slows the broker down when behind."""

import time
from collections import deque
from collections.abc import Callable
from functools import partial

from paho.mqtt.client import MQTTMessage

from sigstream.config.keys import ServiceLimits
from sigstream.delivery.dispatcher import Dispatcher
from sigstream.delivery.journal import Journal
from sigstream.delivery.store import Entry, Origin
from sigstream.messages.refusal import BadMessage
from sigstream.messages.wire import check_size
from sigstream.monitoring.metrics import DROPPED, RECEIVED, RECEIVED_BYTES
from sigstream.mqtt.connection import Connection
from sigstream.streams.route import Route
from sigstream.streams.stream import PAYLOAD_SHOWN, REPEATS

# A stream's name goes into output topics, and brokers hang up on topics that are too long or deep.
LONGEST_NAME = 256
DEEPEST_NAME = 32


class Intake:
    """Acknowledges each message, in order, once it is on disk.

    Past `limits.backlog_bytes` acknowledgements wait, which stops the broker when its window is
    full. That window is counted in messages, which may be large. So at twice the limit the intake
    takes nothing more from this connection, and asks for a new one when it has caught up: the
    broker then sends the rest again. Messages of QoS 0 that come meanwhile are lost, and counted.
    """

    def __init__(
        self,
        limits: ServiceLimits,
        journal: Journal,
        dispatcher: Dispatcher,
        owns: Callable[[str], bool],
    ) -> None:
        self.closed = False
        self._limits = limits
        self._journal = journal
        self._dispatcher = dispatcher
        self._owns = owns
        self._connection: Connection | None = None
        self._deferring = False
        self._unacknowledged: deque[int] = deque()  # Packet ids on this connection, and on disk.

    def on_message(self, connection: Connection, message: MQTTMessage) -> None:
        if connection is not self._connection:
            self._connection, self._deferring, self._unacknowledged = connection, False, deque()
        topic, payload = _topic(message), bytes(message.payload)
        targets = self._targets(topic) if payload else []
        if self.closed or self._deferring or self._overfull():
            self._deferring = self._deferring or message.qos > 0
            for route, _ in targets if message.qos == 0 else ():
                route.meter.record(DROPPED)
                route.meter.warn("too far behind: messages of QoS 0 are being dropped")
            return
        receipts = self._journal.receipts
        repeat = message.qos > 0 and receipts.is_repeat(message.mid, message.dup, topic, payload)
        origin = Origin.LIVE
        if message.retain:
            origin = Origin.RETAINED_IN_RESUMED_SESSION if connection.resumed else Origin.RETAINED
        for route, stream in targets:
            route.meter.record(RECEIVED)
            route.meter.record(RECEIVED_BYTES, len(payload))
            if repeat:
                route.meter.record(REPEATS)
            else:
                self._admit(
                    Entry(0, route.name, stream, topic, payload, origin, None, time.monotonic())
                )
        if message.qos > 0:
            self._journal.then(partial(self._written, connection, message.mid))

    def release(self) -> None:
        """Send the acknowledgements that are waiting, if there is room."""
        connection = self._connection
        if connection is None or self._dispatcher.backlog > self._limits.backlog_bytes:
            return
        while self._unacknowledged:
            connection.acknowledge(self._unacknowledged.popleft())
        if self._deferring and not self.closed and not self._journal.trouble:
            connection.close()

    def _written(self, connection: Connection, mid: int) -> None:
        if connection is self._connection:
            self._unacknowledged.append(mid)
            self.release()

    def _overfull(self) -> bool:
        return self._dispatcher.backlog > 2 * self._limits.backlog_bytes

    def _targets(self, topic: str) -> list[tuple[Route, str]]:
        levels = topic.split("/")
        return [
            (route, stream)
            for route in self._dispatcher.routes.values()
            if (stream := route.stream_name(levels)) is not None and self._owns(stream)
        ]

    def _admit(self, entry: Entry) -> None:
        try:
            self._check_limits(entry)
        except BadMessage as refusal:
            entry.origin, entry.refusal = Origin.PAST_A_LIMIT, str(refusal)
            entry.topic = entry.topic[: 4 * LONGEST_NAME]
            entry.payload = entry.payload[:PAYLOAD_SHOWN]
        self._dispatcher.expect(entry)
        self._journal.append(entry)

    def _check_limits(self, entry: Entry) -> None:
        """Raises `BadMessage`, having moved the entry to `_refused` if its stream is at fault."""
        stream, entry.stream = entry.stream, self._dispatcher.refused
        if len(stream) > LONGEST_NAME or stream.count("/") >= DEEPEST_NAME:
            raise BadMessage(
                "limit",
                f"a stream's name may have {LONGEST_NAME} characters and {DEEPEST_NAME} levels",
            )
        if not self._dispatcher.has_room(entry.pipeline, stream):
            raise BadMessage(
                "limit", f"no room for another stream: limits.streams is {self._limits.streams}"
            )
        entry.stream = stream
        check_size(len(entry.payload), self._limits)


def _topic(message: MQTTMessage) -> str:
    try:
        return message.topic
    except UnicodeDecodeError as error:  # MQTT forbids it, but not every broker checks.
        return error.object.decode(errors="replace")
