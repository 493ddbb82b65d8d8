"""Solves for two loudspeakers' paths together, over the last two seconds.

Each core's covariance knows its own input alone, so what the two inputs share is learnt slowly.
This takes a few steps of conjugate gradients on the joint normal equations, from the weights as
they stand, with each frequency's 2×2 cross-spectrum as the preconditioner. A block counts in
inverse proportion to its error's power, which keeps near speech out.
"""

from typing import Any

import numpy as np
from numpy.fft import irfft
from numpy.typing import NDArray

from sigstream_pipelines.block import Floats

_MOST_STEPS = 16
_PROGRESS = 0.01  # A step that takes less of the error than this is fitting noise.
_POOLED = 4  # The preconditioner's bins are this many times as wide as the data's.
# Its loading, as shares of each bin's power and of the mean. Less lets faint sound teach too much.
_BIN_LOADING, _MEAN_LOADING = 1e-3, 2e-4
_EXACTEST = 1e-4  # No block's error is taken to be more than 40 dB under the microphone's mean.


def refined(inputs: Floats, mic: Floats, weights: Floats, block: int) -> tuple[Floats, float]:
    """Better weights, and the share of the weighted error that they leave.

    inputs: (2, n), of which all but the first few, as many as the taps, go with `mic`.
    weights: (2, taps), with the core's sign: the error is mic + weights ∗ inputs.
    """
    length, taps, count = inputs.shape[1], weights.shape[1], len(mic)
    spectra = _spectra(inputs, length)

    def echo(rows: NDArray[Any]) -> NDArray[Any]:
        return irfft((_spectra(rows, length) * spectra).sum(axis=0))[-count:]

    def padded(samples: NDArray[Any]) -> NDArray[Any]:
        return np.concatenate((np.zeros(length - count), samples), dtype=np.float32)

    error = mic + echo(weights)
    heard, left = (np.mean(s.reshape(-1, block) ** 2, axis=1) for s in (mic, error))
    shares = (heard > 0) / (np.convolve(left, [0.25, 0.5, 0.25], "same") + _EXACTEST * heard.mean())
    shares = np.repeat(shares / shares.mean(), block)
    inverse = _inverse_spectra(_spectra(inputs * np.sqrt(padded(shares)), length))
    first, direction, before = shares @ error**2, np.zeros_like(weights), np.inf
    for _ in range(_MOST_STEPS):
        slope = irfft(_spectra(padded(shares * error), length) * spectra.conj())[:, :taps]
        step = irfft((inverse * _spectra(slope, length // _POOLED)).sum(axis=1))[:, :taps]
        size = float(np.vdot(slope, step))
        direction, before = size / before * direction - step, size
        change = echo(direction)
        if not (size > 0 and (curvature := shares @ change**2) > 0):
            break
        weights, error = weights + size / curvature * direction, error + size / curvature * change
        if size * size / curvature < _PROGRESS * (shares @ error**2):
            break
    return weights, float(shares @ error**2 / (first + 1e-100))


def _spectra(rows: NDArray[Any], length: int) -> NDArray[Any]:
    """In single precision. Unless it is to scale them, NumPy works in doubles, and far slower."""
    return length * np.fft.rfft(rows.astype(np.float32, copy=False), length, norm="forward")


def _inverse_spectra(spectra: NDArray[Any]) -> NDArray[Any]:
    """(2, 2, bins): the inverse of the inputs' smoothed cross-spectrum, with a little loading."""
    window = np.hanning(2 * _POOLED + 1)
    left, right = spectra.astype(complex)
    first, second, cross = (
        np.convolve(values, window, "same")[::_POOLED]
        for values in (abs(left) ** 2, abs(right) ** 2, left.conj() * right)
    )
    loading = _BIN_LOADING * (first + second) + _MEAN_LOADING * np.mean(first + second) + 1e-100
    first, second = first + loading, second + loading
    inverse: NDArray[Any] = np.array([[second, -cross], [-cross.conj(), first]])
    inverse /= first * second - abs(cross) ** 2
    return inverse
