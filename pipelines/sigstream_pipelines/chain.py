"""Stages joined into a pipeline, and one stream's run through them."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

from sigstream_pipelines.block import Block
from sigstream_pipelines.errors import BadInput, ConfigError, suggest
from sigstream_pipelines.meter import Meter
from sigstream_pipelines.registry import configure
from sigstream_pipelines.stage import Context, Event, Limits, Names, StageConfig, State


class ChainBroken(Exception):
    """A stage failed after the chain had begun to change. Go back to a saved state."""


@dataclass(frozen=True)
class Step:
    """A stage's place in a pipeline. `source` and `gives` name the signals read and written."""

    type: str
    config: StageConfig
    context: Context
    source: str
    gives: Names


class Pipeline:
    """A checked list of stage tables, from which any number of streams can start.

    Raises `ConfigError` for a table that is wrong, or that doesn't fit the signal it reads.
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
                context = replace(shared, names=signals[source])
                given = config.signals(context)
            except ConfigError as error:
                raise error.under(f"stages[{index}]") from None
            self.steps.append(Step(table["type"], config, context, source, tuple(given)))
            signals.update(given)
            previous = next(iter(given), source)
        self.fields = signals["input"]

    def warm_up(self) -> None:
        """Compile or load the kernels now, so that the first samples don't wait for them."""
        for step in self.steps:
            step.config.warm_up(replace(step.context, meter=Meter(), executor=None))

    def start(self, state: State | None = None) -> "Chain":
        """A new stream, or one that goes on from `Chain.save()`."""
        return Chain(self.steps, state)


class Chain:
    """One stream's stages. Made by `Pipeline.start`."""

    def __init__(self, steps: Sequence[Step], state: State | None) -> None:
        self._stages = [(step, step.config.create(step.context)) for step in steps]
        if state is not None:
            for (_, stage), saved in zip(self._stages, state["stages"], strict=True):
                stage.restore(saved)

    def process(self, block: Block) -> list[Event]:
        """Run a block through. After `BadInput` nothing has changed; after `ChainBroken` it has."""
        return self._run({"input": [block]}, flush=False)

    def flush(self) -> list[Event]:
        """The input has ended: finish part frames and part windows."""
        return self._run({"input": []}, flush=True)

    def save(self) -> State:
        """The state of every stage, for `Pipeline.start`."""
        return {"stages": [stage.save() for _, stage in self._stages]}

    def glance(self) -> list[tuple[str, dict[str, float]]]:
        """Each stage's type, with a few of its current values."""
        return [(step.type, stage.glance()) for step, stage in self._stages]

    def _run(self, signals: dict[str, list[Block]], flush: bool) -> list[Event]:
        events: list[Event] = []
        for index, (step, stage) in enumerate(self._stages):
            try:
                outputs = [stage.process(b) for b in signals.get(step.source, ()) if len(b)]
                if flush:
                    outputs.append(stage.flush())
            except Exception as error:
                refused = isinstance(error, BadInput)
                if refused and index == 0:
                    raise
                cause = str(error) if refused else f"{type(error).__name__}: {error}"
                raise ChainBroken(f"the {step.type} stage failed: {cause}") from error
            given: dict[str, list[Block]] = {name: [] for name in step.gives}
            for output in outputs:
                events += output.events
                for name, block in output.signals.items():
                    given[name].append(block)
            signals.update(given)
        return events
