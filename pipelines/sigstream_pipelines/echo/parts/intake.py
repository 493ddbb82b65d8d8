"""The recent past of both signals, without their offsets and with their highs lifted."""

from math import isnan, pi

import numpy as np
from numpy.typing import NDArray

from sigstream_hardware.jit import kernel
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.framing import MIC_DELAY, Framing
from sigstream_pipelines.echo.part import Part

OFFSET_HZ = 2.0  # Low enough to leave the phase of a voice alone.
_STILL = 1e-7  # Less than a step of 24-bit samples.


class Intake(Part):
    """far, mic: the newest samples last. Lost ones are zero here and True in `*_lost`.

    far_lost has an entry a block, the newest first; mic_lost has one a sample, the newest last.
    """

    saved = ("far", "mic", "far_lost", "mic_lost", "_filters")

    def __init__(self, framing: Framing, far_length: int, mic_length: int) -> None:
        self._framing = framing
        self.far, self.mic = np.zeros(far_length, np.float32), np.zeros(mic_length, np.float32)
        self.far_lost = np.zeros(far_length // framing.block, bool)
        self.mic_lost = np.zeros(framing.block + MIC_DELAY, bool)
        self._filters = np.zeros((2, 2))
        self.recent_loss = False  # Whether any of `far_lost` is set.

    def take(self, pair: Floats) -> None:
        """Add a block of far and mic, a row each."""
        step = 2 * pi * OFFSET_HZ / self._framing.rate
        self.recent_loss = _take(
            pair, self.far, self.mic, self.far_lost, self.mic_lost, self._filters, step,
            self._framing.emphasis,
        )  # fmt: skip

    def mic_block(self) -> NDArray[np.float32]:
        """The block that is now due."""
        return self.mic[-self._framing.block - MIC_DELAY : -MIC_DELAY]


@kernel(nogil=False)
def _take(
    pair: Floats,
    far: NDArray[np.float32],
    mic: NDArray[np.float32],
    far_lost: NDArray[np.bool_],
    mic_lost: NDArray[np.bool_],
    filters: Floats,
    step: float,
    emphasis: float,
) -> bool:
    block, any_lost = pair.shape[1], False
    for n in range(len(far_lost) - 1, 0, -1):
        far_lost[n] = far_lost[n - 1]
        any_lost |= far_lost[n]
    for n in range(MIC_DELAY):
        mic_lost[n] = mic_lost[block + n]
    far_lost[0], muted = False, True
    for n in range(block):
        far_lost[0] |= isnan(pair[0, n])
        muted &= abs(pair[1, n] - pair[1, 0]) < _STILL
    for n in range(block):
        # A muted microphone says nothing about the room.
        mic_lost[MIC_DELAY + n] = muted or isnan(pair[1, n])
    for side, history in enumerate((far, mic)):
        kept = len(history) - block
        for n in range(kept):
            history[n] = history[np.uintp(block + n)]
        offset, previous = filters[side, 0], filters[side, 1]
        for n in range(block):
            lost = mic_lost[MIC_DELAY + n] if side else isnan(pair[0, n])
            sample = 0.0 if lost else pair[side, n] - offset
            offset += step * sample
            history[kept + n] = sample - emphasis * previous
            previous = sample
        # Left to fade for ever, it would reach the subnormal numbers, which are slow.
        filters[side, 0], filters[side, 1] = offset if abs(offset) > 1e-20 else 0.0, previous
    return any_lost or bool(far_lost[0])
