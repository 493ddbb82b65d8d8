"""Two least-squares filters of the whole tail, which share one set of predictors.

The free filter is plain least squares: it finds a new path quickly, and near speech wrecks it.
The steady one learns from each band of its error in inverse proportion to the power there, as
weighted least squares would, so it lives through double talk. When one of them does clearly better
than the other, it replaces it.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sigstream_hardware.jit.classes import Compiled, Flags, Matrix, Singles, Spectra, Vector
from sigstream_hardware.jit.kernels import inner, kernel
from sigstream_hardware.jit.vectors import WIDTH, load, spread, total
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.fft.frames import (
    FAR,
    FREE,
    MIC,
    STEADY,
    TINY,
    blurred_power,
)
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.fsu.core import Algorithm, BlockFilter
from sigstream_pipelines.echo.part import Part

_FAINT = 3e-4  # Of the far end's greatest energy: below it there is more noise than echo to learn.
_FAR_POWER, _FAR_SUM, _INFORMATION, _NOISE = range(4)


class LongFilter(Part, Compiled):
    saved = ("core", "_proven", "_energies", "_noise", "_peak", "_bands", "_errors")

    core: BlockFilter
    far_is_faint: bool  # It has been for a good while.
    far_plays: bool  # In this very block.
    _energies: Vector  # Of STEADY, FREE and MIC, over the last 230 ms.
    _block: Vector  # The same in this block, and that of FAR.
    _noise: float
    _peak: float
    _bands: Matrix
    _errors: Matrix
    _memory: int
    _framing: Framing

    def __init__(self, framing: Framing, algorithm: Algorithm) -> None:
        self._framing = framing
        self._memory = max(3 * framing.taps, framing.samples(0.25))
        # With one tap fewer, the predictors fill their partitions exactly.
        self.core = BlockFilter(
            framing.taps - 1, framing.block, 1 - 1 / self._memory, 1e-3, algorithm, paths=2
        )
        # The steady filter when it last did well: by the time a jump is found, it has unlearnt.
        self._proven = np.zeros(self.core.taps, np.float32)
        self._energies = np.full(3, TINY)
        self._noise = self._peak = 0.0
        self._bands = np.full((4, framing.bins), TINY)
        self._errors = np.full((3, framing.bins), TINY)
        self._block = np.zeros(4)
        self.far_is_faint, self.far_plays = True, False

    def subtract(self, far: Floats, mic: Singles, lost: Flags, blocks: Floats) -> bool:
        """Fill the rows STEADY, FREE and MIC. Returns whether all of the block was heard."""
        core, energy, heard = self.core, self.core.energy, True
        self.far_is_faint = energy <= _FAINT * self._peak
        core.estimate(far)
        outputs = core.errors
        for n in range(len(mic)):
            heard &= not lost[n]
            blocks[MIC, n] = mic[n] * (not lost[n])
            for row in range(MIC):
                blocks[row, n] = (mic[n] + outputs[row, n]) * (not lost[n])
        for row in range(len(blocks)):
            self._block[row] = _sum_of_squares(blocks[row]) + TINY
        self.far_plays = not self.far_is_faint and self._block[FAR] > 0.01 * energy * (
            1 - core.decay
        )
        return heard

    def weigh(self, spectra: Spectra, learn: bool) -> None:
        """Replace the steady filter's error by what it should learn from."""
        if learn and not self.far_is_faint:
            keep_information, keep_errors = self._framing.keep(2.0), self._framing.keep(0.16)
            _weigh(
                spectra, self._bands, self._errors, self.core.decay, keep_information, keep_errors
            )
        else:
            spectra[STEADY] = 0

    def adapt(self, blocks: Floats, learn: bool) -> bool:
        """Learn from the rows STEADY and FREE. Returns whether the steady filter was replaced."""
        errors, energies = self.core.errors, self._energies
        for row in range(MIC):
            for n in range(self.core.block):
                errors[row, n] = blocks[row, n] if learn else 0.0
        self.core.adapt()
        if not learn:
            return False
        for row in range(FAR):
            energies[row] = self._framing.keep(0.23) * energies[row] + self._block[row]
        steady, free, mic = energies[STEADY], energies[FREE], energies[MIC]
        self._set_loading(min(steady, free) < 0.1 * mic)
        if free < 0.6 * steady and free < 0.7 * mic:
            self._replace(STEADY, FREE)
            for k in range(self._framing.bins):
                self._errors[STEADY, k] = self._errors[FREE, k]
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
        for k in range(self._framing.bins):
            self._bands[_INFORMATION, k] *= 0.1

    def realign(self, history: Floats, move: int, jump: int) -> None:
        """Go on with a far end that is `move` samples later, and whose recent past is `history`.

        The steady filter supposes that the echo has jumped, and the free one that it has not.
        """
        steady, free = self.core.weights
        if jump and self._proven.any():
            steady[:] = self._proven
            self._energies[:] = self._energies[MIC]
        else:
            self.doubt()
        self._proven[:] = _earlier(self._proven, move - jump)
        self.core.restart(history, np.array((_earlier(steady, move - jump), _earlier(free, move))))

    def _replace(self, worse: int, better: int) -> None:
        self.core.copy_weights(worse, better, 1.0)
        self._energies[worse] = self._energies[better]

    def _set_loading(self, cancelling: bool) -> None:
        """Keep weak parts of the far end from turning the room's noise into weights."""
        framing, steady, mic = self._framing, self._block[STEADY], self._block[MIC]
        # A far end that has grown quiet is believed sooner if its echo still stands out, and at
        # once if the peak was beyond full scale, as after a message of the wrong dtype.
        seconds = 0.5 if self._peak > 4 * self._memory else 8.0 if cancelling else 600.0
        self._peak = max(self.core.energy, self._peak * framing.keep(seconds))
        noise = min(steady, mic) / framing.block
        if self._noise:
            noise = min(max(noise, 0.9 * self._noise), 1.02 * self._noise)
        self._noise = max(noise, 1e-10 * self._peak / self._memory)
        self.core.load(max(2.5e-4 * self._peak, 0.06 * self._memory * self._noise))


def _earlier(weights: NDArray[Any], shift: int) -> Floats:
    moved = np.zeros(len(weights))
    # A filter that hardly reached the echo has learnt only noise.
    if (kept := len(weights) - abs(shift)) > len(weights) // 4:
        moved[max(0, -shift) :][:kept] = weights[max(0, shift) :][:kept]
    return moved


@inner
def _sum_of_squares(block: Floats) -> float:
    summed = spread(0.0)
    for n in range(0, len(block), WIDTH):
        summed = summed + load(block, (n,)) * load(block, (n,))
    return float(total(summed))


@kernel
def _weigh(
    spectra: Spectra,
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
