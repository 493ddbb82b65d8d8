"""The canceller's parts, and the way of a block through them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Matrix, Spectrum
from sigstream_hardware.jit.kernels import kernel
from sigstream_hardware.jit.precision import flush_subnormals, restore_mode
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.framing import MIC_DELAY, Framing
from sigstream_pipelines.echo.fsu.core import Algorithm
from sigstream_pipelines.echo.gauge import Gauge, Watch
from sigstream_pipelines.echo.linear.subtractor import Linear
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.echo.scale import Scale
from sigstream_pipelines.echo.suppressor.suppressor import Suppressor
from sigstream_pipelines.errors import BadInput
from sigstream_pipelines.stage import State

LARGEST_SAMPLE = 2.0**32  # Leaves room for integer samples that were sent as floats, unscaled.


class Reading(NamedTuple):
    """How things stood when `end` samples of a run's output were ready."""

    end: int
    erle_db: float
    delay_ms: float
    warnings: int


class Engine(Part, Compiled):
    saved = (
        "linear", "_suppressor", "gauge", "watch", "_far_scale", "_mic_scale",
        "_waiting", "_ahead", "_skip", "_held",
    )  # fmt: skip

    linear: Linear
    gauge: Gauge
    _far_scale: Scale
    _mic_scale: Scale
    _block: Matrix

    def __init__(
        self,
        framing: Framing,
        algorithm: Algorithm,
        suppress: bool,
        comfort_noise: bool,
        denoise: bool,
    ) -> None:
        self._framing, self._suppress = framing, suppress
        self.linear, self.gauge = Linear(framing, algorithm), Gauge(framing)
        self._suppressor = Suppressor(framing, comfort_noise, denoise)
        self.watch = Watch(framing)
        self._far_scale, self._mic_scale = Scale(), Scale()
        self._block = np.zeros((framing.speakers + 1, framing.block))
        self._waiting: Floats = np.empty((framing.speakers + 1, 0))  # Less than a block.
        self._ahead = np.full(framing.lookahead, np.nan)  # What the microphone is held back by.
        self._skip = framing.block + framing.lookahead  # Output before the first real sample.
        self._held = 0

    @property
    def delay_ms(self) -> float:
        line, framing = self.linear.line, self._framing
        return 1000 * (line.lag - MIC_DELAY - line.found * framing.lookahead) / framing.rate

    def run(self, rows: Floats, ends: Sequence[int] = ()) -> tuple[Floats, list[Reading]]:
        """Take rows of one loudspeaker or of left and right, and of the microphone last.

        Returns the output that is ready, and a reading for each of `ends`, which count
        columns and finish with the last.
        """
        if np.fmax.reduce(abs(rows), axis=None, initial=0) > LARGEST_SAMPLE:
            raise BadInput("a sample is far too large for audio; is the dtype right?")
        block, kept, skip = self._framing.block, self._waiting.shape[1], self._skip
        waiting = np.concatenate((self._waiting, self._arranged(rows)), axis=1)
        cleaned, readings, done = np.empty(waiting.shape[1] // block * block), [], 0
        self.linear.enter()
        for end in ends if len(ends) else (rows.shape[1],):
            while done + block <= kept + end:
                self._step(waiting[:, done : done + block], cleaned[done : done + block])
                done += block
            readings.append(self.reading(max(0, done - skip)))
        self._waiting, self._skip = waiting[:, done:].copy(), max(0, skip - done)
        self._held += rows.shape[1] - max(0, done - skip)
        return cleaned[skip:], readings

    def reading(self, end: int) -> Reading:
        return Reading(end, self.gauge.erle_db, self.delay_ms, len(self.watch.warnings))

    def _step(self, block: Floats, out: Floats) -> None:
        if self.linear.prepare():
            self.watch.update(self.linear, self.gauge)
        self._block[:] = block
        if self._suppress:
            _clean(self, self._suppressor, out)
        else:
            _subtract(self, out)

    def flush(self) -> Floats:
        if not (held := self._held):
            return np.empty(0)
        block, lookahead = self._framing.block, self._framing.lookahead
        count = block + lookahead + -(self._waiting.shape[1] + lookahead) % block
        cleaned, _ = self.run(np.full((2, count), np.nan))
        self._skip, self._held = block + lookahead, 0
        return cleaned[:held]

    def restore(self, state: State) -> None:
        if len(state["ahead"]) != len(self._ahead) or state["waiting"].shape[1] >= len(
            self._block.T
        ):
            raise BadInput("this state holds back more samples than these settings do")
        super().restore(state)

    def _arranged(self, rows: Floats) -> Floats:
        """As `History` takes them, with the microphone held back."""
        if len(rows) > 2 or len(self._block) > 2:
            mean, side = (rows[0] + rows[-2]) / 2, (rows[0] - rows[-2]) / 2
            rows = np.array((mean, side, rows[-1]) if len(self._block) > 2 else (mean, rows[-1]))
        if len(self._ahead):
            rows[-1], ahead = np.split(np.concatenate((self._ahead, rows[-1])), [rows.shape[1]])
            self._ahead[:] = ahead
        return rows


@kernel
def _clean(engine: Engine, suppressor: Suppressor, out: Floats) -> None:
    mode = flush_subnormals()
    cleaned = _analyse(engine)
    _suppress(suppressor, engine.linear, cleaned)
    _finish(engine, cleaned, out)
    restore_mode(mode)


@kernel
def _subtract(engine: Engine, out: Floats) -> None:
    """Apart from `_clean`, so that the suppressor is compiled only where it is used."""
    mode = flush_subnormals()
    _finish(engine, _analyse(engine), out)
    restore_mode(mode)


@kernel
def _analyse(engine: Engine) -> Spectrum:
    block = engine._block
    engine._far_scale.divide(block[:-1])
    engine._mic_scale.divide(block[-1:])
    return engine.linear.analyse(block)


@kernel
def _suppress(suppressor: Suppressor, linear: Linear, cleaned: Spectrum) -> None:
    suppressor.apply(linear, cleaned)


@kernel
def _finish(engine: Engine, cleaned: Spectrum, out: Floats) -> None:
    linear, scale = engine.linear, engine._mic_scale
    engine.gauge.update(linear.frames.windowed, cleaned, linear.long.far_plays)
    linear.finish(cleaned, out)
    # The output is of the block before. Some of the newest is in it, and must not be blown up.
    divisor = min(scale.last, scale.divisor)
    for n in range(len(out)):
        out[n] *= divisor
