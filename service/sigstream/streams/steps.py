"""What passes from a stream's arrivals to its stages, and from there to its outputs."""

from typing import Protocol, Self, TypeAlias

from msgspec import Struct

from sigstream.config.reading import Format
from sigstream.messages.reading import Reading
from sigstream.messages.refusal import BadMessage
from sigstream.streams.entry import Arrived
from sigstream_pipelines import Event, State

PAYLOAD_SHOWN = 120  # Bytes of a message that an error quotes.


class Source(Protocol):
    """The message that something came of, as an error names it."""

    @property
    def topic(self) -> str: ...
    @property
    def payload(self) -> bytes: ...


class Parcel(Struct):
    """A reading on its way to the stages.

    format: the one to answer in.
    checksum: of the message, to tell a copy of it from another with the same `seq`.
    lost: how many messages before it never came.
    """

    source: Source
    reading: Reading
    format: Format
    checksum: int = 0
    lost: int = 0

    def save(self) -> State:
        reading = self.reading
        return {
            "topic": self.source.topic,
            "payload": self.source.payload[:PAYLOAD_SHOWN],
            "format": self.format,
            "checksum": self.checksum,
            "reading": {
                "samples": reading.samples,
                "times": reading.times,
                "rate": reading.rate,
                "dtype": reading.dtype,
                "seq": reading.seq,
                "coding": reading.coding,
            },
        }

    @classmethod
    def restore(cls, state: State) -> Self:
        source = Arrived(state["topic"], state["payload"])
        return cls(source, Reading(**state["reading"]), state["format"], state["checksum"])


class Notice(Struct):
    """An event that no stage made, to go out in its turn."""

    source: Source
    event: Event

    @classmethod
    def refusing(cls, source: Source, refusal: BadMessage) -> Self:
        return cls(source, Event("error", {"reason": str(refusal), "code": refusal.code}))


class Relearn(Struct):
    """The user wants the stages to learn the stream again."""

    source: Source


class Silence(Struct):
    """The wait for `repeat_s` that had this token is over."""

    token: bytes


Step: TypeAlias = Parcel | Notice | Relearn | Silence
# A parcel that the stages took with the events that it gave, or a notice with its own.
Result: TypeAlias = tuple[Parcel | Notice, list[Event]]
