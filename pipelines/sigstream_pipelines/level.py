"""The `level` stage: audio to decibels a frame, for the stages after it."""

import numpy as np
from pydantic import Field

from sigstream_pipelines.block import Block, Floats
from sigstream_pipelines.errors import BadInput
from sigstream_pipelines.stage import Context, Names, Output, Stage, StageConfig, State

FLOOR_DB = -100.0  # What digital silence reads; just under the noise of 16-bit samples.


class LevelConfig(StageConfig):
    reads_audio = True

    frame_ms: float = Field(default=10.0, gt=0, le=60_000)

    @property
    def prompt(self) -> bool:
        return True

    def signals(self, context: Context) -> dict[str, Names]:
        single = len(context.names) == 1
        return {"level": ("level",) if single else tuple(f"{n}_level" for n in context.names)}

    def create(self, context: Context) -> Stage:
        return Level(self.frame_ms, len(context.names))

    def example(self, context: Context) -> Block:
        noise = np.random.default_rng(0).normal(0, 0.1, (16_000, len(context.names)))
        return Block.of(noise, rate=16_000)


class Level(Stage):
    """Each channel's mean square over a frame, in decibels of full scale, at the frame's start.

    Missing samples are left out of the mean, and a frame with no others is missing.
    """

    def __init__(self, frame_ms: float, channels: int) -> None:
        self._frame_ms = frame_ms
        self._rate: float | None = None
        self._waiting: Floats = np.empty((0, channels))
        self._t: Floats = np.empty(0)

    def process(self, block: Block) -> Output:
        if block.rate is None:
            raise BadInput("the level stage needs the sample rate: add `rate` to the message")
        if self._rate not in (None, block.rate):
            raise BadInput(f"the rate changed from {self._rate:g} to {block.rate:g} in mid-stream")
        self._rate = block.rate
        self._waiting = np.concatenate((self._waiting, block.values / block.full_scale))
        self._t = np.concatenate((self._t, block.t))
        return self._frames(max(1, round(self._frame_ms * block.rate / 1000)))

    def flush(self) -> Output:
        return self._frames(max(1, len(self._t)))

    def _frames(self, length: int) -> Output:
        used = len(self._t) // length * length
        if not used:
            return Output()
        # With each frame contiguous, the order of its sum is the same however the input was cut.
        squares = np.ascontiguousarray(self._waiting[:used].T).reshape(-1, used // length, length)
        with np.errstate(invalid="ignore", over="ignore"):
            squares = squares**2
            power = np.nansum(squares, axis=2) / (~np.isnan(squares)).sum(axis=2)
        decibels = 10 * np.log10(np.clip(power.T, 10 ** (FLOOR_DB / 10), np.finfo(float).max))
        frames = Block.of(decibels, self._t[:used:length], 1000 / self._frame_ms)
        self._waiting, self._t = self._waiting[used:].copy(), self._t[used:].copy()
        return Output({"level": frames})

    def save(self) -> State:
        return {"rate": self._rate, "waiting": self._waiting.copy(), "t": self._t.copy()}

    def restore(self, state: State) -> None:
        if state["waiting"].shape != (len(state["t"]), self._waiting.shape[1]):
            raise BadInput("the state is of a level stage with other channels")
        self._rate, self._waiting, self._t = state["rate"], state["waiting"], state["t"]
