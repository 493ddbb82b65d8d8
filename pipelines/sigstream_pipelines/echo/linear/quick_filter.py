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
    below,
    conjugate,
    load,
    picker,
    product,
    spread,
    store,
    turn,
)
from sigstream_pipelines.echo.fft.frames import (
    FAR,
    MIC,
    NEAR_BINS,
    NEXT_BINS,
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
_PRIOR = np.array([*(0.3 * 0.6**age for age in range(_FRAMES)), 0.1])  # Later echo is weaker.
_WANDER = 5e-3  # The variance that a weight gains in a block, relative to the echo path's power.
_GAIN_SIZE, _GAIN_VARIANCE = 0.2, 1.0  # The same power for the last state, and its most variance.
_KEEP_POWERS = 0.99  # The path's power is judged over a second or two.
_STRONGEST_PATH = 1e6
_real_parts = picker([*range(HALF), *range(WIDTH, WIDTH + HALF)])


class QuickFilter(Part, Compiled):
    saved = ("_weights", "_covariance", "_inputs")
    saved_as = (("powers", ("_noise", "_far_power", "_echo_power")),)

    error: Spectrum  # What it leaves, before learning from the frame.
    variance: Vector  # The power of the echo that it expects in that.
    _weights: Cube
    _covariance: Cube  # The lower triangle, row after row.
    _inputs: Cube
    _noise: Vector
    _far_power: Vector
    _echo_power: Vector
    _gains: Cube  # The covariance times the inputs.
    _innovation: Matrix
    _scale: Matrix  # The estimate's variance, the inverse of the innovation's, the path's power.

    def __init__(self, framing: Framing) -> None:
        bins, sets = framing.bins, -(-framing.bins // HALF)
        self._weights, self._inputs = aligned(2, sets, _STATES, WIDTH)
        triangle = np.diag(_PRIOR)[np.tril_indices(_STATES)]
        self._covariance = aligned(sets, len(triangle), WIDTH)
        self._covariance[:, :, :HALF] = triangle[:, np.newaxis]
        self._noise, self._far_power, self._echo_power = np.full((3, bins), TINY)
        self.error, self.variance = np.zeros(bins, complex), np.zeros(bins)
        self._gains = aligned(sets, _STATES, WIDTH)
        self._innovation, self._scale = aligned(2, sets, WIDTH)

    def forget(self) -> None:
        """The steady filter has changed, so what was learnt on top of it is void."""
        self._weights[:] = 0.0

    def step(self, spectra: Spectra, learn: bool) -> None:
        self._predict(spectra)
        if learn:
            self._correct(spectra)

    def _predict(self, spectra: Spectra) -> None:
        weights, covariance, gains = self._weights, self._covariance, self._gains
        inputs, estimates, variances = self._inputs, self._innovation, self._scale
        for s in range(len(inputs)):
            for i in range(_FRAMES - 1, 0, -1):
                store(inputs, (s, i, 0), load(inputs, (s, i - 1, 0)))
        for k in range(len(self.error)):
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
                store(gains, (s, i, 0), gain)
                estimate = estimate + product(load(weights, (s, i, 0)), load(inputs, (s, i, 0)))
                variance = variance + product(gain, load(inputs, (s, i, 0)))
            store(estimates, (s, 0), estimate)
            store(variances, (s, 0), variance)
        for k in range(len(self.error)):
            s, real, imaginary = _place(k)
            estimate = complex(estimates[s, real], estimates[s, imaginary])
            self.error[k] = spectra[STEADY, k] - estimate
            self.variance[k] = max(variances[s, real], 0.0)

    def _correct(self, spectra: Spectra) -> None:
        """The noise is the error's own recent power, so near speech slows the learning."""
        weights, covariance, gains = self._weights, self._covariance, self._gains
        error, noise, innovation, scale = self.error, self._noise, self._innovation, self._scale
        far_power, echo_power = self._far_power, self._echo_power
        for k in range(len(error)):
            echo = min(power(spectra[MIC, k] - error[k]), power(spectra[MIC, k]))
            far_power[k] = _KEEP_POWERS * far_power[k] + power(spectra[FAR, k]) + TINY
            echo_power[k] = _KEEP_POWERS * echo_power[k] + echo + TINY
        far, errors = blurred(far_power, NEAR_BINS), blurred_power(error, NEXT_BINS)
        for k in range(len(error)):
            s, real, imaginary = _place(k)
            noise[k] = 0.5 * (noise[k] + errors[k])
            # No frame is taken as exact, which keeps the covariance well clear of singular.
            inverse = 1 / (1.001 * self.variance[k] + noise[k] + 1e-11 * far[k])
            scale[s, real] = scale[s, imaginary] = inverse
            innovation[s, real], innovation[s, imaginary] = error[k].real, error[k].imag
        for s in range(len(gains)):
            for i in range(_STATES):
                step = load(gains, (s, i, 0)) * load(scale, (s, 0))
                moved = load(weights, (s, i, 0)) + product(step, load(innovation, (s, 0)))
                store(weights, (s, i, 0), moved)
                for j in range(i + 1):
                    at = (s, _entry(i, j), 0)
                    learnt = product(step, conjugate(load(gains, (s, j, 0))))
                    store(covariance, at, load(covariance, at) - learnt)
        self._wander(blurred(echo_power, NEAR_BINS), far)

    def _wander(self, echoes: Vector, far: Vector) -> None:
        """Add the process noise, up to about the variance of a path of which nothing is known."""
        weights, covariance, paths = self._weights, self._covariance, self._scale
        for k in range(len(far)):
            s, real, _ = _place(k)
            paths[s, real] = min(echoes[k] / far[k], _STRONGEST_PATH)
        for s in range(len(paths)):
            path = load(paths, (s, 0))
            for i in range(_STATES):
                at, squares = (s, _entry(i, i), 0), load(weights, (s, i, 0))
                variance, squares = load(covariance, at), squares * squares
                size = squares - turn(squares) + path * _PRIOR[i]
                most = _PRIOR[i] * (1 + path * (1 / _PRIOR[0]))
                if i == _FRAMES:
                    size, most = spread(_GAIN_SIZE), spread(_GAIN_VARIANCE)
                variance = variance + _WANDER * size * below(variance, most)
                store(covariance, at, _real_parts(variance, spread(0.0)))


@inlined
def _entry(row: int, column: int) -> int:
    return row * (row + 1) // 2 + column


@inlined
def _place(k: int) -> tuple[int, int, int]:
    """A bin's set of lanes, and the lanes of its real and its imaginary part."""
    return k // HALF, k % HALF, HALF + k % HALF
