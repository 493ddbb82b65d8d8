"""The recent past of the signals, without their offsets and with their highs lifted."""

from math import isnan, pi

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Flags, Singles, Vector
from sigstream_hardware.jit.kernels import inner
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.framing import MIC_DELAY, Framing
from sigstream_pipelines.echo.part import Part

OFFSET_HZ = 2.0  # Low enough to leave the phase of a voice alone.
_STILL = 1e-7  # Less than a step of 24-bit samples.


class History(Part, Compiled):
    """With two loudspeakers, `far` is their mean, and `side` is the left less that."""

    saved = ("far", "side", "mic", "far_lost", "mic_lost", "_side_filter")
    saved_as = (("filters", ("_far_filter", "_mic_filter")),)

    far: Singles  # The newest sample last. Lost ones are zero.
    side: Singles
    mic: Singles
    far_lost: Flags  # An entry a block, the newest first.
    mic_lost: Flags  # An entry a sample, the newest last.
    _far_filter: Vector  # Each is the pair that `_append` carries from block to block.
    _side_filter: Vector
    _mic_filter: Vector
    _framing: Framing

    def __init__(self, framing: Framing, far_length: int, mic_length: int) -> None:
        self._framing = framing
        self.far, self.mic = np.zeros(far_length, np.float32), np.zeros(mic_length, np.float32)
        self.side = np.zeros(far_length if framing.speakers > 1 else 1, np.float32)
        self.far_lost = np.zeros(far_length // framing.block, bool)
        self.mic_lost = np.zeros(framing.block + MIC_DELAY, bool)
        self._far_filter, self._side_filter, self._mic_filter = np.zeros((3, 2))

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
        step, emphasis = 2 * pi * OFFSET_HZ / self._framing.rate, self._framing.emphasis
        _append(self.far, far, self._far_filter, step, emphasis)
        _append(self.mic, mic, self._mic_filter, step, emphasis)
        if len(block) > 2:
            _append(self.side, block[1], self._side_filter, step, emphasis)


@inner
def _append(
    history: Singles, samples: Floats, carried: Floats, step: float, emphasis: float
) -> None:
    older, newest = history[len(samples) :], history[len(history) - len(samples) :]
    for n in range(len(older)):
        history[n] = older[n]
    offset, previous = carried
    for n in range(len(samples)):
        sample = 0.0 if isnan(samples[n]) else samples[n] - offset
        offset += step * sample
        newest[n] = sample - emphasis * previous
        previous = sample
    # Left to fade for ever, it would reach the subnormal numbers, which are slow.
    carried[0], carried[1] = offset if abs(offset) > 1e-20 else 0.0, previous
