"""Everything that subtracts: the canceller up to its suppressor."""

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Spectrum
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.fft.frames import FAR, Frames
from sigstream_pipelines.echo.framing import MIC_DELAY, REACH, Framing
from sigstream_pipelines.echo.fsu.core import Algorithm
from sigstream_pipelines.echo.linear.blend import Blend
from sigstream_pipelines.echo.linear.delay import SEARCH_EVERY, DelaySearch
from sigstream_pipelines.echo.linear.drift import Clock
from sigstream_pipelines.echo.linear.far_line import FarLine
from sigstream_pipelines.echo.linear.history import Intake
from sigstream_pipelines.echo.linear.long_filter import LongFilter
from sigstream_pipelines.echo.linear.quick_filter import QuickFilter
from sigstream_pipelines.echo.part import Part


class Linear(Part, Compiled):
    """For each block call `prepare` from Python, then `analyse` and `finish` from a kernel."""

    saved = (
        "intake", "search", "line", "clock", "long", "quick", "blend", "frames",
        "_blocks", "_frame_lag", "_sound", "_unheard",
    )  # fmt: skip

    intake: Intake
    search: DelaySearch
    line: FarLine
    clock: Clock
    long: LongFilter
    quick: QuickFilter
    blend: Blend
    frames: Frames
    _framing: Framing
    _frame_lag: float  # Puts the far end's frames in step with their strongest echo.
    _sound: bool  # Whether the last block was whole, and fit to learn from.
    _unheard: int

    def __init__(self, framing: Framing, algorithm: Algorithm) -> None:
        self._framing = framing
        self.search, self.line, self.clock = DelaySearch(framing), FarLine(framing), Clock(framing)
        self.long, self.quick = LongFilter(framing, algorithm), QuickFilter(framing)
        self.blend, self.frames = Blend(framing), Frames(framing)
        self._history = framing.taps + max(framing.taps // 2, 2 * framing.block)
        far_length = self.line.longest + self._history + framing.block + 2 * REACH
        self.intake = Intake(
            framing, max(far_length, self.search.far_length), self.search.mic_length + MIC_DELAY
        )
        self.realignments = 0
        self._blocks = self._unheard = 0
        self._frame_lag = 0.0
        self._sound = True

    @property
    def frame_is_whole(self) -> bool:
        """Whether the microphone was heard throughout the frame just analysed."""
        return not self._unheard

    def prepare(self) -> None:
        """Do what is seldom needed, and isn't compiled."""
        self.long.core.enter()
        if self._blocks % 32 == 0:
            self.long.keep_if_good()
        move, due = self.line.make_room(), self._blocks % SEARCH_EVERY == 0
        if move or due:
            self._align(move, due)
        self._blocks += 1

    def analyse(self, far: Floats, mic: Floats) -> Spectrum:
        """Take a block of each. Returns the microphone's frame with its echo subtracted."""
        intake, frames = self.intake, self.frames
        intake.take(far, mic)
        self.line.read(intake.far, self._frame_lag, 0.0, frames.blocks[FAR])
        delayed = self.line.advance(intake.far, self.clock.change)
        heard = self.long.subtract(delayed, intake.mic_block, intake.mic_lost, frames.blocks)
        self._unheard = max(0, self._unheard - 1) if heard else 2
        was_sound, self._sound = self._sound, heard and not self._echo_of_lost_far()
        frames.analyse()
        learn = self._sound and was_sound and not self.long.far_is_faint
        self.clock.observe(frames.windowed, learn)
        self.long.weigh(frames.plain, self._sound)
        self.quick.step(frames.windowed, learn)
        self.blend.choose(frames.windowed, self.quick.error)
        return self.blend.cleaned

    def finish(self, cleaned: Spectrum, out: Floats) -> None:
        """Write a block of output, which is one block behind the input, and learn."""
        self.frames.synthesise(cleaned, out)
        if self.long.adapt(self.frames.blocks, self._sound):
            self.quick.forget()
            self.clock.doubt(0.0, 1e-5)

    def _echo_of_lost_far(self) -> bool:
        """Whether much of this block's echo comes from samples that never arrived."""
        framing = self._framing
        newest = int(self.line.delay) // framing.block
        oldest = int(self.line.lag) // framing.block + framing.blocks(0.128)
        return bool(self.intake.far_lost[newest : oldest + 1].any())

    def _align(self, move: int, search: bool) -> None:
        line, framing, jump = self.line, self._framing, 0
        if search and (arrival := self.search.search(self.intake.far, self.intake.mic)):
            distance = arrival.peak - line.lag
            elsewhere = line.found and abs(distance) > framing.samples(0.001)
            # While the old peak is still there, the new one is just another reflection.
            if not elsewhere or self.search.has_faded(line.lag):
                jump = round(self.search.recognise(arrival.peak) - line.lag) if elsewhere else 0
                self.search.remember(arrival.peak)
                move += line.follow(arrival, elsewhere)
        if move or jump:
            history = np.empty(self._history)
            line.read(self.intake.far, 0.0, 0.0, history)
            self.long.realign(history, move, jump)
            self.clock.doubt(6e-5 if jump else 6e-6, 0.0)
            self.realignments += 1
        self._frame_lag -= move - jump
        if line.found and abs(line.peak - self._frame_lag) > framing.samples(0.0015):
            self._frame_lag = line.peak
        self._frame_lag = min(max(self._frame_lag, 0.0), framing.taps)
