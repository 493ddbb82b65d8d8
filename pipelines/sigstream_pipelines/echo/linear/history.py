"""The recent past of the signals, without their offsets and with their highs lifted."""

from math import isnan, pi

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Flags, Singles, Vector
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.framing import MIC_DELAY, Framing
from sigstream_pipelines.echo.part import Part

OFFSET_HZ = 2.0  # Low enough to leave the phase of a voice alone.
_STILL = 1e-7  # Less than a step of 24-bit samples.
_SLACK = 16  # Blocks for which a window slides before it is moved back.


class Tape(Compiled):
    """One signal's last samples, in a window that slides along a longer array."""

    carried: Vector  # From block to block: the offset, and the last sample less that.
    _room: Singles
    _start: int
    _length: int
    _framing: Framing

    def __init__(self, framing: Framing, length: int) -> None:
        self._framing, self._length, self.carried = framing, length, np.zeros(2)
        self._room = np.zeros(length + _SLACK * framing.block, np.float32)

    @property
    def samples(self) -> Singles:
        return self._room[self._start : self._start + self._length]

    def append(self, samples: Floats) -> None:
        if self._start + self._length + len(samples) > len(self._room):
            kept, self._start = self.samples, 0
            for n in range(len(kept)):
                self._room[n] = kept[n]
        newest = self._room[self._start + self._length :]
        self._start += len(samples)
        step, emphasis = 2 * pi * OFFSET_HZ / self._framing.rate, self._framing.emphasis
        offset, previous = self.carried[0], self.carried[1]
        for n in range(len(samples)):
            sample = 0.0 if isnan(samples[n]) else samples[n] - offset
            offset += step * sample
            newest[n] = sample - emphasis * previous
            previous = sample
        # Left to fade for ever, it would reach the subnormal numbers, which are slow.
        self.carried[0], self.carried[1] = offset if abs(offset) > 1e-20 else 0.0, previous


class History(Part, Compiled):
    """With two loudspeakers, `far` is their mean, and `side` is the left less that."""

    saved = ("far", "side", "mic", "far_lost", "mic_lost", "_side_filter")
    saved_as = (("filters", ("_far_filter", "_mic_filter")),)

    _far: Tape
    _side: Tape
    _mic: Tape
    far_lost: Flags  # An entry a block, the newest first.
    mic_lost: Flags  # An entry a sample, the newest last.
    _framing: Framing

    def __init__(self, framing: Framing, far_length: int, mic_length: int) -> None:
        self._framing = framing
        self._far, self._mic = Tape(framing, far_length), Tape(framing, mic_length)
        self._side = Tape(framing, far_length if framing.speakers > 1 else 1)
        self.far_lost = np.zeros(far_length // framing.block, bool)
        self.mic_lost = np.zeros(framing.block + MIC_DELAY, bool)
        self._far_filter, self._side_filter, self._mic_filter = (
            tape.carried for tape in (self._far, self._side, self._mic)
        )

    @property
    def far(self) -> Singles:
        """The newest sample last. Lost ones are zero."""
        return self._far.samples

    @property
    def side(self) -> Singles:
        return self._side.samples

    @property
    def mic(self) -> Singles:
        return self._mic.samples

    @property
    def mic_block(self) -> Singles:
        """The block that is now due."""
        return self.mic[-self._framing.block - MIC_DELAY : -MIC_DELAY]

    def take(self, block: Floats) -> None:
        """Add a block whose rows are far, side if there is one, and mic."""
        far, mic, far_lost, mic_lost = block[0], block[-1], self.far_lost, self.mic_lost
        for n in range(len(far_lost) - 1, 0, -1):
            far_lost[n] = far_lost[n - 1]
        for n in range(MIC_DELAY):
            mic_lost[n] = mic_lost[len(mic) + n]
        lost, muted = False, True
        for n in range(len(mic)):
            lost |= isnan(far[n])
            muted &= abs(mic[n] - mic[0]) < _STILL
        far_lost[0] = lost
        for n in range(len(mic)):
            # A muted microphone says nothing about the room.
            mic[n] = np.nan if muted else mic[n]
            mic_lost[MIC_DELAY + n] = isnan(mic[n])
        self._far.append(far)
        self._mic.append(mic)
        if len(block) > 2:
            self._side.append(block[1])
