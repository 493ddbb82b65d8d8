"""Chooses, band by band, how much to take from each filter, and whether to take any."""

from math import sqrt

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Cube, Spectra, Spectrum, Vector
from sigstream_hardware.jit.kernels import inner, kernel
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.fft.frames import (
    FREE,
    MIC,
    STEADY,
    TINY,
    blurred,
    blurred_power,
    loudness,
    power,
)
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.part import Part


class Blend(Part, Compiled):
    saved = ("_evidence", "_credit")

    cleaned: Spectrum  # The microphone's frame less the best estimate of its echo.
    _evidence: Cube
    _credit: float
    _keep: float
    _loudness: Vector

    def __init__(self, framing: Framing) -> None:
        self.cleaned = np.zeros(framing.bins, complex)
        self._evidence = np.zeros((3, 2, framing.bins))
        self._credit = 0.0
        self._keep = framing.keep(0.16)
        self._loudness = loudness(framing)

    def choose(self, spectra: Spectra, quick: Spectrum) -> None:
        cleaned, evidence, keep = self.cleaned, self._evidence, self._keep
        for k in range(len(cleaned)):
            cleaned[k] = spectra[STEADY, k]
        _lean(cleaned, quick, evidence[0], keep, 1.0, 0.1)
        _lean(cleaned, spectra[FREE], evidence[1], keep, 1.0, 0.25)
        _lean(cleaned, spectra[MIC], evidence[2], keep, 1e-3, 0.1)
        self._credit = _limit(cleaned, spectra[MIC], self._loudness, keep * self._credit)


@kernel
def _lean(
    error: Spectrum, rival: Spectrum, evidence: Floats, keep: float, caution: float, least: float
) -> None:
    """Move towards a rival by the share that would have been best over the frames before.

    Judging by this frame too would fit the near voice. Shares below `least` are taken for chance.
    """
    gained, risked = blurred(evidence[0], 6), blurred(evidence[1], 6)
    ours, theirs = blurred_power(error, 2), blurred_power(rival, 2)
    for k in range(len(error)):
        step = rival[k] - error[k]
        weight = 1 / (min(ours[k], theirs[k]) + 0.1 * max(ours[k], theirs[k]))
        evidence[0, k] = keep * evidence[0, k] - weight * (error[k] * step.conjugate()).real + TINY
        evidence[1, k] = keep * evidence[1, k] + weight * power(step) + TINY
        share = (gained[k] / (risked[k] + caution / 13) - least) / (1 - least)
        error[k] += min(max(share, 0.0), 1.0) * step


@inner
def _limit(cleaned: Spectrum, mic: Spectrum, weights: Floats, credit: float) -> float:
    """Take out less echo if the frame would be louder than the microphone. Returns the credit.

    A voice can be louder than its sum with an echo, by chance, so a frame may spend some of the
    energy that was lately removed.
    """
    heard = shared = removed = 0.0
    for k in range(len(mic)):
        echo = mic[k] - cleaned[k]
        heard += weights[k] * power(mic[k])
        shared += weights[k] * (mic[k] * echo.conjugate()).real
        removed += weights[k] * power(echo)
    credit = min(credit, 4 * heard)
    excess, allowed = removed - 2 * shared, min(credit, heard)
    if excess <= allowed:
        return credit - excess + TINY
    share = (shared + sqrt(shared * shared + removed * allowed)) / removed
    for k in range(len(mic)):
        cleaned[k] = mic[k] + share * (cleaned[k] - mic[k])
    return credit - allowed
