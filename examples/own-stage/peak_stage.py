"""A stage that reports each new peak of a signal, above a floor."""

from sigstream_pipelines import (
    Block,
    ConfigError,
    Context,
    Event,
    Metric,
    Output,
    Stage,
    StageConfig,
    State,
)

PEAKS = Metric("peaks", "New peaks found.")


class PeakConfig(StageConfig):
    metrics = (PEAKS,)

    floor: float = 0.0

    def signals(self, context: Context) -> dict[str, tuple[str, ...]]:
        if len(context.names) != 1:
            raise ConfigError("source", "this stage reads one channel; name a signal that has one")
        return {}  # It gives later stages nothing new.

    def create(self, context: Context) -> Stage:
        return Peak(self.floor, context)


class Peak(Stage):
    def __init__(self, floor: float, context: Context) -> None:
        self.highest = floor
        self.meter = context.meter

    def process(self, block: Block) -> Output:
        events = []
        for t, value in zip(block.t.tolist(), block.values[:, 0].tolist(), strict=True):
            if value > self.highest:  # Never true of a missing sample, which is NaN.
                self.highest = value
                self.meter.record(PEAKS)
                events.append(Event("peak", {"t": t, "value": value}))
        return Output(events=events)

    def save(self) -> State:
        return {"highest": self.highest}

    def restore(self, state: State) -> None:
        self.highest = state["highest"]
