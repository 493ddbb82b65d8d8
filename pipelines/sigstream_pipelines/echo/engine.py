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
        "_ahead", "_skip", "_held",
    )  # fmt: skip

    linear: Linear
    gauge: Gauge
    _far_scale: Scale
    _mic_scale: Scale
    _block: Matrix
    _filled: int  # Columns of the block that hold samples.
    _prepared: bool
    _taken: int  # Samples that the present run has taken in, and has put out.
    _given: int
    _noted: int  # Its readings so far.
    _unit: float
    _warnings: int
    _framing: Framing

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
        self._ahead = np.full(framing.lookahead, np.nan)  # What the microphone is held back by.
        self._skip = framing.block + framing.lookahead  # Output before the first real sample.
        self._held = 0

    @property
    def delay_ms(self) -> float:
        line, framing = self.linear.line, self._framing
        return 1000 * (line.lag - MIC_DELAY - line.found * framing.lookahead) / framing.rate

    def run(
        self, columns: Floats, ends: Sequence[int] = (), unit: float = 1.0
    ) -> tuple[Floats, list[Reading]]:
        """Take columns of one loudspeaker or of left and right, and of the microphone last.

        Returns the output that is ready, and a reading for each of `ends`, which count samples and
        finish with the last. Full scale is `unit` in both.
        """
        rows = np.empty(columns.shape[::-1])
        if not _begin(self, np.ascontiguousarray(columns, float), unit, rows):
            raise BadInput("a sample is far too large for audio; is the dtype right?")
        rows, block, skip = self._arranged(rows), self._framing.block, self._skip
        cleaned = np.empty((self._filled + len(columns)) // block * block)
        notes = np.empty((len(ends) or 1, len(Reading._fields)))
        notes[:, 0] = ends if len(ends) else len(columns)
        self._work(rows, notes, cleaned)
        self._skip = max(0, skip - len(cleaned))
        self._held += len(columns) - max(0, len(cleaned) - skip)
        return cleaned[skip:], [
            Reading(max(0, int(given) - skip), erle_db, delay_ms, int(warnings))
            for given, erle_db, delay_ms, warnings in notes.tolist()
        ]

    def _work(self, rows: Floats, notes: Floats, out: Floats) -> None:
        """The kernels stop at each block that needs preparing."""
        self.linear.enter()
        while (
            _clean(self, self._suppressor, rows, notes, out)
            if self._suppress
            else _subtract(self, rows, notes, out)
        ):
            if self.linear.prepare():
                self.watch.update(self.linear, self.gauge)
                self._warnings = len(self.watch.warnings)
            self._prepared = True

    def _fill(self, rows: Floats, notes: Floats) -> bool:
        """Add to the block, and return whether it can be worked on.

        Each row of `notes` begins with an end. Once all before that is done, it gets the reading.
        """
        block = self._block
        while self._noted < len(notes):
            note, filled, taken = notes[self._noted], self._filled, self._taken
            count = max(0, min(block.shape[1] - filled, min(int(note[0]), rows.shape[1]) - taken))
            for row in range(len(block)):
                source, target = rows[row, taken:], block[row, filled:]
                for n in range(count):
                    target[n] = source[n]
            self._filled, self._taken = filled + count, taken + count
            if self._is_full:
                return self._prepared or not self.linear.needs_preparing
            note[0], note[1] = self._given, self.gauge.erle_db
            note[2], note[3] = self.delay_ms, self._warnings
            self._noted += 1
        return False

    @property
    def _is_full(self) -> bool:
        return bool(self._filled == self._block.shape[1])

    def flush(self, unit: float = 1.0) -> Floats:
        if not (held := self._held):
            return np.empty(0)
        block, lookahead = self._framing.block, self._framing.lookahead
        count = block + lookahead + -(self._filled + lookahead) % block
        cleaned, _ = self.run(np.full((count, 2), np.nan), unit=unit)
        self._skip, self._held = block + lookahead, 0
        return cleaned[:held]

    def save(self) -> State:
        return super().save() | {"waiting": self._block[:, : self._filled].copy()}

    def restore(self, state: State) -> None:
        filled = state["waiting"].shape[1]
        if len(state["ahead"]) != len(self._ahead) or filled >= self._framing.block:
            raise BadInput("this state holds back more samples than these settings do")
        super().restore(state)
        self._block[:, :filled], self._filled = state["waiting"], filled
        self._warnings = len(self.watch.warnings)

    def _arranged(self, rows: Floats) -> Floats:
        """As `History` takes them, with the microphone held back."""
        if len(rows) > 2 or len(self._block) > 2:
            mean, side = (rows[0] + rows[-2]) / 2, (rows[0] - rows[-2]) / 2
            rows = np.array((mean, side, rows[-1]) if len(self._block) > 2 else (mean, rows[-1]))
        if len(self._ahead):
            rows[-1], ahead = np.split(np.concatenate((self._ahead, rows[-1])), [rows.shape[1]])
            self._ahead[:] = ahead
        return rows


@kernel(nogil=False)
def _begin(engine: Engine, columns: Floats, unit: float, rows: Floats) -> bool:
    """Start a run, and fill its rows. Returns whether its samples can be audio.

    NumPy would give up the GIL for this, and among many calls regaining it costs more.
    """
    engine._taken = engine._given = engine._noted = too_large = 0
    engine._unit = unit
    for row in range(len(rows)):
        for n in range(rows.shape[1]):
            rows[row, n] = columns[n, row] / unit
            too_large += abs(rows[row, n]) > LARGEST_SAMPLE
    return not too_large


@kernel
def _clean(
    engine: Engine, suppressor: Suppressor, rows: Floats, notes: Floats, out: Floats
) -> bool:
    mode = flush_subnormals()
    while engine._fill(rows, notes):
        cleaned = _analyse(engine)
        _suppress(suppressor, engine.linear, cleaned)
        _finish(engine, cleaned, out)
    restore_mode(mode)
    return engine._is_full


@kernel
def _subtract(engine: Engine, rows: Floats, notes: Floats, out: Floats) -> bool:
    """Apart from `_clean`, so that the suppressor is compiled only where it is used."""
    mode = flush_subnormals()
    while engine._fill(rows, notes):
        _finish(engine, _analyse(engine), out)
    restore_mode(mode)
    return engine._is_full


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
    linear, scale, start = engine.linear, engine._mic_scale, engine._given
    engine._given, engine._filled, engine._prepared = start + engine._filled, 0, False
    out = out[start : engine._given]
    engine.gauge.update(linear.frames.windowed, cleaned, linear.long.far_plays)
    linear.finish(cleaned, out)
    # The output is of the block before. Some of the newest is in it, and must not be blown up.
    divisor = min(scale.last, scale.divisor) * engine._unit
    for n in range(len(out)):
        out[n] *= divisor
