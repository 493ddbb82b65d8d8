"""Outputs on their way to the broker, kept until it has acknowledged them."""

import asyncio
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from sigstream.monitoring.logs import Throttle
from sigstream.mqtt.connection import Connection

_OVERHEAD = 200  # Bytes of bookkeeping for each message, roughly.


@dataclass(slots=True)
class _Parcel:
    topic: str
    payload: bytes
    delivered: bool = False


class Outbox:
    """Sends in order, and again after a reconnect whatever was not acknowledged."""

    def __init__(self, on_oversize: Callable[[], None]) -> None:
        self.bytes = 0
        self._on_oversize = on_oversize
        self._unsent: deque[_Parcel] = deque()
        self._in_flight: dict[int, _Parcel] = {}
        self._order: deque[_Parcel | Callable[[], None]] = deque()
        self._connection: Connection | None = None
        self._throttle = Throttle()

    def __len__(self) -> int:
        return len(self._unsent) + len(self._in_flight)

    def put(self, topic: str, payload: bytes) -> None:
        parcel = _Parcel(topic, payload)
        self.bytes += len(payload) + _OVERHEAD
        self._unsent.append(parcel)
        self._order.append(parcel)
        self._send()

    def then(self, action: Callable[[], None]) -> None:
        """Call `action` once the broker has everything put so far."""
        self._order.append(action)
        self._settle()

    def attach(self, connection: Connection) -> None:
        self._connection = connection
        connection.on_delivered = self._delivered
        self._send()

    async def wind_down(self) -> None:
        """Send no more, and wait for what is in flight, which would otherwise be sent twice."""
        connection, self._connection = self._connection, None
        while connection and self._in_flight and not connection.ended.done():
            await asyncio.wait([connection.ended], timeout=0.005)

    def detach(self) -> None:
        self._connection = None
        self._unsent.extendleft(reversed(self._in_flight.values()))
        self._in_flight.clear()

    def _send(self) -> None:
        connection = self._connection
        while connection and self._unsent and len(self._in_flight) < connection.send_maximum:
            parcel = self._unsent.popleft()
            if len(parcel.payload) + 4 * len(parcel.topic) + 16 <= connection.largest_packet:
                self._in_flight[connection.publish(parcel.topic, parcel.payload)] = parcel
                continue
            # Sending it would end this connection and every later one.
            text = "an output is larger than the broker allows and was dropped"
            self._throttle.warning(text, text, topic=parcel.topic, bytes=len(parcel.payload))
            self._on_oversize()
            parcel.delivered = True
            self._settle()

    def _delivered(self, mid: int) -> None:
        if parcel := self._in_flight.pop(mid, None):
            parcel.delivered = True
            self._settle()
            self._send()

    def _settle(self) -> None:
        while self._order:
            first = self._order[0]
            if isinstance(first, _Parcel) and not first.delivered:
                return
            self._order.popleft()
            if isinstance(first, _Parcel):
                self.bytes -= len(first.payload) + _OVERHEAD
            else:
                first()
