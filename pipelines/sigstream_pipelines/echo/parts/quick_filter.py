"""A short Kalman filter in each frequency bin, for what changes too fast for the long filter.

It explains the steady filter's error by the last few frames of the far end, and by that filter's
own estimate, which takes care of a change in volume.
"""

import numpy as np
from numpy.typing import NDArray

from sigstream_hardware.jit import kernel
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.echo.parts.frames import (
    FAR,
    MIC,
    STEADY,
    TINY,
    Spectrum,
    blurred,
    blurred_power,
    power,
)

_FRAMES = 4
_STATES = _FRAMES + 1
_PRIOR = np.array([*(0.3 * 0.6 ** np.arange(_FRAMES)), 0.1])  # Later echo is weaker.
_WANDER = 5e-3  # The variance that a weight gains in a block, relative to the echo path's power.
_NOISE, _FAR_POWER, _ECHO_POWER = range(3)


class QuickFilter(Part):
    """error: what it leaves, before learning from the frame. doubt: the echo it expects in that."""

    saved = ("_weights", "_covariance", "_inputs", "_powers")

    def __init__(self, framing: Framing) -> None:
        bins = framing.bins
        self._weights, self._inputs = np.zeros((2, bins, _STATES), np.complex64)
        self._covariance = np.tile(np.diag(_PRIOR), (bins, 1, 1)).astype(complex)
        self._powers = np.full((3, bins), TINY)
        self.error, self.doubt = np.zeros(bins, complex), np.zeros(bins)
        self._gain = np.zeros((bins, _STATES), complex)

    def forget(self) -> None:
        """The steady filter has changed, so what was learnt on top of it is void."""
        self._weights[:] = 0

    def step(self, spectra: Spectrum, learn: bool) -> None:
        state = (self._weights, self._covariance, self._gain, self.error, self.doubt)
        _predict(spectra, self._inputs, *state)
        if learn:
            _correct(spectra, self._powers, *state)


@kernel(nogil=False, fastmath={"contract"})
def _predict(
    spectra: Spectrum,
    inputs: NDArray[np.complex64],
    weights: NDArray[np.complex64],
    covariance: Spectrum,
    gain: Spectrum,
    error: Spectrum,
    doubt: Floats,
) -> None:
    for k in range(len(error)):
        for i in range(_FRAMES - 1, 0, -1):
            inputs[k, i] = inputs[k, i - 1]
        inputs[k, 0], inputs[k, _FRAMES] = spectra[FAR, k], spectra[MIC, k] - spectra[STEADY, k]
        left, variance = spectra[STEADY, k], 0.0
        for i in range(_STATES):
            towards = 0j
            for j in range(_STATES):
                towards += covariance[k, i, j] * inputs[k, j].conjugate()
            gain[k, i] = towards
            left -= weights[k, i] * inputs[k, i]
            variance += (inputs[k, i] * towards).real
        error[k], doubt[k] = left, max(variance, 0.0)


@kernel(nogil=False, fastmath={"contract"})
def _correct(
    spectra: Spectrum,
    powers: Floats,
    weights: NDArray[np.complex64],
    covariance: Spectrum,
    gain: Spectrum,
    error: Spectrum,
    doubt: Floats,
) -> None:
    """The noise is the error's own recent power, so near speech slows the learning by itself."""
    for k in range(len(error)):
        echo = min(power(spectra[MIC, k] - error[k]), power(spectra[MIC, k]))
        powers[_FAR_POWER, k] = 0.99 * powers[_FAR_POWER, k] + power(spectra[FAR, k]) + TINY
        powers[_ECHO_POWER, k] = 0.99 * powers[_ECHO_POWER, k] + echo + TINY
    far, echoes = blurred(powers[_FAR_POWER], 2), blurred(powers[_ECHO_POWER], 2)
    errors = blurred_power(error, 1)
    for k in range(len(error)):
        powers[_NOISE, k] = 0.5 * (powers[_NOISE, k] + errors[k])
        # No frame is taken as exact, which keeps the covariance well clear of singular.
        scale, path = 1 / (1.001 * doubt[k] + powers[_NOISE, k]), min(echoes[k] / far[k], 1e6)
        for i in range(_STATES):
            step = gain[k, i] * scale
            weights[k, i] += step * error[k]
            for j in range(i):
                covariance[k, i, j] -= step * gain[k, j].conjugate()
                covariance[k, j, i] = covariance[k, i, j].conjugate()
            variance = covariance[k, i, i].real - power(gain[k, i]) * scale
            if i == _FRAMES:
                variance += 0.2 * _WANDER * (variance < 1)
            elif variance < _PRIOR[i] * (1 + path / _PRIOR[0]):
                variance += _WANDER * (power(weights[k, i]) + path * _PRIOR[i])
            covariance[k, i, i] = variance
