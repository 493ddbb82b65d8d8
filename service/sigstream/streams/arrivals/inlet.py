"""What a stream knows of the messages under one filter of `input`."""

import zlib
from array import array

from sigstream.messages.reader import Reader
from sigstream.streams.arrivals.ordering import Order
from sigstream.streams.entry import Arrived
from sigstream.streams.steps import PAYLOAD_SHOWN, Parcel
from sigstream_pipelines import Meter, State


class Inlet:
    """The checksums are of the last message that was used, was retained, and came with QoS 0."""

    __slots__ = (
        *("_meter", "_most_held", "_retained_checksum", "last_checksum", "number", "order"),
        *("_rate", "_stray", "qos_0_checksum", "reader"),
    )

    def __init__(
        self, number: int, reader: Reader, meter: Meter, most_held: int, state: State
    ) -> None:
        self.number, self.reader = number, reader
        self._meter, self._most_held = meter, most_held
        self.last_checksum: int | None = state.get("last_checksum")
        self._retained_checksum: int | None = state.get("retained_checksum")
        self.qos_0_checksum: int | None = state.get("qos_0_checksum")
        self.order = Order(meter, most_held, state) if state.get("count") else None
        self._rate: float | None = state.get("counted_rate")
        self._stray: int | None = state.get("stray")

    def is_news(self, checksum: int, resumed: bool) -> bool:
        """Whether a retained reading can't have been used already.

        In a `resumed` session, one of QoS 1 has also come the ordinary way.
        """
        seen = (self.last_checksum, self._retained_checksum, self.qos_0_checksum)
        if self.last_checksum is not None and (resumed or checksum in seen):
            return False
        self._retained_checksum = checksum
        return True

    def is_stray(self, rate: float | None, seq: int) -> bool:
        """Whether audio has another rate and is out of turn too, so that its `seq` means nothing.

        The stages will refuse it, and a refused message must not move the count. A second that
        follows on from it shows that the device has changed, and is counted.
        """
        other = rate is not None and self._rate not in (None, rate)
        if other and self.order and seq - 1 not in (self.order.last, self._stray):
            self._stray = seq
            return True
        self._rate, self._stray = rate or self._rate, None
        return False

    def in_order(self, parcel: Parcel, seq: int, checksum: int | None) -> list[Parcel]:
        """What can be used now that this has come. A file's row has no `checksum` yet."""
        if self.order is None:
            self.order = Order(self._meter, self._most_held, {})
        if checksum is None:
            reading = parcel.reading
            parcel.checksum = zlib.crc32(
                reading.values.tobytes() + array("d", reading.times).tobytes()
            )
            return self.order.take(parcel, seq)
        parcel.checksum = checksum
        ready = self.order.take(parcel, seq)
        if not ready or ready[0] is not parcel:  # It may be held, and its message may be large.
            parcel.source = Arrived(parcel.source.topic, parcel.source.payload[:PAYLOAD_SHOWN])
        return ready

    def save(self) -> State:
        checksums = {
            "last_checksum": self.last_checksum,
            "retained_checksum": self._retained_checksum,
            "qos_0_checksum": self.qos_0_checksum,
        }
        if self.order is None:
            return checksums
        return checksums | self.order.save() | {"counted_rate": self._rate, "stray": self._stray}
