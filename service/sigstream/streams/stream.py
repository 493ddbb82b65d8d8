"""One stream: entries of the journal in, messages out.

The gate reads each message and decides what is used and when. The processor takes that through the
stages, and the outputs number and encode what comes of it. None of them looks at a clock.
"""

from collections.abc import Iterable, Sequence

from sigstream.config.reading import Format
from sigstream.messages.reading import Memory
from sigstream.streams.arrivals.gate import Gate
from sigstream.streams.arrivals.ordering import LATE, REORDERED, REPEATS, RESTARTS, SKIPPED
from sigstream.streams.entry import Incoming, Outgoing
from sigstream.streams.outputs import Outputs
from sigstream.streams.processing import BACKWARD, SAMPLES, Processor
from sigstream.streams.route import Route
from sigstream.streams.state_codec import pack_state, unpack_state
from sigstream.streams.steps import PAYLOAD_SHOWN, Step
from sigstream_pipelines import State

__all__ = ["METRICS", "PAYLOAD_SHOWN", "REPEATS", "Stream", "next_seq", "renumbered"]

METRICS = (SAMPLES, REPEATS, LATE, REORDERED, SKIPPED, RESTARTS, BACKWARD)


def next_seq(saved: bytes) -> int:
    """A `seq` above all that a saved stream has used."""
    state = unpack_state(saved)
    return int(max([state.get("first_seq", 0), *state["published"].values()]))


def renumbered(saved: bytes | None, first_seq: int) -> bytes:
    """A saved stream, or else a new one, whose outputs of every kind count on from `first_seq`."""
    state = unpack_state(saved) if saved else {}
    return pack_state(state | {"first_seq": first_seq, "published": {}})


class Stream:
    """Starts from `save()`, or else afresh with its outputs counting from `first_seq`.

    If the pipeline has changed since it was saved, only the numbering of outputs goes on, so that
    subscribers don't take new results for repeats.
    """

    __slots__ = ("_gate", "_outputs", "_processor", "_route")

    def __init__(
        self, route: Route, saved: bytes | None = None, name: str = "main", first_seq: int = 0
    ) -> None:
        state: State = unpack_state(saved) if saved else {"first_seq": first_seq}
        changed = state.get("pipeline") != route.fingerprint
        memory = Memory.restore(state.get("memory"), changed)
        self._route = route
        self._outputs = Outputs(route, name, state)
        self._gate = Gate(route, name, {} if changed else state, memory)
        self._processor = Processor(route, {} if changed else state)

    def process(self, entries: Iterable[Incoming]) -> list[Outgoing]:
        """Take entries in order, with the same results however they are cut. It raises nothing."""
        return self._outputs.send(self._processor.run(self._read(entries)))

    @staticmethod
    def process_together(
        work: Sequence[tuple["Stream", Iterable[Incoming]]],
    ) -> list[list[Outgoing]]:
        """`process` for different streams, a step at a time for all.

        That is a quarter quicker for single readings, as each step's code stays in the cache.
        """
        steps = [(stream, stream._read(entries)) for stream, entries in work]
        results = [(stream, stream._processor.run(its)) for stream, its in steps]
        return [stream._outputs.send(its) for stream, its in results]

    @property
    def waits(self) -> dict[bytes, float]:
        """What the stream is waiting for, by token, and for how many seconds.

        A wait runs from when its token first shows. When it is over, the stream is to be given an
        entry of `Origin.TIME_OUT` with the token as its payload. One that has gone is ignored.
        """
        return self._gate.waits() | self._processor.waits()

    @property
    def format(self) -> Format:
        """How this stream's outputs are encoded."""
        return self._outputs.format

    @property
    def signal_seconds(self) -> float:
        """How much signal has been taken in, where the rate is known."""
        return self._processor.signal_seconds

    def next_frame(self) -> tuple[float, float] | None:
        """If results come by the frame: a frame's seconds, and how many of the next have come."""
        return self._processor.chain.next_frame()

    def glance(self) -> list[tuple[str, dict[str, float]]]:
        """Each stage's type, with a few of its current values."""
        return self._processor.chain.glance()

    def save(self) -> bytes:
        parts = self._outputs.save() | self._gate.save() | self._processor.save()
        return pack_state({"pipeline": self._route.fingerprint, **parts})

    def _read(self, entries: Iterable[Incoming]) -> list[Step]:
        gate = self._gate
        for entry in entries:
            gate.enter(entry)
        steps, gate.steps = gate.steps, []
        return steps
