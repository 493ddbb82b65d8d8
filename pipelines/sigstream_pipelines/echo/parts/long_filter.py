"""Two least-squares filters of the whole tail, which share one set of predictors.

The free filter is plain least squares: it finds a new path quickly, and near speech wrecks it.
The steady one learns from each band of its error in inverse proportion to the power there, as
weighted least squares would, so it lives through double talk. When one of them does clearly better
than the other, it replaces it.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sigstream_hardware.jit import kernel
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.fsu.core import Algorithm, BlockFilter
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.echo.parts.frames import (
    FAR,
    FREE,
    MIC,
    STEADY,
    TINY,
    Spectrum,
    blurred_power,
)

_FAINT = 3e-4  # Of the far end's greatest energy: below it there is more noise than echo to learn.
_FAR_POWER, _FAR_SUM, _INFORMATION, _NOISE = range(4)


class LongFilter(Part):
    """far_is_faint: it has been for a good while. far_plays: in this very block."""

    saved = ("core", "_proven", "_energies", "_noise", "_peak", "_bands", "_errors")

    def __init__(self, framing: Framing, algorithm: Algorithm) -> None:
        self._framing = framing
        self._memory = max(3 * framing.taps, framing.samples(0.25))
        # With one tap fewer, the predictors fill their partitions exactly.
        self.core = BlockFilter(
            framing.taps - 1, framing.block, 1 - 1 / self._memory, 1e-3, algorithm, paths=2
        )
        # The steady filter when it last did well: by the time a jump is found, it has unlearnt.
        self._proven = np.zeros(self.core.taps, np.float32)
        self._energies = [TINY] * 3  # Of STEADY, FREE and MIC, over the last 230 ms.
        self._noise = self._peak = 0.0
        self._bands = np.full((4, framing.bins), TINY)
        self._errors = np.full((3, framing.bins), TINY)
        self._block = [0.0] * 3
        self._keeps = (self.core.decay, framing.keep(2.0), framing.keep(0.16))
        self.far_is_faint, self.far_plays = True, False

    def subtract(
        self, far: Floats, mic: NDArray[np.float32], lost: NDArray[np.bool_], blocks: Floats
    ) -> bool:
        """Fill the rows STEADY, FREE and MIC. Returns whether all of the block was heard."""
        energy = self.core.energy
        self.far_is_faint = energy <= _FAINT * self._peak
        heard, energies = _subtract(self.core.estimate(far), mic, lost, blocks)
        *self._block, played = energies
        self.far_plays = not self.far_is_faint and played > 0.01 * energy * (1 - self.core.decay)
        return heard

    def weigh(self, spectra: Spectrum, learn: bool) -> None:
        """Replace the steady filter's error by what it should learn from."""
        if learn and not self.far_is_faint:
            _weigh(spectra, self._bands, self._errors, *self._keeps)
        else:
            spectra[STEADY] = 0

    def adapt(self, errors: Floats, learn: bool) -> bool:
        """Finish the block. Returns whether the steady filter has been replaced."""
        if not learn:
            self.core.adapt(np.zeros_like(errors))
            return False
        self.core.adapt(errors)
        keep, past = self._framing.keep(0.23), self._energies
        steady, free, mic = self._energies = [keep * past[i] + self._block[i] for i in range(3)]
        self._set_loading(cancelling=min(steady, free) < 0.1 * mic)
        if free < 0.6 * steady and free < 0.7 * mic:
            self._replace(STEADY, FREE)
            self._errors[STEADY] = self._errors[FREE]
            self.doubt()
            return True
        if steady > 2 * mic and not self.far_is_faint:
            self.core.copy_weights(STEADY, STEADY, 0.5)
            self._energies[STEADY] = mic
            self.doubt()
        elif free > 4 * steady:
            self._replace(FREE, STEADY)
        return False

    def keep_if_good(self) -> None:
        if self._energies[STEADY] < 0.25 * self._energies[MIC]:
            self._proven[:] = self.core.weights[STEADY]

    def doubt(self) -> None:
        """Let the steady filter learn faster again."""
        self._bands[_INFORMATION] *= 0.1

    def realign(self, history: Floats, move: int, jump: int) -> None:
        """Go on with a far end that is `move` samples later, and whose recent past is `history`.

        The steady filter supposes that the echo has jumped, and the free one that it has not.
        """
        steady, free = self.core.weights
        if jump and self._proven.any():
            steady[:] = self._proven
            self._energies = [self._energies[MIC]] * 3
        else:
            self.doubt()
        self._proven[:] = _earlier(self._proven, move - jump)
        self.core.restart(history, np.array((_earlier(steady, move - jump), _earlier(free, move))))

    def _replace(self, worse: int, better: int) -> None:
        self.core.copy_weights(worse, better, 1.0)
        self._energies[worse] = self._energies[better]

    def _set_loading(self, cancelling: bool) -> None:
        """Keep weak parts of the far end from turning the room's noise into weights."""
        framing, (steady, _, mic) = self._framing, self._block
        # A far end that has grown quiet is believed sooner if its echo still stands out, and at
        # once if the peak was beyond full scale, as after a message of the wrong dtype.
        seconds = 0.5 if self._peak > 4 * self._memory else 8 if cancelling else 600
        self._peak = max(self.core.energy, self._peak * framing.keep(seconds))
        noise = min(steady, mic) / framing.block
        self._noise = min(max(noise, 0.9 * self._noise), 1.02 * self._noise) or noise
        self._noise = max(self._noise, 1e-10 * self._peak / self._memory)
        self.core.load(max(2.5e-4 * self._peak, 0.06 * self._memory * self._noise))


def _earlier(weights: NDArray[Any], shift: int) -> Floats:
    moved = np.zeros(len(weights))
    # A filter that hardly reached the echo has learnt only noise.
    if (kept := len(weights) - abs(shift)) > len(weights) // 4:
        moved[max(0, -shift) :][:kept] = weights[max(0, shift) :][:kept]
    return moved


@kernel(nogil=False)
def _subtract(
    outputs: Floats,
    mic: NDArray[np.float32],
    lost: NDArray[np.bool_],
    blocks: Floats,
) -> tuple[bool, tuple[float, float, float, float]]:
    """Returns whether no sample was lost, and the energy of each row."""
    heard, steady, free, raw, far = True, TINY, TINY, TINY, TINY
    for n in range(len(mic)):
        heard &= not lost[n]
        blocks[MIC, n] = mic[n] * (not lost[n])
        for row in range(MIC):
            blocks[row, n] = (mic[n] + outputs[row, n]) * (not lost[n])
        steady, free = steady + blocks[STEADY, n] ** 2, free + blocks[FREE, n] ** 2
        raw, far = raw + blocks[MIC, n] ** 2, far + blocks[FAR, n] ** 2
    return heard, (steady, free, raw, far)


@kernel(nogil=False)
def _weigh(
    spectra: Spectrum,
    bands: Floats,
    errors: Floats,
    keep_far: float,
    keep_information: float,
    keep_errors: float,
) -> None:
    """The core divides by Σ|X|², where weighted least squares would by Σ|X|²/noise: mend that.

    Where the free filter does better, or no filter at all would, the difference is known to be
    echo and is learnt at full weight.
    """
    far = blurred_power(spectra[FAR], 2)
    for row in (STEADY, FREE, MIC):
        now = blurred_power(spectra[row], 6)
        for k in range(len(now)):
            errors[row, k] = keep_errors * errors[row, k] + now[k]
    best, trust = np.empty(len(far), np.complex128), np.empty(len(far))
    for k in range(len(far)):
        trust[k] = max(0.0, 1 - 1.5 * errors[FREE, k] / errors[STEADY, k])
        best[k] = spectra[STEADY, k] + trust[k] * (spectra[FREE, k] - spectra[STEADY, k])
    left = blurred_power(best, 2)
    for k in range(len(far)):
        bands[_FAR_POWER, k] = max(far[k], 0.7 * bands[_FAR_POWER, k])
        bands[_FAR_SUM, k] = keep_far * bands[_FAR_SUM, k] + bands[_FAR_POWER, k]
        noise = bands[_NOISE, k] = max(left[k], 0.5 * (bands[_NOISE, k] + left[k]))
        known = keep_information * (1 - 0.1 * trust[k]) * bands[_INFORMATION, k]
        known = bands[_INFORMATION, k] = known + bands[_FAR_POWER, k] / noise
        held_back = max(0.0, 1 - bands[_FAR_SUM, k] / (noise * known))
        harm = max(0.0, 1 - 1.5 * errors[MIC, k] / errors[STEADY, k]) * (1 - trust[k])
        undo = harm * (spectra[STEADY, k] - spectra[MIC, k])
        spectra[STEADY, k] -= held_back * (best[k] - undo)
