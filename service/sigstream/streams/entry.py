"""What a stream is given, and what it gives back."""

from enum import IntEnum
from typing import Protocol

from msgspec import Struct

from sigstream_pipelines import Event


class Origin(IntEnum):
    """Where an entry of the journal came from. Stores hold these numbers."""

    LIVE = 0
    RETAINED = 1
    RETAINED_IN_RESUMED_SESSION = 2  # With QoS 1, so that it has also come the ordinary way.
    PAST_A_LIMIT = 3
    CRASHED_THE_SERVICE = 4
    TIME_OUT = 5  # The payload is the token of one of `Stream.waits`, or other news of ours.
    LIVE_AT_QOS_0 = 6


class Incoming(Protocol):
    """An entry of the journal. With a `refusal` it is only reported.

    arrival: seconds since 1970, by the clock of the service that journalled it.
    """

    @property
    def topic(self) -> str: ...
    @property
    def payload(self) -> bytes: ...
    @property
    def origin(self) -> int: ...
    @property
    def refusal(self) -> str | None: ...
    @property
    def arrival(self) -> float: ...


class Arrived(Struct):
    """An `Incoming` for those who keep no journal."""

    topic: str
    payload: bytes
    origin: int = Origin.LIVE
    refusal: str | None = None
    arrival: float = 0.0


class Outgoing(Struct):
    """A message ready to publish, and the event that it carries."""

    topic: str
    payload: bytes
    retain: bool
    event: Event
    qos: int = 1
