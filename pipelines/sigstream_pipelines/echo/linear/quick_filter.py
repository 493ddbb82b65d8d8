"""A short Kalman filter in each frequency bin, for what changes too fast for the long filter.

It explains the steady filter's error by the last few frames of the far end, and by that filter's
own estimate, which takes care of a change in volume. Eight bins share a set of lanes.
"""

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Cube, Matrix, Spectra, Spectrum, Vector
from sigstream_hardware.jit.kernels import inlined
from sigstream_hardware.jit.vectors import (
    HALF,
    WIDTH,
    aligned,
    conjugate,
    load,
    product,
    spread,
    store,
)
from sigstream_pipelines.echo.fft.frames import (
    FAR,
    MIC,
    STEADY,
    TINY,
    blurred,
    blurred_power,
    power,
)
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.part import Part

_FRAMES = 4
_STATES = _FRAMES + 1
_PRIOR = np.array([*(0.3 * 0.6 ** np.arange(_FRAMES)), 0.1])  # Later echo is weaker.
_WANDER = 5e-3  # The variance that a weight gains in a block, relative to the echo path's power.
_NOISE, _FAR_POWER, _ECHO_POWER = range(3)
_LEFT, _SCALE = _STATES, _STATES + 1  # Rows of the workspace, after the gain's.


class QuickFilter(Part, Compiled):
    saved = ("_weights", "_covariance", "_inputs", "_powers")

    error: Spectrum  # What it leaves, before learning from the frame.
    doubt: Vector  # The power of the echo that it expects in that.
    _weights: Cube
    _covariance: Cube  # The lower triangle, row after row.
    _inputs: Cube
    _powers: Matrix
    _work: Cube

    def __init__(self, framing: Framing) -> None:
        bins, sets = framing.bins, -(-framing.bins // HALF)
        self._weights, self._inputs = aligned(2, sets, _STATES, WIDTH)
        triangle = np.diag(_PRIOR)[np.tril_indices(_STATES)]
        self._covariance = aligned(sets, len(triangle), WIDTH)
        self._covariance[:, :, :HALF] = triangle[:, np.newaxis]
        self._powers = np.full((3, bins), TINY)
        self.error, self.doubt = np.zeros(bins, complex), np.zeros(bins)
        self._work = aligned(sets, _STATES + 2, WIDTH)

    def forget(self) -> None:
        """The steady filter has changed, so what was learnt on top of it is void."""
        self._weights[:] = 0

    def step(self, spectra: Spectra, learn: bool) -> None:
        self._predict(spectra)
        if learn:
            self._correct(spectra)

    def _predict(self, spectra: Spectra) -> None:
        weights, covariance, work = self._weights, self._covariance, self._work
        inputs, error, doubt = self._inputs, self.error, self.doubt
        for s in range(len(inputs)):
            for i in range(_FRAMES - 1, 0, -1):
                store(inputs, (s, i, 0), load(inputs, (s, i - 1, 0)))
        for k in range(len(error)):
            s, real, imaginary = _place(k)
            far, echo = spectra[FAR, k], spectra[MIC, k] - spectra[STEADY, k]
            inputs[s, 0, real], inputs[s, 0, imaginary] = far.real, far.imag
            inputs[s, _FRAMES, real], inputs[s, _FRAMES, imaginary] = echo.real, echo.imag
        for s in range(len(inputs)):
            estimate = variance = spread(0.0)
            for i in range(_STATES):
                gain = spread(0.0)
                for j in range(_STATES):
                    entry = load(covariance, (s, _entry(max(i, j), min(i, j)), 0))
                    entry = conjugate(entry) if j > i else entry
                    gain = gain + product(entry, conjugate(load(inputs, (s, j, 0))))
                store(work, (s, i, 0), gain)
                estimate = estimate + product(load(weights, (s, i, 0)), load(inputs, (s, i, 0)))
                variance = variance + product(gain, load(inputs, (s, i, 0)))
            store(work, (s, _LEFT, 0), estimate)
            store(work, (s, _SCALE, 0), variance)
        for k in range(len(error)):
            s, real, imaginary = _place(k)
            error[k] = spectra[STEADY, k] - complex(work[s, _LEFT, real], work[s, _LEFT, imaginary])
            doubt[k] = max(work[s, _SCALE, real], 0.0)

    def _correct(self, spectra: Spectra) -> None:
        """The noise is the error's own recent power, so near speech slows the learning."""
        weights, covariance, work = self._weights, self._covariance, self._work
        powers, error, doubt = self._powers, self.error, self.doubt
        for k in range(len(error)):
            echo = min(power(spectra[MIC, k] - error[k]), power(spectra[MIC, k]))
            powers[_FAR_POWER, k] = 0.99 * powers[_FAR_POWER, k] + power(spectra[FAR, k]) + TINY
            powers[_ECHO_POWER, k] = 0.99 * powers[_ECHO_POWER, k] + echo + TINY
        far, echoes = blurred(powers[_FAR_POWER], 2), blurred(powers[_ECHO_POWER], 2)
        errors = blurred_power(error, 1)
        for k in range(len(error)):
            s, real, imaginary = _place(k)
            noise = powers[_NOISE, k] = 0.5 * (powers[_NOISE, k] + errors[k])
            # No frame is taken as exact, which keeps the covariance well clear of singular.
            scale = 1 / (1.001 * doubt[k] + noise + 1e-11 * far[k])
            work[s, _SCALE, real] = work[s, _SCALE, imaginary] = scale
            work[s, _LEFT, real], work[s, _LEFT, imaginary] = error[k].real, error[k].imag
        for s in range(len(work)):
            for i in range(_STATES):
                step = load(work, (s, i, 0)) * load(work, (s, _SCALE, 0))
                moved = load(weights, (s, i, 0)) + product(step, load(work, (s, _LEFT, 0)))
                store(weights, (s, i, 0), moved)
                for j in range(i + 1):
                    at = (s, _entry(i, j), 0)
                    learnt = product(step, conjugate(load(work, (s, j, 0))))
                    store(covariance, at, load(covariance, at) - learnt)
        self._wander(echoes, far)

    def _wander(self, echoes: Vector, far: Vector) -> None:
        """Add the process noise, up to about the variance of a path of which nothing is known."""
        weights, covariance = self._weights, self._covariance
        for k in range(len(far)):
            s, real, imaginary = _place(k)
            path = min(echoes[k] / far[k], 1e6)
            for i in range(_STATES):
                variance = covariance[s, _entry(i, i), real]
                size = weights[s, i, real] ** 2 + weights[s, i, imaginary] ** 2 + path * _PRIOR[i]
                size, most = (
                    (0.2, 1.0) if i == _FRAMES else (size, _PRIOR[i] * (1 + path / _PRIOR[0]))
                )
                covariance[s, _entry(i, i), real] = variance + _WANDER * size * (variance < most)
                covariance[s, _entry(i, i), imaginary] = 0.0


@inlined
def _entry(row: int, column: int) -> int:
    return row * (row + 1) // 2 + column


@inlined
def _place(k: int) -> tuple[int, int, int]:
    """A bin's set of lanes, and the lanes of its real and its imaginary part."""
    return k // HALF, k % HALF, HALF + k % HALF
