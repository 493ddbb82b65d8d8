"""Follows the drift between the loudspeaker's clock and the microphone's.

An echo estimate Y that is τ samples early leaves the error −iωτY. Regressing the error on that
measures τ, and a Kalman filter on τ and its rate of growth steers the far end's delay.
"""

from math import pi

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Spectra, Vector
from sigstream_pipelines.echo.fft.frames import MIC, NEAR_BINS, STEADY, blurred_power, power
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.part import Part

LARGEST_DRIFT = 1e-3
_LARGEST_CORRECTION = 2e-3  # Samples a sample. More would bend the pitch within a block.
_DRIFT_VARIANCE = 1e-8  # At the start: 100 ppm either way.
# The variances that τ, in samples at 16 kHz, and the drift gain in a block: crystals warm slowly.
_OFFSET_WANDER, _DRIFT_WANDER = 1e-5, 1e-13
_ABSORBED = 0.01  # The part of τ that the filter itself learns in a block.
_OVERCOUNT = 4.0  # Neighbouring bins and frames are not independent measurements.
_EXACTEST = 1e-4  # No bin's error is taken to be more than 40 dB under its echo.


class DriftTracker(Part, Compiled):
    saved = ("_correction", "_noise")
    saved_as = (
        ("drift", "ratio"),
        ("covariance", ("_offset_variance", "_covariance", "_drift_variance")),
    )

    ratio: float  # Samples by which the echo's delay grows at each sample.
    _correction: float
    _offset_variance: float
    _covariance: float
    _drift_variance: float
    _noise: Vector
    _framing: Framing
    _unit: float

    def __init__(self, framing: Framing) -> None:
        self._framing = framing
        self._unit = (framing.rate / 16_000) ** 2  # Variances of τ are in samples squared.
        self.ratio = self._correction = self._covariance = 0.0
        self._offset_variance, self._drift_variance = 0.01 * self._unit, _DRIFT_VARIANCE
        self._noise = np.zeros(framing.bins)

    @property
    def change(self) -> float:
        """What to add to the delay over the next block."""
        most = (LARGEST_DRIFT + _LARGEST_CORRECTION) * self._framing.block
        change = self.ratio * self._framing.block + self._correction
        return change if abs(change) <= 2 * most else 0.0

    def widen(self, offset: float, drift: float) -> None:
        """The filter has been changed: allow this much more error, in seconds and as a ratio."""
        self._offset_variance += (offset * self._framing.rate) ** 2
        self._drift_variance = min(_DRIFT_VARIANCE, self._drift_variance + drift**2)

    def observe(self, spectra: Spectra, learn: bool) -> None:
        self._correction = 0.0
        if not learn:
            return
        block, keep = self._framing.block, 1 - _ABSORBED
        tt, td, dd = self._offset_variance, self._covariance, self._drift_variance
        tt = keep * keep * tt + 2 * keep * block * td + block * block * dd
        tt += _OFFSET_WANDER * self._unit
        td, dd = keep * td + block * dd, min(_DRIFT_VARIANCE, dd + _DRIFT_WANDER)
        evidence, information = self._measure(spectra)
        to_offset, to_drift = tt / (1 + information * tt), td / (1 + information * tt)
        self._offset_variance, self._covariance = to_offset, to_drift
        self._drift_variance = dd - to_drift * td * information
        most = _LARGEST_CORRECTION * block
        self._correction = min(max(to_offset * evidence, -most), most)
        self.ratio = min(max(self.ratio + to_drift * evidence, -LARGEST_DRIFT), LARGEST_DRIFT)

    def _measure(self, spectra: Spectra) -> tuple[float, float]:
        """τ times its inverse variance, and that inverse variance. Loud bins count for little."""
        errors, noise = blurred_power(spectra[STEADY], NEAR_BINS), self._noise
        evidence = information = 0.0
        spacing = pi / (len(noise) - 1)
        for k in range(self._framing.bin(90.0), self._framing.bin(6250.0)):
            noise[k] = max(errors[k], 0.5 * (noise[k] + errors[k]))
            omega, echo = spacing * k, spectra[MIC, k] - spectra[STEADY, k]
            weight = omega / (noise[k] + _EXACTEST * power(echo))
            evidence -= weight * (spectra[STEADY, k] * echo.conjugate()).imag
            information += weight * omega * power(echo)
        return evidence / _OVERCOUNT, information / _OVERCOUNT
