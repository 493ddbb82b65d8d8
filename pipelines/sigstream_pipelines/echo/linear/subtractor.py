"""Everything that subtracts: the canceller up to its suppressor."""

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Matrix, Spectrum
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.fft.frames import FAR, Frames
from sigstream_pipelines.echo.framing import MIC_DELAY, REACH, Framing
from sigstream_pipelines.echo.fsu.core import Algorithm
from sigstream_pipelines.echo.linear.blend import Blend
from sigstream_pipelines.echo.linear.delay import SEARCH_EVERY, DelaySearch
from sigstream_pipelines.echo.linear.drift import LARGEST_DRIFT, DriftTracker
from sigstream_pipelines.echo.linear.far_line import FarLine
from sigstream_pipelines.echo.linear.history import History
from sigstream_pipelines.echo.linear.long_filter import LongFilter
from sigstream_pipelines.echo.linear.quick_filter import QuickFilter
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.errors import BadInput
from sigstream_pipelines.stage import State

_KEEP_EVERY = 32  # Blocks between copies of a filter that is doing well.
_LOUD_TAIL_S = 0.128  # Most of an echo's energy has come by then.
_ELSEWHERE_S = 0.001  # A peak that moves less than this has drifted, not jumped.
_OUT_OF_STEP_S = 0.0015  # The quick filter loses its weights when its frames move: let them lag.
# The error in timing that a jump and a mere move may leave, and in drift that a new filter may.
_JUMP_ERROR_S, _MOVE_ERROR_S, _DRIFT_ERROR = 6e-5, 6e-6, 1e-5


class Linear(Part, Compiled):
    """After `enter`, call `analyse` and `finish` for each block, from a kernel.

    Before a block that `needs_preparing`, call `prepare` once, from Python.
    """

    saved = (
        "search", "line", "long", "quick", "blend", "frames",
        "_blocks", "frame_lag", "_sound", "_unheard",
    )  # fmt: skip
    saved_as = (("intake", "history"), ("clock", "drift"))

    history: History
    search: DelaySearch
    line: FarLine
    drift: DriftTracker
    long: LongFilter
    quick: QuickFilter
    blend: Blend
    frames: Frames
    frame_lag: float  # Puts the far end's frames in step with their strongest echo.
    _framing: Framing
    _delayed: Matrix  # A block for each loudspeaker.
    _sound: bool  # Whether the last block was whole, and fit to learn from.
    _unheard: int
    _blocks: int

    def __init__(self, framing: Framing, algorithm: Algorithm) -> None:
        self._framing = framing
        self.search, self.line = DelaySearch(framing), FarLine(framing)
        self.drift = DriftTracker(framing)
        self.long, self.quick = LongFilter(framing, algorithm), QuickFilter(framing)
        self.blend, self.frames = Blend(framing), Frames(framing)
        self._restart_length = framing.taps + max(framing.taps // 2, 2 * framing.block)
        # The joint solution's span is eight tails, as a power of two, and it moves on by a quarter.
        tail = 1 << (max(framing.taps, 16 * framing.block) - 1).bit_length()
        self._joint_span, self._joint_heard = (
            (8 * tail, 7 * tail) if framing.speakers > 1 else (0, 0)
        )
        past = max(self._restart_length, round((1 + LARGEST_DRIFT) * self._joint_span))
        self.history = History(
            framing,
            max(self.line.longest + past + framing.block + 2 * REACH, self.search.far_length),
            max(self._joint_heard + MIC_DELAY, self.search.mic_length),
        )
        self._delayed = np.zeros((framing.speakers, framing.block))
        self.realignments = 0
        self._blocks = self._unheard = 0
        self.frame_lag = 0.0
        self._sound = True

    @property
    def frame_is_whole(self) -> bool:
        """Whether the microphone was heard throughout the frame just analysed."""
        return not self._unheard

    @property
    def needs_preparing(self) -> bool:
        return self._blocks % SEARCH_EVERY == 0 or self.line.is_cramped

    def enter(self) -> None:
        """Work in the present thread from now on."""
        for core in self.long.cores:
            core.enter()

    def prepare(self) -> bool:
        """Do what is seldom needed, and isn't compiled. Returns whether a search was due."""
        if self._blocks % _KEEP_EVERY == 0:
            self.long.keep_if_good()
        move, due = self.line.make_room(), self._blocks % SEARCH_EVERY == 0
        if move or due:
            self._align(move, due)
        if self._joint_span and self._blocks % (self._joint_span // 4 // self._framing.block) == 0:
            self._solve_jointly()
        return due

    def analyse(self, block: Floats) -> Spectrum:
        """Take a block, as `History` does. Returns the microphone's frame less its echo."""
        history, frames, long = self.history, self.frames, self.long
        self._blocks += 1
        history.take(block)
        self._read_far()
        heard = long.subtract(self._delayed, history.mic_block, history.mic_lost, frames.blocks)
        self._unheard = max(0, self._unheard - 1) if heard else 2
        was_sound, self._sound = self._sound, heard and not self._echo_of_lost_far()
        frames.analyse()
        learn, spectra = self._sound and was_sound and not long.far_is_faint, frames.windowed
        if learn and long.follow_volume(spectra):
            self.quick.forget()
        long.volume.apply(frames)
        self.drift.observe(spectra, learn and not long.volume.muted)
        long.weigh(frames, self._sound)
        self.quick.step(spectra, learn)
        self.blend.choose(spectra, self.quick.error, long.mostly_echo)
        return self.blend.cleaned

    def finish(self, cleaned: Spectrum, out: Floats) -> None:
        """Write a block of output, which is one block behind the input, and learn."""
        self.frames.synthesise(cleaned, out)
        if self.long.adapt(self.frames.blocks, self._sound):
            self.quick.forget()
            self.drift.widen(0.0, _DRIFT_ERROR)

    def restore(self, state: State) -> None:
        super().restore(state)
        line, inside = self.line, 0 <= self.frame_lag <= self._framing.taps
        if not (inside and REACH <= line.delay <= line.longest and abs(line.lag) < 2**31):
            raise BadInput("this state's delay is beyond max_delay_ms")

    def _read_far(self) -> None:
        """Fill the frame's row of the far end, and the cores' inputs."""
        line, history, delayed = self.line, self.history, self._delayed
        line.read(history.far, self.frame_lag, 0.0, self.frames.blocks[FAR])
        delay = line.within_reach(line.delay + self.drift.change)
        for speaker in range(len(delayed)):
            step = (delay - line.delay) / self._framing.block
            line.read(history.side if speaker else history.far, 0.0, step, delayed[speaker])
        line.delay = delay
        if len(delayed) > 1:
            for n in range(delayed.shape[1]):
                mean, side = delayed[0, n], delayed[1, n]
                delayed[0, n], delayed[1, n] = mean + side, mean - side

    def _echo_of_lost_far(self) -> bool:
        """Whether much of this block's echo comes from samples that never arrived."""
        framing, lost = self._framing, False
        newest = int(self.line.delay) // framing.block
        oldest = int(self.line.lag) // framing.block + framing.blocks(_LOUD_TAIL_S)
        for block in self.history.far_lost[newest : oldest + 1]:
            lost |= block
        return lost

    def _align(self, move: int, search: bool) -> None:
        line, framing, history = self.line, self._framing, self.history
        jump = 0
        number, cancelling = self._blocks // SEARCH_EVERY, self.long.cancelling
        if search and (arrival := self.search.search(history.far, history.mic, number, cancelling)):
            distance = arrival.peak - line.lag
            elsewhere = line.found and abs(distance) > framing.samples(_ELSEWHERE_S)
            # While the old peak is still there, the new one is just another reflection.
            if not elsewhere or self.search.has_faded(line.lag):
                jump = round(self.search.recognise(arrival.peak) - line.lag) if elsewhere else 0
                self.search.remember(arrival.peak)
                move += line.follow(arrival, elsewhere)
        if move or jump:
            self.long.realign(self._recent_inputs(self._restart_length, 0.0), move, jump)
            self.drift.widen(_JUMP_ERROR_S if jump else _MOVE_ERROR_S, 0.0)
            self.realignments += 1
        self.frame_lag -= move - jump
        if line.found and abs(line.peak - self.frame_lag) > framing.samples(_OUT_OF_STEP_S):
            self.frame_lag = line.peak
        self.frame_lag = min(max(self.frame_lag, 0.0), framing.taps)

    def _solve_jointly(self) -> None:
        mic = self.history.mic[-self._joint_heard - MIC_DELAY : -MIC_DELAY].astype(float)
        if not (self.long.could_improve and mic.any()):
            return
        if self.long.solve_jointly(self._recent_inputs(self._joint_span, self.drift.ratio), mic):
            self.quick.forget()

    def _recent_inputs(self, length: int, drift: float) -> Floats:
        """What the cores would lately have been given, had the delay drifted to its present one."""
        rows = np.empty((self._framing.speakers, length))
        for row, past in zip(rows, (self.history.far, self.history.side), strict=False):
            self.line.read(past, -drift * length, drift, row)
        return np.array((rows[0] + rows[1], rows[0] - rows[1])) if len(rows) > 1 else rows
