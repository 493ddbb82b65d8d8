"""The `echo` stage: the loudspeaker's echo taken out of the microphone."""

import numpy as np
from pydantic import Field

from sigstream_pipelines.block import FULL_SCALE, Block, Floats
from sigstream_pipelines.echo.canceller import EchoCanceller
from sigstream_pipelines.echo.framing import LONGEST_TAIL_MS, LOWEST_RATE, Framing
from sigstream_pipelines.echo.fsu.core import DEFAULT_ALGORITHM, Algorithm
from sigstream_pipelines.errors import BadInput, ConfigError
from sigstream_pipelines.meter import Metric
from sigstream_pipelines.stage import Context, Event, Names, Output, Stage, StageConfig, State

REBUILDS = Metric("echo_rebuilds", "Times that the filter's predictors were computed afresh.")
REALIGNMENTS = Metric("echo_realignments", "Times that the filter was moved to a new delay.")
ERLE = Metric("echo_erle_decibels", "Microphone over output power while echo is due.", "gauge")
DELAY = Metric("echo_delay_seconds", "From the far end to the strongest part of its echo.", "gauge")
DRIFT = Metric("echo_drift_ratio", "Seconds by which the echo's delay grows a second.", "gauge")

_FIELDS = ("far", "mic")


class EchoConfig(StageConfig):
    metrics = (REBUILDS, REALIGNMENTS, ERLE, DELAY, DRIFT)
    reads_audio = True

    algorithm: Algorithm = DEFAULT_ALGORITHM
    tail_ms: float = Field(default=256.0, gt=0, le=LONGEST_TAIL_MS)
    suppress: bool = True

    @property
    def default_fields(self) -> Names:
        return _FIELDS

    def signals(self, context: Context) -> dict[str, Names]:
        if len(context.names) != 2:
            raise ConfigError(
                "source" if self.source else "",
                f"the echo stage reads two channels, but is given {', '.join(context.names)};"
                ' put it first, with fields = ["far", "mic"]',
            )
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
        return Block.of(pair[:, _columns(context.names)], rate=rate)

    def warm_up(self, context: Context) -> None:
        EchoCanceller.warm_up(self.algorithm)


def _columns(names: Names) -> list[int]:
    """Where far and mic are: by name if either is so named, and else in that order."""
    return [1, 0] if names[0] == "mic" or names[1] == "far" else [0, 1]


class Echo(Stage):
    """An `EchoCanceller`, made when the first block tells the rate."""

    def __init__(self, config: EchoConfig, context: Context) -> None:
        self._config, self._context = config, context
        self._far, self._mic = _columns(context.names)
        self._canceller: EchoCanceller | None = None
        self._dtype = "float64"
        self._t: Floats = np.empty(0)  # Of the samples that have gone in and not yet come out.
        self._counted = (0, 0)

    def process(self, block: Block) -> Output:
        if block.rate is None:
            raise BadInput("the echo stage needs the sample rate: add `rate` to the message")
        canceller = self._canceller or self._start(block.rate)
        if block.rate != canceller.rate:
            raise BadInput(
                f"the rate changed from {canceller.rate:g} to {block.rate:g} in mid-stream"
            )
        values = block.values / block.full_scale
        cleaned = canceller.process(values[:, self._far], values[:, self._mic])
        self._canceller, self._dtype = canceller, block.dtype
        self._t = np.concatenate((self._t, block.t))
        return self._publish(canceller, cleaned)

    def flush(self) -> Output:
        if self._canceller is None:
            return Output()
        return self._publish(self._canceller, self._canceller.flush())

    def _start(self, rate: float) -> EchoCanceller:
        config = self._config
        if problem := config.too_long(rate, self._context):
            raise BadInput(problem)
        return EchoCanceller(
            rate, tail_ms=config.tail_ms, suppress=config.suppress, algorithm=config.algorithm
        )

    def _publish(self, canceller: EchoCanceller, cleaned: Floats) -> Output:
        if not len(cleaned):
            return Output()
        samples = cleaned * FULL_SCALE[self._dtype]
        t, self._t = self._t[: len(samples)], self._t[len(samples) :].copy()
        rate, erle_db, delay_ms = canceller.rate, canceller.erle_db, canceller.delay_ms
        self._report(canceller, erle_db, delay_ms)
        fields = {
            "rate": int(rate) if rate == int(rate) else rate,
            "dtype": self._dtype,
            "samples": samples,
            "erle_db": round(erle_db, 2),
            "delay_ms": round(delay_ms, 2),
        }
        signal = Block(samples[:, np.newaxis], t, rate, self._dtype)
        return Output({"echo": signal}, [Event("audio", fields)])

    def _report(self, canceller: EchoCanceller, erle_db: float, delay_ms: float) -> None:
        meter, counts = self._context.meter, (canceller.rebuilds, canceller.realignments)
        for metric, now, before in zip(
            (REBUILDS, REALIGNMENTS), counts, self._counted, strict=True
        ):
            if now > before:
                meter.record(metric, now - before)
        self._counted = counts
        meter.record(ERLE, erle_db)
        meter.record(DELAY, delay_ms / 1000)
        meter.record(DRIFT, canceller.drift_ppm / 1e6)

    def glance(self) -> dict[str, float]:
        if self._canceller is None:
            return {}
        mic_db, cleaned_db = self._canceller.levels_db
        return {"mic_db": mic_db, "cleaned_db": cleaned_db, "erle_db": self._canceller.erle_db}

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
        if state["rate"] is not None:
            self._canceller = self._start(state["rate"])
            self._canceller.restore(state["canceller"])
            self._dtype, self._t = state["dtype"], state["t"].copy()
