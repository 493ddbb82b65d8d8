"""The recent past of both signals, without their offsets and with their highs lifted."""

from math import isnan, pi

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Flags, Matrix, Singles
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.framing import MIC_DELAY, Framing
from sigstream_pipelines.echo.part import Part

OFFSET_HZ = 2.0  # Low enough to leave the phase of a voice alone.
_STILL = 1e-7  # Less than a step of 24-bit samples.


class Intake(Part, Compiled):
    saved = ("far", "mic", "far_lost", "mic_lost", "_filters")

    far: Singles  # The newest sample last. Lost ones are zero.
    mic: Singles
    far_lost: Flags  # An entry a block, the newest first.
    mic_lost: Flags  # An entry a sample, the newest last.
    _filters: Matrix  # Each signal's offset and last sample.
    _framing: Framing

    def __init__(self, framing: Framing, far_length: int, mic_length: int) -> None:
        self._framing = framing
        self.far, self.mic = np.zeros(far_length, np.float32), np.zeros(mic_length, np.float32)
        self.far_lost = np.zeros(far_length // framing.block, bool)
        self.mic_lost = np.zeros(framing.block + MIC_DELAY, bool)
        self._filters = np.zeros((2, 2))

    @property
    def mic_block(self) -> Singles:
        """The block that is now due."""
        return self.mic[-self._framing.block - MIC_DELAY : -MIC_DELAY]

    def take(self, far: Floats, mic: Floats) -> None:
        """Add a block of each."""
        block, far_lost, mic_lost = len(far), self.far_lost, self.mic_lost
        for n in range(len(far_lost) - 1, 0, -1):
            far_lost[n] = far_lost[n - 1]
        for n in range(MIC_DELAY):
            mic_lost[n] = mic_lost[block + n]
        far_lost[0], muted = False, True
        for n in range(block):
            far_lost[0] |= isnan(far[n])
            muted &= abs(mic[n] - mic[0]) < _STILL
        for n in range(block):
            # A muted microphone says nothing about the room.
            mic_lost[MIC_DELAY + n] = muted or isnan(mic[n])
        self._append(self.far, far, self._filters[0], False)
        self._append(self.mic, mic, self._filters[1], muted)

    def _append(self, history: Singles, samples: Floats, state: Floats, muted: bool) -> None:
        block, kept = len(samples), len(history) - len(samples)
        step, emphasis = 2 * pi * OFFSET_HZ / self._framing.rate, self._framing.emphasis
        for n in range(kept):
            history[n] = history[np.uintp(block + n)]
        offset, previous = state[0], state[1]
        for n in range(block):
            sample = 0.0 if muted or isnan(samples[n]) else samples[n] - offset
            offset += step * sample
            history[kept + n] = sample - emphasis * previous
            previous = sample
        # Left to fade for ever, it would reach the subnormal numbers, which are slow.
        state[0], state[1] = offset if abs(offset) > 1e-20 else 0.0, previous
