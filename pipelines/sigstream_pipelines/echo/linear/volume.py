"""Follows a sudden change in the echo's level: a volume knob, a gain control, a mute.

The steady filter keeps the shape of the path, and its estimate Y is multiplied by one factor v.
Each frame gives the weighted least-squares factor for the microphone's spectrum M,

    v̂ = Σ w·Re(M·Y*) / Σ w·|Y|²        w = 1 / the power of M − vY around that bin

which a scalar Kalman filter takes in. Its information grows without bound, so v soon stands still,
until a frame is explained so much better by another factor that the information is thrown away.
"""

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Spectrum
from sigstream_pipelines.echo.fft.frames import (
    MIC,
    NEAR_BINS,
    STEADY,
    TINY,
    Frames,
    blurred_power,
    power,
)
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.part import Part

# The share of the weighted error that a new factor must explain. Chance gives about 0.01, but a
# fall to nothing explains half of it whenever the path has changed.
_EXPLAINED_BY_RISE, _EXPLAINED_BY_FALL = 0.3, 0.6
_STEP = 0.3  # Smaller changes, as a share of the larger factor, are left to the quick filter.
_SETTLING = 1.1  # The information's growth in a frame: v stands still after about a second.
_SETTLED = 1e30
_LOUDEST = 100.0
_MUTED = 0.02  # With the echo 34 dB down there is nothing to learn from, and a path to keep.
_LOUD = 0.1  # A microphone with this much of the old echo's power may be hearing a new one,
_PATIENCE_S = 0.4  # and after this long the old path is given up.


class Volume(Part, Compiled):
    saved = ("factor", "_information", "_loud_for")

    factor: float
    _information: float
    _loud_for: int  # Frames, while muted, in which the microphone was loud, less those it wasn't.
    _patience: int
    _left: Spectrum
    _lowest: int  # The bins in which loudspeakers and speech are both strong.
    _highest: int

    def __init__(self, framing: Framing) -> None:
        self._lowest, self._highest = framing.bin(150.0), framing.bin(4000.0)
        self._patience = framing.blocks(_PATIENCE_S)
        self._left = np.zeros(framing.bins, complex)
        self.reset()

    @property
    def muted(self) -> bool:
        return self.factor < _MUTED

    @property
    def path_is_lost(self) -> bool:
        """Whether the old echo is gone, and yet the microphone is no quieter."""
        return self._loud_for > self._patience

    def reset(self) -> None:
        """The steady filter has been given weights that are right as they stand."""
        self.factor, self._information, self._loud_for = 1.0, _SETTLED, 0

    def follow(self, mic: Spectrum, error: Spectrum, far_plays: bool) -> bool:
        """Take a frame, with the error of the unscaled filter. Returns whether v fell by half."""
        factor, left = self.factor, self._left
        for k in range(len(mic)):
            left[k] = mic[k] - factor * (mic[k] - error[k])
        noise = blurred_power(left, NEAR_BINS)
        evidence = information = unexplained = heard = expected = TINY
        for k in range(self._lowest, self._highest):
            echo, weight = mic[k] - error[k], 1 / noise[k]
            evidence += weight * (left[k] * echo.conjugate()).real
            information += weight * power(echo)
            unexplained += weight * power(left[k])
            heard, expected = heard + power(mic[k]), expected + power(echo)
        if far_plays:
            loud = 1 if heard > _LOUD * expected else -1
            self._loud_for = max(0, self._loud_for + loud) if self.muted else 0
        step = evidence / information
        least = _EXPLAINED_BY_RISE if step > 0 else _EXPLAINED_BY_FALL
        explains = step * evidence > least * unexplained and unexplained > 1
        if explains and abs(step) > _STEP * max(factor, factor + step):
            self._information = 0.0
        self._information = min(_SETTLING * self._information + information, _SETTLED)
        if self._information < _SETTLED:
            self.factor = min(max(factor + evidence / self._information, 0.0), _LOUDEST)
        return self.factor < 0.5 * factor

    def apply(self, frames: Frames) -> None:
        """Turn the errors of the unscaled filter into those of the scaled one."""
        if self.factor == 1.0:
            return
        rest = 1.0 - self.factor
        for spectra in (frames.windowed, frames.plain):
            for k in range(spectra.shape[1]):
                spectra[STEADY, k] += rest * (spectra[MIC, k] - spectra[STEADY, k])
        blocks = frames.blocks
        for n in range(blocks.shape[1]):
            blocks[STEADY, n] += rest * (blocks[MIC, n] - blocks[STEADY, n])
