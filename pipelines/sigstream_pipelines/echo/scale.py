"""Tells floats that run to ±32,768 from those that run to ±1."""

import numpy as np

from sigstream_hardware.jit.classes import Compiled
from sigstream_pipelines.block import FULL_SCALE, Floats
from sigstream_pipelines.echo.part import Part

WIDE = FULL_SCALE["int16"]
BEYOND_AUDIO = 8.0  # Resampling and mixing overshoot full scale, but never by 18 dB.

_MOST_EVIDENCE = 4_000  # Blocks: a minute of near silence doesn't undo the choice.


class Scale(Part, Compiled):
    """One message of the wrong scale changes the choice for about as long as it lasts."""

    saved = ("_evidence", "_heard", "last")

    last: float  # What the block before the newest was divided by.
    _evidence: int  # Blocks that were plainly wide, less those that plainly weren't.
    _heard: bool  # Whether anything but zeros has come.

    def __init__(self) -> None:
        self.last = 1.0

    @property
    def divisor(self) -> float:
        return WIDE if self._evidence else 1.0

    def divide(self, rows: Floats) -> None:
        """Bring a block of one signal's channels to ±1."""
        peak, fractions = 0.0, False
        for row in range(len(rows)):
            for sample in rows[row]:
                peak = abs(sample) if abs(sample) > peak else peak
                fractions |= sample - np.floor(sample) > 0
        self.last = self.divisor
        # A wide signal may begin with faint noise. Its being whole numbers gives it away.
        if peak > BEYOND_AUDIO or (peak and not fractions and not self._heard):
            self._evidence = min(self._evidence + 1, _MOST_EVIDENCE)
        elif fractions and peak <= 1:
            self._evidence = max(self._evidence - 1, 0)
        self._heard |= peak > 0
        if self._evidence:
            for row in range(len(rows)):
                for n in range(rows.shape[1]):
                    rows[row, n] *= 1 / WIDE
