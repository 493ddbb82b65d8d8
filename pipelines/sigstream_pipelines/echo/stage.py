"""The `echo` stage: the loudspeaker's echo taken out of the microphone."""

import threading
from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import model_validator

from sigstream_pipelines.block import FULL_SCALE, Block, Floats
from sigstream_pipelines.echo.canceller import EchoCanceller, check_settings
from sigstream_pipelines.echo.engine import Engine, Reading
from sigstream_pipelines.echo.framing import LOWEST_RATE, MAX_DELAY_MS, TAIL_MS, Framing
from sigstream_pipelines.echo.fsu.core import DEFAULT_ALGORITHM, Algorithm
from sigstream_pipelines.echo.part import check_state
from sigstream_pipelines.errors import BadInput, ConfigError
from sigstream_pipelines.meter import Metric
from sigstream_pipelines.stage import (
    Context,
    Event,
    Names,
    Output,
    Outputs,
    Stage,
    StageConfig,
    State,
)

REBUILDS = Metric("echo_rebuilds", "Times that the filter's predictors were computed afresh.")
REALIGNMENTS = Metric("echo_realignments", "Times that the filter was moved to a new delay.")
ERLE = Metric("echo_erle_decibels", "Microphone over output power while echo is due.", "gauge")
DELAY = Metric("echo_delay_seconds", "From the far end to the strongest part of its echo.", "gauge")
DRIFT = Metric("echo_drift_ratio", "Seconds by which the echo's delay grows a second.", "gauge")

_FIELDS = ("far", "mic")
_PROMPT_TAIL_MS = 512  # A rebuild grows with the square of the taps: 3 ms at this and 16 kHz.
_making = threading.Lock()  # That is all Python, so calls that begin together are quicker in turn.


class EchoConfig(StageConfig):
    metrics = (REBUILDS, REALIGNMENTS, ERLE, DELAY, DRIFT)
    reads_audio = True

    algorithm: Algorithm = DEFAULT_ALGORITHM
    tail_ms: float = TAIL_MS
    suppress: bool = True
    comfort_noise: bool = True
    denoise: bool = False
    max_delay_ms: float = MAX_DELAY_MS
    lookahead_ms: float = 0.0
    far_channels: int = 1

    @model_validator(mode="after")
    def _within_bounds(self) -> Self:
        sizes = self.tail_ms, self.max_delay_ms, self.lookahead_ms, self.far_channels
        check_settings(*sizes, self.suppress, self.denoise)
        return self

    @property
    def prompt(self) -> bool:
        return self.tail_ms <= _PROMPT_TAIL_MS and self.far_channels == 1

    @property
    def default_fields(self) -> Names:
        return _FIELDS

    @property
    def first_field_columns(self) -> int:
        return self.far_channels

    def signals(self, context: Context) -> dict[str, Names]:
        if len(context.names) != 2:
            raise ConfigError(
                "source" if self.source else "",
                f"the echo stage reads two channels, but is given {', '.join(context.names)};"
                ' put it first, with fields = ["far", "mic"]',
            )
        if self.far_channels == 2 and _columns(context.names) != [0, 1]:
            raise ConfigError("far_channels", 'needs far first, as in fields = ["far", "mic"]')
        if problem := self.too_long(LOWEST_RATE, context):
            raise ConfigError("tail_ms", f"even {problem}")
        return {"echo": ("echo",)}

    def too_long(self, rate: float, context: Context) -> str | None:
        """What is wrong, if the filter would pass the limit at this rate."""
        taps, limit = Framing(rate, self.tail_ms).taps, context.limits.echo_taps
        if taps <= limit:
            return None
        return (
            f"at {rate:g} Hz a tail of {self.tail_ms:g} ms takes {taps:,} taps, more than"
            f" limits.echo_taps ({limit:,}); shorten tail_ms or raise the limit"
        )

    def create(self, context: Context) -> Stage:
        return Echo(self, context)

    def example(self, context: Context) -> Block:
        rate = LOWEST_RATE if self.too_long(16_000, context) else 16_000
        far = np.random.default_rng(0).normal(0, 0.1, rate)
        pair = np.stack((far, 0.5 * np.roll(far, 40)), axis=1)
        columns = [0, 0, 1] if self.far_channels == 2 else _columns(context.names)
        return Block.of(pair[:, columns], rate=rate)

    def warm_up(self, context: Context) -> None:
        EchoCanceller.warm_up(self.algorithm, self.suppress)


def _columns(names: Names) -> list[int]:
    """Where far and mic are: by name if either is so named, and else in that order."""
    return [1, 0] if names[0] == "mic" or names[1] == "far" else [0, 1]


class _Canceller(EchoCanceller):
    """Opens its engine to the stage, which runs several messages through it in one call."""

    @property
    def engine(self) -> Engine:
        return self._engine

    @property
    def next_frame(self) -> tuple[float, float]:
        return self._framing.seconds, self._engine._filled / self.rate


class Echo(Stage):
    """An `EchoCanceller`, made when the first block tells the rate.

    A block of three columns holds the left loudspeaker, the right one and the microphone.
    """

    def __init__(self, config: EchoConfig, context: Context) -> None:
        self._config, self._context = config, context
        self._mic_first = _columns(context.names)[0] == 1
        self._canceller: _Canceller | None = None
        self._dtype = "float64"
        self._t: Floats = np.empty(0)  # Of the samples that have gone in and not yet come out.
        self._rebuilds = self._realignments = 0  # As last counted in the metrics.
        self._warned = 0

    def process(self, block: Block) -> Output:
        return _single(self.process_each(block, (len(block),)))

    def process_each(self, block: Block, ends: Sequence[int]) -> Outputs:
        if block.rate is None:
            raise BadInput("the echo stage needs the sample rate: add `rate` to the message")
        canceller = self._canceller or self._start(block.rate)
        if block.rate != canceller.rate:
            raise BadInput(
                f"the rate changed from {canceller.rate:g} to {block.rate:g} in mid-stream"
            )
        columns = block.values[:, ::-1] if self._mic_first else block.values
        if not 2 <= (width := columns.shape[1]) <= 3:
            raise BadInput(f"the echo stage reads far and mic, not {width} columns")
        cleaned, readings = canceller.engine.run(columns, ends, block.full_scale)
        self._canceller, self._dtype = canceller, block.dtype
        self._t = np.concatenate((self._t, block.t))
        return self._publish(canceller, cleaned, readings)

    def flush(self) -> Output:
        if (canceller := self._canceller) is None:
            return Output()
        cleaned = canceller.engine.flush(FULL_SCALE[self._dtype])
        last = Reading(len(cleaned), canceller.erle_db, canceller.delay_ms, len(canceller.warnings))
        return _single(self._publish(canceller, cleaned, [last]))

    def _start(self, rate: float) -> _Canceller:
        if problem := self._config.too_long(rate, self._context):
            raise BadInput(problem)
        with _making:
            return _Canceller(rate, **self._config.model_dump(exclude={"source"}))

    def _publish(self, canceller: _Canceller, samples: Floats, readings: list[Reading]) -> Outputs:
        events: list[list[Event]] = [[] for _ in readings]
        if not len(samples):
            return Outputs({}, events)
        rate, start = canceller.rate, 0
        for (end, erle_db, delay_ms, warned), its_events in zip(readings, events, strict=True):
            if end > start:
                fields = {
                    "rate": int(rate) if rate == int(rate) else rate,
                    "dtype": self._dtype,
                    "samples": samples[start:end],
                    "erle_db": round(erle_db, 2),
                    "delay_ms": round(delay_ms, 2),
                }
                its_events.append(Event("audio", fields))
                if warned > self._warned:
                    its_events += map(Event.warning, canceller.warnings[self._warned : warned])
                start, self._warned = end, warned
        self._report(canceller, readings[-1])
        t, self._t = self._t[: len(samples)], self._t[len(samples) :].copy()
        signal = Block(samples[:, np.newaxis], t, rate, self._dtype)
        return Outputs({"echo": (signal, [reading.end for reading in readings])}, events)

    def _report(self, canceller: EchoCanceller, reading: Reading) -> None:
        record = self._context.meter.record
        if rebuilds := canceller.rebuilds - self._rebuilds:
            record(REBUILDS, rebuilds)
            self._rebuilds += rebuilds
        if realignments := canceller.realignments - self._realignments:
            record(REALIGNMENTS, realignments)
            self._realignments += realignments
        record(ERLE, reading.erle_db)
        record(DELAY, reading.delay_ms / 1000)
        record(DRIFT, canceller.drift_ppm / 1e6)

    def next_frame(self) -> tuple[float, float] | None:
        return self._canceller.next_frame if self._canceller else None

    def glance(self) -> dict[str, float]:
        if (canceller := self._canceller) is None:
            return {}
        mic_db, cleaned_db = canceller.levels_db
        levels = {"mic_db": mic_db, "cleaned_db": cleaned_db, "erle_db": canceller.erle_db}
        return levels | {"doubtful": 1.0} if canceller.doubtful else levels

    def save(self) -> State:
        if self._canceller is None:
            return {"rate": None}
        return {
            "rate": self._canceller.rate,
            "dtype": self._dtype,
            "t": self._t.copy(),
            "canceller": self._canceller.save(),
        }

    def restore(self, state: State) -> None:
        if "rate" in state and state["rate"] is None:
            return
        check_state(state, {"rate": 0.0, "t": np.empty(0), "canceller": {}})
        canceller = self._start(state["rate"])
        canceller.restore(state["canceller"])
        self._canceller, self._warned = canceller, len(canceller.warnings)
        self._dtype, self._t = state["dtype"], state["t"].copy()


def _single(outputs: Outputs) -> Output:
    return Output({name: block for name, (block, _) in outputs.signals.items()}, outputs.events[0])
