"""Reads one stream's messages, and lines up what the stages are to do."""

import zlib
from typing import TYPE_CHECKING, Any

from sigstream.config.reading import Format
from sigstream.messages.payloads import sparkplug
from sigstream.messages.reading import Memory
from sigstream.messages.refusal import BadMessage
from sigstream.streams.arrivals.inlet import Inlet
from sigstream.streams.arrivals.ordering import REPEATS
from sigstream.streams.entry import Arrived, Incoming, Origin
from sigstream.streams.route import Route
from sigstream.streams.routing import shares
from sigstream.streams.safe_chain import failure
from sigstream.streams.steps import Notice, Parcel, Relearn, Silence, Source, Step
from sigstream_pipelines import Event, State

if TYPE_CHECKING:
    from sigstream.streams.arrivals.joining import ReadingJoin
    from sigstream.streams.arrivals.playback import AudioJoin

MOST_HELD = 10_000  # Messages behind a gap. Ten times the window that the manual sets a broker to.
ROWS_AWAITED = 1_000  # A file has no clock, so a gap waits for this many of its stream's rows.
_REBIRTH_EVERY_S = 10.0  # Time for a node to answer, over a slow link too.
# As plain numbers: looking up an enum's member costs as much as a checksum.
_LIVE, _LIVE_AT_QOS_0 = int(Origin.LIVE), int(Origin.LIVE_AT_QOS_0)


def _join_for(route: Route, state: State) -> "ReadingJoin | AudioJoin":
    from sigstream.streams.arrivals import joining, playback  # Loaded only where they are used.

    if route.audio:
        return playback.AudioJoin(route, state)
    return joining.ReadingJoin(len(route.readers), route.settings.join_s, state)


class Gate:
    """Each call adds to `steps`, which the caller empties. None of them raises.

    A `recorded` stream comes from a file: its rows are whole, and have no time of arrival.
    """

    __slots__ = ("_by_arrival", "_inlets", "_join", "_memory", "_name", "_route", "steps")

    def __init__(
        self, route: Route, name: str, state: State, memory: Memory, recorded: bool = False
    ) -> None:
        self.steps: list[Step] = []
        self._route, self._name, self._memory = route, name, memory
        self._by_arrival = route.settings.clock is not None and not recorded
        most_held = (ROWS_AWAITED - 1 if recorded else MOST_HELD) if route.reorder_s else 0
        readers = [route.reader] if recorded else route.readers
        # The first inlet's keys stand in the state itself, as in format 1.
        saved = [state, *state.get("further_inlets", [{}] * len(readers))]
        self._inlets = [
            Inlet(number, reader, route.meter, most_held, saved[number])
            for number, reader in enumerate(readers)
        ]
        self._join = _join_for(route, state.get("join", {})) if len(readers) > 1 else None

    def enter(self, entry: Incoming) -> None:
        """Take an entry of the journal."""
        route = self._route
        try:
            if entry.origin not in (_LIVE, _LIVE_AT_QOS_0) and self._is_no_message(entry):
                return
            if route.control_filter and route.is_control(entry.topic):
                self.steps.append(Relearn(entry))
            elif route.sparkplug and sparkplug.kind_of(entry.topic) == "DDEATH":
                sparkplug.void_birth(self._memory)
            elif self._join is None:
                self._read_message(self._inlets[0], entry)
            elif place := route.naming.locate(entry.topic):
                for number in place.inlets:
                    self._read_message(self._inlets[number], entry)
        except Exception as error:
            self.refuse(entry, error)

    def read(self, document: Any, source: Source) -> None:
        """Take one of a file's documents."""
        try:
            self._read(self._inlets[0], document, source, "json", None, 0.0)
        except Exception as error:
            self.refuse(source, error)

    def refuse(self, source: Source, error: Exception) -> None:
        refusal = error if isinstance(error, BadMessage) else failure(error, self._route.meter)
        self.steps.append(Notice.refusing(source, refusal))

    def flush(self, source: Source) -> None:
        """The file has ended, so nothing is worth waiting for."""
        for inlet in self._inlets:
            self._pass_on(inlet, inlet.order.release_all() if inlet.order else [], 0.0)
            inlet.reader.finish(self._memory)
        self._warn(source)

    def waits(self) -> dict[bytes, float]:
        waits = self._join.waits() if self._join else {}
        for inlet in self._inlets:
            for token in inlet.order.tokens() if inlet.order else ():
                waits[b"gap %d %b" % (inlet.number, token)] = self._route.reorder_s
        return waits

    def save(self) -> State:
        state = self._inlets[0].save()
        state["memory"] = self._memory.save()
        if self._join:
            state["further_inlets"] = [inlet.save() for inlet in self._inlets[1:]]
            state["join"] = self._join.save()
        return state

    def _is_no_message(self, entry: Incoming) -> bool:
        """Deals with the entry if so. Raises `BadMessage` for one that was turned away."""
        if entry.refusal is not None:
            crashed = entry.origin == Origin.CRASHED_THE_SERVICE
            raise BadMessage("failure" if crashed else "limit", entry.refusal)
        if entry.origin != Origin.TIME_OUT:
            return False
        token = entry.payload
        if token.startswith(b"gap"):
            _, number, rest = token.split(b" ", 2)
            for inlet in self._inlets:
                if inlet.number == int(number) and inlet.order:
                    self._pass_on(inlet, inlet.order.time_out(rest), entry.arrival)
        elif token == sparkplug.NODE_REBORN:
            sparkplug.void_birth(self._memory)
        elif token.startswith(b"join"):
            self.steps += self._join.time_out(token) if self._join else []
        else:
            self.steps.append(Silence(token))
        return True

    def _read_message(self, inlet: Inlet, entry: Incoming) -> None:
        if not (payload := entry.payload):
            return
        checksum = zlib.crc32(payload)
        if entry.origin == _LIVE_AT_QOS_0:
            inlet.qos_0_checksum = checksum
        elif entry.origin != _LIVE:
            resumed = entry.origin == Origin.RETAINED_IN_RESUMED_SESSION
            if not inlet.is_news(checksum, resumed):
                self._route.meter.record(REPEATS)
                return
        mixed = bool(self._route.stream_keys)  # Whether some of it may be for other streams.
        if mixed and payload.startswith(shares.MARK):
            documents, format, start = shares.unpack(payload)
            entry, mixed = Arrived(entry.topic, start, arrival=entry.arrival), False
        else:
            documents, format = inlet.reader.split(payload, entry.topic)
            if inlet.order and self._route.settings.where:
                for seq in inlet.reader.numbers_passed_over(payload, entry.topic):
                    self._pass_on(inlet, inlet.order.pass_over(seq), entry.arrival)
        for document in documents:
            try:
                if not mixed or self._is_mine(inlet, document, entry.topic):
                    self._read(inlet, document, entry, format, checksum, entry.arrival)
                    inlet.last_checksum = checksum
            except sparkplug.BirthMissed as missed:
                self._ask_for_birth(entry)
                if missed.first:
                    self.refuse(entry, missed)
            except BadMessage as refusal:
                self.refuse(entry, refusal)

    def _is_mine(self, inlet: Inlet, document: Any, topic: str) -> bool:
        """Raises `BadMessage` in the topic's own stream if the document doesn't say whose it is."""
        place = self._route.naming.locate(topic)
        if place is None or self._route.stream_of(place, inlet.reader, document) != self._name:
            return False
        inlet.reader.key(document)
        return True

    def _read(
        self,
        inlet: Inlet,
        document: Any,
        source: Source,
        format: Format,
        checksum: int | None,
        arrival: float,
    ) -> None:
        one_rate = self._route.audio and self._join is None
        for reading in inlet.reader.readings(document, self._memory, arrival):
            parcel = Parcel(source, reading, format)
            if reading.seq is not None and one_rate and inlet.is_stray(reading.rate, reading.seq):
                reading.seq = None
            if reading.seq is not None:
                self._pass_on(inlet, inlet.in_order(parcel, reading.seq, checksum), arrival)
            elif self._join or self._by_arrival:
                self._pass_on(inlet, [parcel], arrival)
            else:
                self.steps.append(parcel)
        if self._memory.warnings:
            self._warn(source)

    def _pass_on(self, inlet: Inlet, parcels: list[Parcel], arrival: float) -> None:
        """A message that was held counts as arriving now, so that time doesn't run backward."""
        for parcel in parcels:
            if self._by_arrival:
                parcel.reading.times = [arrival]
            try:
                self.steps += (
                    self._join.take(inlet.number, parcel, arrival) if self._join else [parcel]
                )
            except BadMessage as refusal:
                self.refuse(parcel.source, refusal)

    def _warn(self, source: Source) -> None:
        self.steps += [Notice(source, Event.warning(text)) for text in self._memory.warnings]
        self._memory.warnings.clear()

    def _ask_for_birth(self, entry: Incoming) -> None:
        """Once for all of a node's streams. The request has no `seq`, so a replay may differ."""
        route, address = self._route, sparkplug.address(entry.topic)
        if not route.settings.rebirth or address is None:
            return
        topic, payload = sparkplug.rebirth_request(address, entry.arrival)
        if abs(entry.arrival - route.rebirths.get(topic, -_REBIRTH_EVERY_S)) >= _REBIRTH_EVERY_S:
            if len(route.rebirths) >= route.limits.streams:
                route.rebirths.clear()
            route.rebirths[topic] = entry.arrival
            self.steps.append(Notice(entry, Event("rebirth", {"topic": topic, "payload": payload})))
