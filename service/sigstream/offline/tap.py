"""A stage that hands over one of a pipeline's signals, for drawing it or fitting a model to it."""

from dataclasses import replace

from sigstream_pipelines import Block, Context, Event, Output, Stage, StageConfig, State
from sigstream_pipelines.chain import Step
from sigstream_pipelines.stage import Names

TAP = "tap"


def tap_beside(step: Step) -> Step:
    """A step that reads what `step` reads, and emits each block in an event of the kind `TAP`."""
    return replace(step, type=TAP, config=_TapConfig(), gives=())


class _TapConfig(StageConfig):
    def signals(self, context: Context) -> dict[str, Names]:
        return {}

    def create(self, context: Context) -> Stage:
        return _Tap(context.names)


class _Tap(Stage):
    def __init__(self, names: Names) -> None:
        self._names = names

    def process(self, block: Block) -> Output:
        return Output(events=[Event(TAP, {"names": self._names, "block": block})])

    def save(self) -> State:
        return {}

    def restore(self, state: State) -> None:
        """There is nothing to go on from."""
