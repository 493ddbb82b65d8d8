"""What the steady filter learns from: its error, weighted band by band.

The core divides each band's correlation by Σ|X|², where weighted least squares would divide
X*E/noise by Σ|X|²/noise. Scaling the error by the ratio of the two mends that, so that a band
in which someone is speaking teaches little.
"""

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Spectra, Spectrum, Vector
from sigstream_pipelines.echo.fft.frames import (
    BAND,
    FAR,
    FREE,
    MIC,
    NEAR_BINS,
    STEADY,
    TINY,
    blurred_power,
)
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.part import Part

_INFORMATION_S = 2.0  # Outlasts a phrase of near speech.
_ERRORS_S = 0.16  # About a syllable.
_CLEARLY = 1.5  # How many times smaller a rival's error must be, to be more than chance.
_RINGING = 0.7  # What a room keeps of the far end's power from block to block.
_DISCOUNT = 0.1  # What is left of the information when the path is known to have changed.


class Weighting(Part, Compiled):
    saved_as = (
        ("bands", ("_far_power", "_far_sum", "_information", "_noise")),
        ("errors", ("_steady_error", "_free_error", "_mic_power")),
    )

    _far_power: Vector
    _far_sum: Vector  # Σ|X|², forgotten as the core forgets.
    _information: Vector  # Σ|X|²/noise.
    _noise: Vector
    _steady_error: Vector
    _free_error: Vector
    _mic_power: Vector
    _best: Spectrum
    _decay: float
    _keep_information: float
    _keep_errors: float

    def __init__(self, framing: Framing, decay: float) -> None:
        self._far_power, self._far_sum, self._information, self._noise = np.full(
            (4, framing.bins), TINY
        )
        self._steady_error, self._free_error, self._mic_power = np.full((3, framing.bins), TINY)
        self._best, self._decay = np.zeros(framing.bins, complex), decay
        self._keep_information = framing.keep(_INFORMATION_S)
        self._keep_errors = framing.keep(_ERRORS_S)

    def weigh(self, spectra: Spectra) -> None:
        """Replace the row STEADY.

        Where the free filter does better, or no filter at all would, the difference is known to be
        echo and is learnt at full weight.
        """
        steady, free, mic = spectra[STEADY], spectra[FREE], spectra[MIC]
        steady_error, free_error, mic_power = self._steady_error, self._free_error, self._mic_power
        for mean, spectrum in ((steady_error, steady), (free_error, free), (mic_power, mic)):
            now, keep = blurred_power(spectrum, BAND), self._keep_errors
            for k in range(len(now)):
                mean[k] = keep * mean[k] + now[k]
        best, free_share = self._best, np.empty(len(steady))
        for k in range(len(best)):
            free_share[k] = max(0.0, 1 - _CLEARLY * free_error[k] / steady_error[k])
            best[k] = steady[k] + free_share[k] * (free[k] - steady[k])
        held_back = self._held_back(
            blurred_power(spectra[FAR], NEAR_BINS), blurred_power(best, NEAR_BINS), free_share
        )
        for k in range(len(best)):
            harm = max(0.0, 1 - _CLEARLY * mic_power[k] / steady_error[k]) * (1 - free_share[k])
            steady[k] -= held_back[k] * (best[k] - harm * (steady[k] - mic[k]))

    def _held_back(self, far: Vector, left: Vector, free_share: Vector) -> Vector:
        """The share of each bin's error that is not to be learnt. Overwrites `left`."""
        far_power, far_sum, information = self._far_power, self._far_sum, self._information
        noise, decay, keep = self._noise, self._decay, self._keep_information
        for k in range(len(far)):
            far_power[k] = max(far[k], _RINGING * far_power[k])
            far_sum[k] = decay * far_sum[k] + far_power[k]
        for k in range(len(far)):
            noise[k] = max(left[k], 0.5 * (noise[k] + left[k]))
            information[k] *= keep * (1 - _DISCOUNT * free_share[k])
            information[k] += far_power[k] / noise[k]
        for k in range(len(far)):
            left[k] = max(0.0, 1 - far_sum[k] / (noise[k] * information[k]))
        return left

    def discount(self) -> None:
        """Let the steady filter learn faster again."""
        for k in range(len(self._information)):
            self._information[k] *= _DISCOUNT

    def adopt_free(self) -> None:
        """The steady filter has become a copy of the free one."""
        for k in range(len(self._free_error)):
            self._steady_error[k] = self._free_error[k]
        self.discount()
