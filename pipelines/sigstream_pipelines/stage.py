"""The stage protocol.

A `StageConfig` is one `[[stages]]` table, checked once and shared by all streams of a pipeline. It
creates a `Stage` for each stream: a synchronous object that takes blocks and returns blocks and
events. Two rules make delivery guarantees possible:

- Results, laid end to end, don't depend on how the input was cut into blocks.
- A stage restored from `save()` goes on exactly as the original would have, bit for bit.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Any, ClassVar, TypeAlias

import numpy as np
from pydantic import BaseModel, ConfigDict, PositiveInt

from sigstream_pipelines.block import Block
from sigstream_pipelines.meter import Meter, Metric

# Numbers (integers within 64 bits), text, bytes, None, numeric arrays, and lists and text-keyed
# dicts of these. Tuples come back from the store as lists.
State: TypeAlias = dict[str, Any]
Names: TypeAlias = tuple[str, ...]


class Settings(BaseModel):
    """A table of the config: immutable, and an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


class Limits(Settings):
    """The largest problems that stages accept: keys of the `[limits]` table."""

    echo_taps: PositiveInt = 32_768
    grid_points: PositiveInt = 2_000_000
    exact_window: PositiveInt = 4_096


@dataclass(frozen=True)
class Context:
    """What a stage is given besides its own keys.

    names: the channels of the signal that it reads.
    executor: where heavy jobs go, perhaps to another machine, so jobs must pickle. With None,
        they run in the calling thread.
    """

    names: Names
    limits: Limits = field(default_factory=Limits)
    meter: Meter = field(default_factory=Meter)
    executor: Executor | None = None


@dataclass(slots=True)
class Event:
    """One message to publish. Fields may hold arrays, in which NaN is published as null."""

    kind: str
    fields: dict[str, Any]

    @classmethod
    def warning(cls, reason: str) -> "Event":
        """Tells the user of trouble on the `error` topic. Send it once, not with each block."""
        return cls("error", {"reason": reason, "code": "warning"})


@dataclass(slots=True)
class Output:
    """Signals for later stages, by name, and events. A signal with no news may be left out."""

    signals: dict[str, Block] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)


@dataclass(slots=True)
class Outputs:
    """What several messages gave, from `Stage.process_each`.

    signals: each as one block, with the row at which each message's part of it ends.
    events: a list for each message.
    """

    signals: dict[str, tuple[Block, Sequence[int]]]
    events: list[list[Event]]


class Stage(ABC):
    """One step of one stream's processing."""

    @abstractmethod
    def process(self, block: Block) -> Output:
        """Take one or more samples. To refuse them, raise `BadInput` before changing anything."""

    def process_each(self, block: Block, ends: Sequence[int]) -> Outputs:
        """Take several messages, the i-th of which ends before row `ends[i]` and may be empty.

        Gives the very results of one `process` for each. Override it where one call is quicker.
        """
        outputs = [
            self.process(block[start:end]) if end > start else Output()
            for start, end in pairwise((0, *ends))
        ]
        signals: dict[str, tuple[Block, Sequence[int]]] = {}
        for name in {name for output in outputs for name in output.signals}:
            parts = [output.signals.get(name) for output in outputs]
            lengths = (len(part) if part else 0 for part in parts)
            joined = Block.join([part for part in parts if part is not None])
            signals[name] = joined, list(accumulate(lengths))
        return Outputs(signals, [output.events for output in outputs])

    def relearn(self) -> None:  # noqa: B027
        """Forget what was learnt from the stream. Called only if the config `learns`."""

    def flush(self) -> Output:
        """The input has ended: give up whatever was waiting for more."""
        return Output()

    @abstractmethod
    def save(self) -> State:
        """Everything needed to go on from here, sharing no memory with the stage."""

    @abstractmethod
    def restore(self, state: State) -> None:
        """Make this new stage go on from a saved state, which it leaves unchanged."""

    def next_frame(self) -> tuple[float, float] | None:
        """If results come by the frame: a frame's seconds, and how many of the next have come."""
        return None

    def glance(self) -> dict[str, float]:
        """A few current values for the live page, which flags a stream whose `doubtful` is 1."""
        return {}


class StageConfig(Settings, ABC):
    """The keys of one type of stage. Validators raise `ConfigError`, naming the key."""

    metrics: ClassVar[tuple[Metric, ...]] = ()
    reads_audio: ClassVar[bool] = False

    source: str | None = None

    @property
    def default_fields(self) -> Names:
        """The fields to read when this stage comes first and the pipeline names none."""
        return ("value",)

    @property
    def extra_fields(self) -> Names:
        """Keys of the input to read beside `Context.names`. They are each block's last columns."""
        return ()

    @property
    def first_field_columns(self) -> int:
        """With 2, the input's first field comes as a left and a right column, not mixed down."""
        return 1

    @property
    def learns(self) -> bool:
        """Whether the stage learns from its stream, so that a user may want it to start again."""
        return False

    @property
    def light(self) -> bool:
        """Whether a few samples always take mere microseconds, less than a change of thread."""
        return False

    @property
    def prompt(self) -> bool:
        """Whether its time grows only with the samples given: it never waits, nor has long jobs."""
        return self.light

    @abstractmethod
    def signals(self, context: Context) -> dict[str, Names]:
        """The signals that the stage gives, with their channels. The next stage reads the first.

        Raises `ConfigError` if the keys don't fit the input or the limits. Compiles nothing.
        """

    @abstractmethod
    def create(self, context: Context) -> Stage:
        """A new stream's stage. Keep whatever streams can share on the config."""

    def example(self, context: Context) -> Block:
        """Typical input, enough of it to reach every kernel: for warming up and for timing."""
        return Block.of(np.random.default_rng(0).standard_normal((256, len(context.names))))

    def warm_up(self, context: Context) -> None:
        """Compile or load every kernel that this config can reach."""
        stage = self.create(context)
        stage.process(self.example(context))
        stage.flush()

    def plan(self, context: Context, deadline: float | None) -> dict[str, str]:
        """Rows for `sigstream plan` on the emulated machines. `deadline` is seconds a sample."""
        return {}
