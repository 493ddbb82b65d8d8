"""What the store holds, and what a transaction changes."""

from typing import Any, NamedTuple

from msgspec import Struct, field

from sigstream.streams.entry import Origin

StreamKey = tuple[str, str]  # The names of a pipeline and of one of its streams.


class Entry(Struct, gc=False):
    """A message in the journal. With a `refusal` it is only reported, and may be cut short.

    arrival: seconds since 1970.
    first_seq: where the stream's outputs begin to count, if this is the first that it hears.
    received: the arrival by the steady clock. It is not stored, so a replayed entry has none.
    """

    id: int
    pipeline: str
    stream: str
    topic: str
    payload: bytes
    origin: int = Origin.LIVE
    refusal: str | None = None
    arrival: float = 0.0
    first_seq: int = 0
    received: float | None = None


class Checkpoint(NamedTuple):
    """A stream's saved state, the arrival of its latest message, and its `Stream.waits`."""

    state: bytes
    heard: float
    waits: dict[bytes, float]


class Undelivered(NamedTuple):
    """An output that was set aside, `at` seconds since 1970. With `retry` a start sends it."""

    id: int
    at: float
    topic: str
    payload: bytes
    reason: str
    retry: bool = False


class Changes(Struct):
    """One transaction. `finished` and `cleared` hold ids of entries and of undelivered outputs."""

    entries: list[Entry] = field(default_factory=list)
    amended: list[Entry] = field(default_factory=list)
    finished: list[int] = field(default_factory=list)
    checkpoints: dict[StreamKey, Checkpoint] = field(default_factory=dict)
    forgotten: list[StreamKey] = field(default_factory=list)
    undelivered: list[Undelivered] = field(default_factory=list)
    cleared: list[int] = field(default_factory=list)
    receipts: list[tuple[int, bytes]] = field(default_factory=list)
    receipts_from: int | None = None
    meta: dict[str, Any] = field(default_factory=dict)
