"""Takes messages and time-outs into the journal, and slows the broker down when behind."""

from collections.abc import Callable
from functools import partial
from operator import attrgetter

from sigstream.delivery.dispatcher import Dispatcher, Surroundings
from sigstream.delivery.journal import OVERHEAD, Journal
from sigstream.delivery.receipts import Receipts
from sigstream.delivery.store import Entry, StreamKey
from sigstream.messages.payloads import sparkplug
from sigstream.messages.refusal import BadMessage
from sigstream.messages.wire import check_size
from sigstream.monitoring.metrics import DROPPED, RECEIVED, RECEIVED_BYTES
from sigstream.mqtt.listener import Message
from sigstream.mqtt.outbox import Wire
from sigstream.shards.shard import ALONE, Shard
from sigstream.streams.entry import Origin
from sigstream.streams.route import Route
from sigstream.streams.stream import PAYLOAD_SHOWN, REPEATS

# A stream's name goes into output topics, and brokers hang up on topics that are too long or deep.
LONGEST_NAME = 256
DEEPEST_NAME = 32
# Time-outs may bring this many streams into memory beyond the limit, so that none waits for ever.
_SPARE_PLACES = 64
_RETRY_S = 0.1  # When those are taken too. They are free again after a checkpoint.


class Intake:
    """Acknowledges each message, in order, once it is on disk.

    Past `limits.backlog_bytes` acknowledgements wait, which stops the broker when its window is
    full. That window is counted in messages, which may be large. So at twice the limit the intake
    takes nothing more from this connection, and asks for a new one when it has caught up: the
    broker then sends the rest again. Messages of QoS 0 that come meanwhile are lost, and counted.

    first_seqs: by pipeline, where the outputs of a new stream begin to count.
    unsubscribed: the pipelines for which the broker's session has queued nothing.
    """

    def __init__(
        self,
        around: Surroundings,
        shard: Shard,
        journal: Journal,
        dispatcher: Dispatcher,
        backlog: Callable[[], int],
    ) -> None:
        store = around.store
        self.closed = False
        self.receipts = Receipts(store.receipts(), store.meta("session_began", 0), self._is_dated)
        self.first_seqs: dict[str, int] = store.meta("first_seqs", {})
        self.unsubscribed: set[str] = set()
        self._around = around
        self._limits = around.config.limits
        self._shard = shard
        self._journal = journal
        self._dispatcher = dispatcher
        self._backlog = backlog
        self._deferring = False
        self._unacknowledged: list[int] = []  # Packet ids on this connection, and on disk.

    @property
    def full(self) -> bool:
        return self._backlog() > self._limits.backlog_bytes

    @property
    def holding(self) -> bool:
        """Whether the broker is kept waiting."""
        return bool(self._unacknowledged) or self._deferring

    def take(self, messages: list[Message]) -> None:
        """Journal what one read has brought."""
        while messages and (count := self._room_for(messages)):
            self._take(messages[:count])
            messages = messages[count:]
        for message in messages:
            self._deferring = self._deferring or message.packet_id > 0
            for route in () if message.packet_id else self._around.routes.values():
                if self._targets(route, message):
                    route.meter.record(DROPPED)
                    route.meter.warn("too far behind: messages of QoS 0 are being dropped")

    def take_time_outs(self) -> None:
        """Journal the timers that have expired, each behind the messages that came before it."""
        dispatcher, clocks = self._dispatcher, self._around.clocks
        for key, token in dispatcher.timers.expired():
            crowded = len(dispatcher.queues) >= self._limits.streams + _SPARE_PLACES
            if crowded and key not in dispatcher.queues:
                dispatcher.timers.postpone(key, token, _RETRY_S)
                continue
            self._journal.append([self._notice(key, token)], clocks.steady())

    def release(self, wire: Wire) -> None:
        """Send the acknowledgements that are waiting, if there is room."""
        if self.full:
            return
        if self._unacknowledged:
            wire.acknowledge(self._unacknowledged.copy())
            self._unacknowledged.clear()
        if self._deferring and not self.closed:
            wire.reconnect()

    def disconnected(self) -> None:
        # A new list, so that groups still being written add their packet ids to the old one.
        self._deferring, self._unacknowledged = False, []

    def _room_for(self, messages: list[Message]) -> int:
        """How many of the first may be taken, if all of them go into the journal."""
        room = (
            -1
            if self.closed or self._deferring
            else 2 * self._limits.backlog_bytes - self._backlog()
        )
        for count, message in enumerate(messages):
            if room < 0:
                return count
            room -= len(message.payload) + OVERHEAD
        return len(messages)

    def _take(self, messages: list[Message]) -> None:
        self._dispatcher.gathering.received(messages)
        is_repeat = self.receipts.is_repeat
        fresh, repeats = [], []
        for message in messages:
            if message.packet_id and is_repeat(message):
                repeats.append(message)
            else:
                fresh.append(message)
        for route in self._around.routes.values():
            self._admit(route, fresh)
            for message in repeats:
                if self._targets(route, message):
                    route.meter.record(RECEIVED)
                    route.meter.record(RECEIVED_BYTES, len(message.payload))
                    route.meter.record(REPEATS)
        if packet_ids := [message.packet_id for message in messages if message.packet_id]:
            self._journal.then(partial(self._unacknowledged.extend, packet_ids))

    def _targets(self, route: Route, message: Message) -> list[tuple[str, bytes]]:
        targets = route.targets(message.topic, message.payload)
        return [target for target in targets if self._shard.owns(route.shard_key(target[0]))]

    def _is_dated(self, message: Message) -> bool:
        topic, payload = message.topic, message.payload
        routes = self._around.routes.values()
        return any(route.is_dated(topic, payload) for route in routes)

    def _admit(self, route: Route, messages: list[Message]) -> None:
        now, arrival = self._around.clocks.steady(), self._around.clocks.wall()
        pipeline, first_seq = route.name, self.first_seqs.get(route.name, 0)
        queues, expect = self._dispatcher.queues, self._dispatcher.expect
        alone, longest = self._shard == ALONE, self._limits.payload_bytes
        entries, received, size = [], 0, 0
        for message in messages:
            topic = message.topic
            own = route.targets(topic, message.payload) if alone else self._targets(route, message)
            if not own or (route.control_filter and self._is_idle_control(route, message, own[0])):
                continue
            received, size = received + 1, size + len(message.payload)
            origin = self._origin(route, message)
            if route.sparkplug and not message.retained and sparkplug.kind_of(topic) == "NBIRTH":
                entries += self._tell_devices(pipeline, own[0][0])
            for name, payload in own:
                entry = Entry(
                    0, pipeline, name, topic, payload, origin, None, arrival, first_seq, now
                )
                if len(message.payload) > longest or (pipeline, name) not in queues:
                    self._hold_to_limits(entry, len(message.payload))
                expect(entry)
                entries.append(entry)
        if route.audio:  # A call's checkpoint then has fewer of the store's pages to rewrite.
            entries.sort(key=attrgetter("stream"))
        if entries:
            route.meter.record(RECEIVED, received)
            route.meter.record(RECEIVED_BYTES, size)
            self._dispatcher.gathering.admitted(received, route.audio)
            self._journal.append(entries, now)

    def _notice(self, key: StreamKey, token: bytes) -> Entry:
        """An entry that is no message, and that the dispatcher now expects."""
        arrival, first_seq = self._around.clocks.wall(), self.first_seqs.get(key[0], 0)
        entry = Entry(0, *key, "", token, Origin.TIME_OUT, None, arrival, first_seq)
        self._dispatcher.expect(entry)
        return entry

    def _tell_devices(self, pipeline: str, node: str) -> list[Entry]:
        """A Sparkplug node's birth voids those of its devices, whose next may be lost."""
        prefix, keys = f"{node}/", set(self._around.store.streams_under(pipeline, node))
        keys.update(k for k in self._dispatcher.queues if k[1].startswith(prefix))
        return [self._notice(k, sparkplug.NODE_REBORN) for k in sorted(keys) if k[0] == pipeline]

    def _origin(self, route: Route, message: Message) -> Origin:
        if not message.retained:
            return Origin.LIVE if message.packet_id else Origin.LIVE_AT_QOS_0
        queued_too = message.packet_id and route.name not in self.unsubscribed
        return Origin.RETAINED_IN_RESUMED_SESSION if queued_too else Origin.RETAINED

    def _is_idle_control(self, route: Route, message: Message, target: tuple[str, bytes]) -> bool:
        """Whether it is a command that would come again at each connection, or has no stream."""
        if not route.is_control(message.topic):
            return False
        key = (route.name, target[0])
        known = key in self._dispatcher.queues or self._around.store.checkpoint(key)
        return message.retained or not known

    def _hold_to_limits(self, entry: Entry, size: int) -> None:
        """Past one, only its start is kept: for its own stream to report, or else `_refused`."""
        try:
            if fault := self._fault_of_stream(entry):
                entry.stream = self._shard.refused
                raise BadMessage("limit", fault)
            check_size(size, self._limits)
        except BadMessage as refusal:
            entry.origin, entry.refusal = Origin.PAST_A_LIMIT, str(refusal)
            entry.topic = entry.topic[: 4 * LONGEST_NAME]
            entry.payload = entry.payload[:PAYLOAD_SHOWN]

    def _fault_of_stream(self, entry: Entry) -> str | None:
        queues, most = self._dispatcher.queues, self._limits.streams
        if len(entry.stream) > LONGEST_NAME or entry.stream.count("/") >= DEEPEST_NAME:
            return f"a stream's name may have {LONGEST_NAME} characters and {DEEPEST_NAME} levels"
        if len(queues) < most or (entry.pipeline, entry.stream) in queues:
            return None
        refusing = sum((name, self._shard.refused) in queues for name in self._around.routes)
        crowded = len(queues) - refusing >= most
        return f"no room for another stream: limits.streams is {most}" if crowded else None
