"""The far end, delayed and resampled so that its echo stands still within the filter."""

from functools import cache
from math import ceil, floor, isnan, nan

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Singles
from sigstream_hardware.jit.kernels import kernel
from sigstream_hardware.jit.vectors import WIDTH, SingleMatrix, load, total, zeros
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.framing import MIC_DELAY, REACH, Framing
from sigstream_pipelines.echo.linear.delay import Arrival
from sigstream_pipelines.echo.part import Part

_PHASES = 128
_FIRST_DELAY = 1.5 * REACH


@cache
def _sinc_table() -> SingleMatrix:
    """A Kaiser-windowed sinc for each fraction of a sample."""
    distance = np.arange(1 - REACH, REACH + 1) - np.linspace(0, 1, _PHASES + 1)[:, np.newaxis]
    table = np.sinc(distance) * np.i0(6 * np.sqrt(1 - (distance / REACH) ** 2)) / np.i0(6)
    return np.array(table, np.float32)


class FarLine(Part, Compiled):
    saved = ("delay", "peak")

    delay: float  # Samples by which the far end is held back before the filter.
    peak: float  # Where the echo's strongest part lies within the filter; NaN until it is found.
    longest: int
    _sinc: SingleMatrix

    def __init__(self, framing: Framing) -> None:
        self._framing = framing
        # Taps kept before the echo's onset: filters and codecs ring ahead of it.
        self._lead = min(framing.samples(0.008), framing.taps // 8)
        self.longest = framing.longest_lag
        self.delay = _FIRST_DELAY
        self.peak = nan
        self._sinc = _sinc_table()

    @property
    def found(self) -> bool:
        return not isnan(self.peak)

    @property
    def lag(self) -> float:
        """From the far end to its strongest echo in the waiting microphone."""
        return self.delay + self.peak if self.found else MIC_DELAY

    @property
    def is_cramped(self) -> bool:
        """Whether drift has used the delay up, and the filter has some to spare."""
        return self.delay <= REACH + 1 and self.peak >= _FIRST_DELAY

    def read(self, far: Singles, back: float, step: float, out: Floats) -> None:
        """Fill `out` with the last samples as delayed, and by `back` more.

        The delay grows by `step` at each.
        """
        _interpolate(far, len(far) - len(out) - self.delay - back, 1 - step, self._sinc, out)

    def within_reach(self, delay: float) -> float:
        """The nearest delay that can be read."""
        return min(max(delay, REACH), self.longest)

    def follow(self, arrival: Arrival, jumped: bool) -> int:
        """Take note of where the echo is. Returns the samples added to the delay, usually none."""
        onset, fresh = arrival.onset - self.delay, jumped or not self.found
        # A move restarts the predictors, so a filter at work is left more slack.
        slack = 0 if fresh else min(self._framing.taps // 4, 6 * self._lead)
        late = onset > 2 * self._lead + slack
        move = 0
        if late or onset < self._lead / 3:
            move = max(round(onset) - self._lead, min(0, ceil(_FIRST_DELAY - self.delay)))
        move = move if abs(move) > self._lead / 3 else 0
        self.delay += move
        self.peak = arrival.peak - self.delay
        return move

    def make_room(self) -> int:
        """Take some delay from the filter, if that is needed. Returns the samples taken."""
        if not self.is_cramped:
            return 0
        move = int(min(MIC_DELAY, self.peak / 2))
        self.delay, self.peak = self.delay + move, self.peak - move
        return move


@kernel
def _interpolate(
    history: Singles, start: float, step: float, table: SingleMatrix, out: Floats
) -> None:
    for n in range(len(out)):
        position = (start + n * step) * _PHASES
        whole, row = int(position) // _PHASES, int(position) % _PHASES
        at, share, summed = whole + 1 - REACH, position - floor(position), zeros(table)
        for k in range(0, 2 * REACH, WIDTH):
            below, above = load(table, (row, k)), load(table, (row + 1, k))
            summed = summed + load(history, (at + k,)) * (below + share * (above - below))
        out[n] = total(summed)
