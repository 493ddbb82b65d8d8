"""Follows the drift between the loudspeaker's clock and the microphone's.

An echo estimate Y that is τ samples early leaves the error −iωτY. Regressing the error on that
measures τ, and a Kalman filter on τ and its rate of growth steers the far end's delay.
"""

from math import pi

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Spectra, Vector
from sigstream_pipelines.echo.fft.frames import MIC, STEADY, blurred_power, power
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.part import Part

_LARGEST_DRIFT = 1e-3
_DRIFT_VARIANCE = 1e-8  # At the start: 100 ppm either way.
_ABSORBED = 0.01  # The part of τ that the filter itself learns in a block.
_OVERCOUNT = 4.0  # Neighbouring bins and frames are not independent measurements.


class Clock(Part, Compiled):
    saved = ("drift", "_correction", "_covariance", "_noise")

    drift: float  # Samples by which the echo's delay grows at each sample.
    _correction: float
    _covariance: Vector  # Of τ, of τ with the drift, and of the drift.
    _noise: Vector
    _framing: Framing
    _unit: float

    def __init__(self, framing: Framing) -> None:
        self._framing = framing
        self._unit = (framing.rate / 16_000) ** 2  # Variances of τ are in samples squared.
        self.drift = self._correction = 0.0
        self._covariance = np.array([0.01 * self._unit, 0.0, _DRIFT_VARIANCE])
        self._noise = np.zeros(framing.bins)

    @property
    def change(self) -> float:
        """What to add to the delay over the next block."""
        return self.drift * self._framing.block + self._correction

    def doubt(self, offset: float, drift: float) -> None:
        """The filter has been changed: allow this much more error, in seconds and as a ratio."""
        self._covariance[0] += (offset * self._framing.rate) ** 2
        self._covariance[2] = min(_DRIFT_VARIANCE, self._covariance[2] + drift**2)

    def observe(self, spectra: Spectra, learn: bool) -> None:
        self._correction = 0.0
        if not learn:
            return
        block, keep, covariance = self._framing.block, 1 - _ABSORBED, self._covariance
        tt, td, dd = covariance[0], covariance[1], covariance[2]
        tt = keep * keep * tt + 2 * keep * block * td + block * block * dd + 1e-5 * self._unit
        td, dd = keep * td + block * dd, min(_DRIFT_VARIANCE, dd + 1e-13)
        evidence, information = self._measure(spectra)
        to_offset, to_drift = tt / (1 + information * tt), td / (1 + information * tt)
        covariance[0], covariance[1] = to_offset, to_drift
        covariance[2] = dd - to_drift * td * information
        self._correction = min(max(to_offset * evidence, -0.002 * block), 0.002 * block)
        self.drift = min(max(self.drift + to_drift * evidence, -_LARGEST_DRIFT), _LARGEST_DRIFT)

    def _measure(self, spectra: Spectra) -> tuple[float, float]:
        """τ times its inverse variance, and that inverse variance. Loud bins count for little."""
        errors, noise = blurred_power(spectra[STEADY], 2), self._noise
        evidence = information = 0.0
        for k in range(self._framing.bin(90.0), self._framing.bin(6250.0)):
            noise[k] = max(errors[k], 0.5 * (noise[k] + errors[k]))
            omega, echo = pi * k / (len(noise) - 1), spectra[MIC, k] - spectra[STEADY, k]
            weight = omega / (noise[k] + 1e-4 * power(echo))
            evidence -= weight * (spectra[STEADY, k] * echo.conjugate()).imag
            information += weight * omega * power(echo)
        return evidence / _OVERCOUNT, information / _OVERCOUNT
