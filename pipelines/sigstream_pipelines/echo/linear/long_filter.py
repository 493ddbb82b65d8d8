"""Two least-squares filters of the whole tail, which share one set of predictors.

The free filter is plain least squares: it finds a new path quickly, and near speech wrecks it.
The steady one learns from a weighted error, so it lives through double talk. When one of them does
clearly better than the other, it replaces it.

A second loudspeaker has a core of its own, which learns from what the first leaves.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sigstream_hardware.jit.classes import Compiled, Flags, Singles, Spectra
from sigstream_hardware.jit.kernels import inner, int64
from sigstream_hardware.jit.vectors import WIDTH, load, spread, total
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.fft.frames import FAR, FREE, MIC, STEADY, TINY, Frames
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.fsu.core import Algorithm
from sigstream_pipelines.echo.fsu.single import SingleFilter
from sigstream_pipelines.echo.linear.joint import refined
from sigstream_pipelines.echo.linear.volume import Volume
from sigstream_pipelines.echo.linear.weighting import Weighting
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.stage import State

_FAINT = 3e-4  # Of the far end's greatest energy: below it there is more noise than echo to learn.
_PLAYING = 0.01  # Of the far end's recent power: a block below this is a pause.
_CONTEST_S = 0.23  # The filters' errors are compared over a few syllables.
_CANCELLING = 0.25  # Of the microphone's energy. No filter removes 6 dB by chance.
# What the free filter may leave of that, if no voice is to be feared: with a path, and before one.
_ALL_BUT_NOISE, _FIRST_SIGNS = 0.06, 0.7
_CLEARLY_JOINT = 0.55  # Of the error. Fitting a voice or noise alone leaves about 0.75.
_SOLVED = 1e-3  # Of the microphone's energy. With no more left, a joint solution isn't worth it.
# The diagonal loading, as shares of the far end's greatest energy and of the room's noise. They
# leave unlearnt whatever is 36 dB under the far end's peak, or too weak to be heard over the noise.
_PEAK_LOADING, _NOISE_LOADING = 2.5e-4, 0.06
# Likewise, times the share of the microphone that is unexplained. With fewer samples than taps,
# as in the first words, least squares would otherwise fit them exactly and the next ones badly.
_DOUBT_LOADING = 0.3


class LongFilter(Part, Compiled):
    saved = ("core", "volume", "_proven", "_noise", "_peak")
    saved_as = (("energies", ("_steady_energy", "_free_energy", "_mic_energy")),)

    core: SingleFilter
    second: SingleFilter  # The same object as `core` when there is one loudspeaker.
    volume: Volume
    has_path: bool  # Whether the steady filter has ever done well.
    far_is_faint: bool  # It has been for a good while.
    far_plays: bool  # In this very block.
    _speakers: int
    _weighting: Weighting
    _steady_energy: float
    _free_energy: float
    _mic_energy: float
    _quietest: float  # The mean square of this block's error, or of the microphone if that's less.
    _noise: float
    _peak: float
    _memory: int
    _framing: Framing

    def __init__(self, framing: Framing, algorithm: Algorithm) -> None:
        self._framing, self._speakers = framing, framing.speakers
        self._memory = max(3 * framing.taps, framing.samples(0.25))
        # With one tap fewer, the predictors fill their partitions exactly.
        shape = (framing.taps - 1, framing.block, 1 - 1 / self._memory)
        self.cores = [
            SingleFilter(*shape, 1e-3, algorithm, paths=2, turn=turn)
            for turn in range(framing.speakers)
        ]
        self.core, self.second = self.cores[0], self.cores[-1]
        self.volume, self._weighting = Volume(framing), Weighting(framing, self.core.decay)
        # The steady filters when they last did well: by the time a jump is found, they've unlearnt.
        self._proven = np.zeros(framing.speakers * self.core.taps, np.float32)
        self._steady_energy = self._free_energy = self._mic_energy = TINY
        self._noise = self._peak = 0.0
        self.far_is_faint, self.far_plays, self.has_path = True, False, False

    @property
    def cancelling(self) -> bool:
        return self._steady_energy < _CANCELLING * self._mic_energy

    @property
    def mostly_echo(self) -> bool:
        """Whether the free filter has lately explained so much that no voice can be speaking."""
        most = _ALL_BUT_NOISE if self.has_path else _FIRST_SIGNS
        return self._free_energy < most * self._mic_energy

    @property
    def _far_energy(self) -> float:
        return self.core.energy + (self.second.energy if self._speakers > 1 else 0.0)

    def _core(self, speaker: int) -> SingleFilter:
        return self.second if speaker else self.core

    def subtract(self, far: Floats, mic: Singles, lost: Flags, blocks: Floats) -> bool:
        """Fill the rows STEADY, FREE and MIC. Returns whether all of the block was heard."""
        energy, heard = self._far_energy, True
        self.far_is_faint = energy <= _FAINT * self._peak
        least = max(_PLAYING * energy, _FAINT * self._peak) * (1 - self.core.decay)
        self.far_plays = not self.far_is_faint and _sum_of_squares(blocks[FAR]) > least
        for n in range(len(mic)):
            heard &= not lost[n]
            blocks[STEADY, n] = blocks[FREE, n] = blocks[MIC, n] = mic[n] * (not lost[n])
        for speaker in range(self._speakers):
            core = self._core(speaker)
            core.estimate(far[speaker])
            for row in range(MIC):
                errors, outputs = blocks[row], core.errors[row]
                for n in range(len(mic)):
                    errors[n] += outputs[n] * (not lost[n])
        return heard

    def follow_volume(self, spectra: Spectra) -> bool:
        """Take the windowed frames. Returns whether the echo has suddenly fallen."""
        fell = self.has_path and self.volume.follow(spectra[MIC], spectra[STEADY], self.far_plays)
        if fell:
            self._weighting.discount()
        return fell

    def weigh(self, frames: Frames, learn: bool) -> None:
        """Note how the filters did, and replace the steady one's plain error by what it learns."""
        if learn:
            blocks, keep = frames.blocks, self._framing.keep(_CONTEST_S)
            steady, mic = _sum_of_squares(blocks[STEADY]), _sum_of_squares(blocks[MIC])
            self._steady_energy = keep * self._steady_energy + steady
            self._free_energy = keep * self._free_energy + _sum_of_squares(blocks[FREE])
            self._mic_energy = keep * self._mic_energy + mic
            self._quietest = min(steady, mic) / self._framing.block
        scale, errors = 0.0, frames.plain[STEADY]
        if learn and not self.far_is_faint and not self.volume.muted:
            self._weighting.weigh(frames.plain)
            scale = 1 / self.volume.factor
        for k in range(len(errors)):
            errors[k] *= scale

    def adapt(self, blocks: Floats, learn: bool) -> bool:
        """Learn from the rows STEADY and FREE. Returns whether the steady filter was replaced."""
        for speaker in range(self._speakers):
            core = self._core(speaker)
            errors = core.errors
            for row in range(MIC):
                for n in range(core.block):
                    errors[row, n] = blocks[row, n] if learn else 0.0
            if core.adapt() and speaker + 1 < self._speakers:
                for row in range(MIC):
                    for n in range(core.block):
                        blocks[row, n] = errors[row, n]
        if learn:
            self._set_loading()
        return learn and self._contest()

    def _contest(self) -> bool:
        """The margins are wide, since near speech lets either filter win a little by chance."""
        steady, free, mic = self._steady_energy, self._free_energy, self._mic_energy
        replaced = free < 0.6 * steady and free < 0.7 * mic
        if replaced:
            to, source, factor, self._steady_energy = STEADY, FREE, 1.0, free
            self._weighting.adopt_free()
            self.volume.reset()
        elif self.volume.path_is_lost:
            to, source, factor = STEADY, STEADY, self.volume.factor
            self._weighting.discount()
            self.volume.reset()
        elif steady > 2 * mic and not self.far_is_faint and not self.volume.muted:
            to, source, factor, self._steady_energy = STEADY, STEADY, 0.5, mic
            self._weighting.discount()
        elif free > 4 * steady:
            to, source, factor, self._free_energy = FREE, STEADY, self.volume.factor, steady
        else:
            return False
        for speaker in range(self._speakers):
            self._core(speaker).copy_weights(int64(to), int64(source), factor)
        return replaced

    def _set_loading(self) -> None:
        """Keep weak parts of the far end from turning the room's noise into weights."""
        # A far end that has grown quiet is believed sooner if its echo still stands out, and at
        # once if the peak was beyond full scale.
        left = min(self._steady_energy, self._free_energy, self._mic_energy) / self._mic_energy
        seconds = 0.5 if self._peak > 4 * self._memory else 8.0 if left < 0.1 else 600.0
        self._peak = max(self._far_energy, self._peak * self._framing.keep(seconds))
        noise = self._quietest
        if self._noise:  # It falls quickly and rises slowly, which keeps it near the floor.
            fall = 0.9 if self.has_path else 0.25  # A click may have opened the call.
            noise = min(max(noise, fall * self._noise), 1.02 * self._noise)
        self._noise = max(noise, 1e-10 * self._peak / self._memory)
        share = max(_PEAK_LOADING, _DOUBT_LOADING * left)
        loading = max(share * self._peak, _NOISE_LOADING * self._memory * self._noise)
        for speaker in range(self._speakers):
            self._core(speaker).load(loading)

    def keep_if_good(self) -> None:
        if self.cancelling and not self.volume.muted:
            steady = [core.weights[STEADY] for core in self.cores]
            self._proven[:] = self.volume.factor * np.concatenate(steady)
            self.has_path = bool(self._proven.any())

    @property
    def could_improve(self) -> bool:
        """Whether there is a far end to learn from, and echo left to learn."""
        idle = self.far_is_faint or self.volume.muted
        return not idle and self._steady_energy > _SOLVED * self._mic_energy

    def solve_jointly(self, inputs: Floats, mic: Floats) -> bool:
        """Offer the joint solution as the free filter. Returns whether it is the steady one too."""
        steady = np.array([core.weights[STEADY] for core in self.cores])
        joint, left = refined(inputs, mic, self.volume.factor * steady, self._framing.block)
        if replaced := left < _CLEARLY_JOINT:
            steady = joint
            self.volume.reset()
        for core, rows in zip(self.cores, zip(steady, joint, strict=True), strict=True):
            core.weights = np.array(rows)
        self._free_energy = self._steady_energy
        return replaced

    def realign(self, history: Floats, move: int, jump: int) -> None:
        """Go on with a far end that is `move` samples later, and whose recent past is `history`.

        The steady filter supposes that the echo has jumped, and the free one that it has not.
        """
        steady, free = np.stack([core.weights for core in self.cores], axis=1)
        proven = self._proven.reshape(steady.shape)
        if jump and self.has_path:
            steady = proven
            self.volume.reset()
            self._steady_energy = self._free_energy = self._mic_energy
        else:
            self._weighting.discount()
        self._proven[:] = _earlier(proven, move - jump).ravel()
        self.has_path = bool(self._proven.any())
        weights = np.stack((_earlier(steady, move - jump), _earlier(free, move)), axis=1)
        for core, past, rows in zip(self.cores, history, weights, strict=True):
            core.restart(past, rows)

    def save(self) -> State:
        second = {"second": self.second.save()} if self._speakers > 1 else {}
        return super().save() | self._weighting.save() | second

    def restore(self, state: State) -> None:
        super().restore(state)
        self._weighting.restore(state)
        if self._speakers > 1:
            self.second.restore(state["second"])
        self.has_path = bool(self._proven.any())


def _earlier(weights: NDArray[Any], shift: int) -> Floats:
    moved, taps = np.zeros(weights.shape), weights.shape[1]
    # A filter that hardly reached the echo has learnt only noise.
    if (kept := taps - abs(shift)) > taps // 4:
        moved[:, max(0, -shift) :][:, :kept] = weights[:, max(0, shift) :][:, :kept]
    return moved


@inner
def _sum_of_squares(block: Floats) -> float:
    summed = spread(0.0)
    for n in range(0, len(block), WIDTH):
        summed = summed + load(block, (n,)) * load(block, (n,))
    return float(total(summed)) + TINY
