"""Stages joined into a pipeline, and one stream's run through them."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NoReturn

from sigstream_pipelines.block import Block
from sigstream_pipelines.errors import BadInput, ConfigError, suggest
from sigstream_pipelines.meter import Meter
from sigstream_pipelines.registry import configure
from sigstream_pipelines.stage import Context, Event, Limits, Names, StageConfig, State


class ChainBroken(Exception):
    """A stage failed after the chain had begun to change. Go back to a saved state."""


@dataclass(frozen=True)
class Step:
    """A stage's place in a pipeline. `source` and `gives` name the signals read and written.

    columns: those of the input that the stage reads, where it doesn't read them all.
    """

    type: str
    config: StageConfig
    context: Context
    source: str
    gives: Names
    columns: tuple[int, ...] | None = None


class Pipeline:
    """A checked list of stage tables, from which any number of streams can start.

    Raises `ConfigError` for a table that is wrong, or that doesn't fit the signal it reads.

    fields: the input's columns. Those that only one stage asks for come last.
    far_channels: if 2, the first field takes two columns, one for each loudspeaker.
    learns: whether `Chain.relearn` does anything.
    """

    def __init__(
        self,
        stages: Sequence[Mapping[str, Any]],
        fields: Sequence[str] | None = None,
        *,
        limits: Limits | None = None,
        meter: Meter | None = None,
        executor: Executor | None = None,
    ) -> None:
        if not stages:
            raise ConfigError("stages", "a pipeline needs at least one stage")
        shared = Context((), limits or Limits(), meter or Meter(), executor)
        self.steps: list[Step] = []
        signals: dict[str, Names] = {}
        previous = "input"
        for index, table in enumerate(stages):
            try:
                config = configure(table)
                signals.setdefault("input", tuple(fields or config.default_fields))
                source = config.source or previous
                if source not in signals:
                    hint = suggest(source, signals)
                    raise ConfigError("source", f"no earlier stage gives {source!r}; {hint}")
                context = replace(shared, names=_names_read(config, source, signals[source]))
                given = config.signals(context)
            except ConfigError as error:
                raise error.under(f"stages[{index}]") from None
            self.steps.append(Step(table["type"], config, context, source, tuple(given)))
            signals.update(given)
            previous = next(iter(given), source)
        readers = [step.config for step in self.steps if step.source == "input"]
        extras = (name for config in readers for name in config.extra_fields)
        self.fields = tuple(dict.fromkeys((*signals["input"], *extras)))
        self.far_channels: int = max(config.first_field_columns for config in readers)
        self.learns = any(step.config.learns for step in self.steps)
        self.steps = [replace(step, columns=self._columns(step)) for step in self.steps]

    def _columns(self, step: Step) -> tuple[int, ...] | None:
        if step.source != "input":
            return None
        columns = [self.fields.index(n) for n in (*step.context.names, *step.config.extra_fields)]
        if self.far_channels == 2:
            columns = [column + (column > 0) for column in columns]
            if step.config.first_field_columns == 2:
                columns.insert(1, 1)
        everything = list(range(len(self.fields) + self.far_channels - 1))
        return None if columns == everything else tuple(columns)

    def warm_up(self) -> None:
        """Compile or load the kernels now, so that the first samples don't wait for them."""
        for step in self.steps:
            step.config.warm_up(replace(step.context, meter=Meter(), executor=None))

    def start(self, state: State | None = None) -> "Chain":
        """A new stream, or one that goes on from `Chain.save()`."""
        return Chain(self.steps, state)


def _names_read(config: StageConfig, source: str, names: Names) -> Names:
    """A source's channels, less any that the stage reads for another purpose."""
    extras = config.extra_fields
    if extras and source != "input":
        raise ConfigError("source", f'only the input has {extras[0]!r}; set source = "input"')
    if not (kept := tuple(name for name in names if name not in extras)):
        raise ConfigError("", f"{extras[0]!r} can't also be the only field; add the measured one")
    return kept


class Chain:
    """One stream's stages. Made by `Pipeline.start`."""

    def __init__(self, steps: Sequence[Step], state: State | None) -> None:
        self._stages = [(step, step.config.create(step.context)) for step in steps]
        if state is not None:
            if (count := len(state["stages"])) != len(steps):
                raise BadInput(f"the state is of a pipeline with {count} stages, not {len(steps)}")
            for (_, stage), saved in zip(self._stages, state["stages"], strict=True):
                stage.restore(saved)

    def process(self, block: Block) -> list[Event]:
        """Run a block through. After `BadInput` nothing has changed; after `ChainBroken` it has."""
        block.check()
        signals = {"input": block}
        events: list[Event] = []
        for step, stage in self._stages:
            part = signals.get(step.source)
            for name in step.gives:
                signals.pop(name, None)
            if part is None or not len(part.t):
                continue
            try:
                output = stage.process(part if step.columns is None else _select(part, step))
            except Exception as error:
                self._fail(step, error)
            signals.update(output.signals)
            events += output.events
        return events

    def process_each(self, block: Block, ends: Sequence[int]) -> list[list[Event]]:
        """Run several messages through, the i-th of which ends before row `ends[i]`.

        Gives each one's events, as `process` would. If any is refused, raises `ChainBroken`.
        """
        block.check()
        if list(ends) != sorted(ends) or not ends or ends[0] < 0 or ends[-1] != len(block):
            raise BadInput(f"the messages' ends must rise to the block's length, {len(block)}")
        signals = {"input": (block, ends)}
        events: list[list[Event]] | None = None
        for step, stage in self._stages:
            part = signals.get(step.source)
            for name in step.gives:
                signals.pop(name, None)
            if part is None or not len(part[0]):
                continue
            try:
                outputs = stage.process_each(_select(part[0], step), part[1])
            except Exception as error:
                raise _broken(step, error) from error
            signals.update(outputs.signals)
            if events is None:
                events = outputs.events
            elif any(outputs.events):
                events = [a + b for a, b in zip(events, outputs.events, strict=True)]
        return events or [[] for _ in ends]

    def relearn(self) -> None:
        """Make the stages that learn from the stream start learning again."""
        for step, stage in self._stages:
            if step.config.learns:
                stage.relearn()

    def flush(self) -> list[Event]:
        """The input has ended: finish part frames and part windows."""
        signals: dict[str, list[Block]] = {}
        events: list[Event] = []
        for step, stage in self._stages:
            try:
                blocks = signals.get(step.source, ())
                outputs = [stage.process(_select(block, step)) for block in blocks if len(block)]
                outputs.append(stage.flush())
            except Exception as error:
                self._fail(step, error)
            for name in step.gives:
                signals[name] = [each.signals[name] for each in outputs if name in each.signals]
            events += [event for output in outputs for event in output.events]
        return events

    def save(self) -> State:
        """The state of every stage, for `Pipeline.start`."""
        return {"stages": [stage.save() for _, stage in self._stages]}

    def next_frame(self) -> tuple[float, float] | None:
        """The first stage's."""
        return self._stages[0][1].next_frame()

    def glance(self) -> list[tuple[str, dict[str, float]]]:
        """Each stage's type, with a few of its current values."""
        return [(step.type, stage.glance()) for step, stage in self._stages]

    def _fail(self, step: Step, error: Exception) -> NoReturn:
        """Only the first stage can refuse a block before anything has changed."""
        if isinstance(error, BadInput) and step is self._stages[0][0]:
            raise error
        raise _broken(step, error) from error


def _select(block: Block, step: Step) -> Block:
    if step.columns is None:
        return block
    if (width := block.values.shape[1]) <= max(step.columns):
        raise BadInput(f"the block has {width} columns, and needs one for each of the fields")
    return Block(block.values.take(step.columns, axis=1), block.t, block.rate, block.dtype)


def _broken(step: Step, error: Exception) -> ChainBroken:
    cause = str(error) if isinstance(error, BadInput) else f"{type(error).__name__}: {error}"
    return ChainBroken(f"the {step.type} stage failed: {cause}")
