"""Chooses, band by band, how much to take from each filter, and whether to take any."""

from math import sqrt

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Cube, Spectra, Spectrum, Vector
from sigstream_hardware.jit.kernels import inner, kernel
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.fft.frames import (
    BAND,
    FREE,
    MIC,
    NEAR_BINS,
    STEADY,
    TINY,
    blurred,
    blurred_power,
    loudness,
    power,
)
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.part import Part

_MEMORY_S = 0.16  # About a syllable.
# Shares below these are taken for chance. The free filter's bar is higher: it can fit a voice.
_LEAST_SHARE, _LEAST_FREE_SHARE = 0.1, 0.25
# Ridge terms, in frames' worth of evidence. Falling back on the microphone needs almost none.
_RIDGE, _MIC_RIDGE = 1 / 13, 1e-3 / 13
_CHANCE = 0.1  # The share of a frame's error in five bins that any step would explain.
_LARGEST_ALLOWANCE = 4.0  # In frames of the microphone's energy.


class Blend(Part, Compiled):
    saved = ("_evidence",)
    saved_as = (("credit", "_allowance"),)

    cleaned: Spectrum  # The microphone's frame less the best estimate of its echo.
    _evidence: Cube  # For each rival, the two sums of its regression in each bin.
    _allowance: float
    _keep: float
    _loudness: Vector

    def __init__(self, framing: Framing) -> None:
        self.cleaned = np.zeros(framing.bins, complex)
        self._evidence = np.zeros((3, 2, framing.bins))
        self._allowance = 0.0
        self._keep = framing.keep(_MEMORY_S)
        self._loudness = loudness(framing)

    def choose(self, spectra: Spectra, quick: Spectrum, mostly_echo: bool) -> None:
        """Judging by the frame itself could fit a near voice, unless it is `mostly_echo`.

        Otherwise the frame may only speak against a filter, and has no say on the microphone.
        """
        cleaned = self.cleaned
        for k in range(len(cleaned)):
            cleaned[k] = spectra[STEADY, k]
        rivals = (
            (quick, _RIDGE, _LEAST_SHARE, True),
            (spectra[FREE], _RIDGE, _LEAST_FREE_SHARE, True),
            (spectra[MIC], _MIC_RIDGE, _LEAST_SHARE, False),
        )
        for index in range(len(rivals)):
            (rival, ridge, least, is_filter), sums = rivals[index], self._evidence[index]
            shares, weights = _past_shares(sums[0], sums[1], ridge, least), _weights(cleaned, rival)
            if mostly_echo or is_filter:
                _correct(shares, cleaned, rival, weights, mostly_echo)
            _mix_in(cleaned, rival, shares, weights, sums[0], sums[1], self._keep)
        allowance = self._keep * self._allowance
        self._allowance = _limit(cleaned, spectra[MIC], self._loudness, allowance)


@kernel
def _past_shares(cross: Floats, square: Floats, ridge: float, least: float) -> Floats:
    """The shares of the step to a rival that would have been best over the frames before.

    That is the weighted regression of the error on the step, cross/square.
    """
    shares, squares = blurred(cross, BAND), blurred(square, BAND)
    for k in range(len(shares)):
        share = (shares[k] / (squares[k] + ridge) - least) * (1 / (1 - least))
        shares[k] = min(max(share, 0.0), 1.0)
    return shares


@kernel
def _weights(error: Spectrum, rival: Spectrum) -> Floats:
    weights, theirs = blurred_power(error, NEAR_BINS), blurred_power(rival, NEAR_BINS)
    for k in range(len(error)):
        weights[k] = 1 / (min(weights[k], theirs[k]) + 0.1 * max(weights[k], theirs[k]))
    return weights


@kernel
def _correct(
    shares: Floats, error: Spectrum, rival: Spectrum, weights: Floats, may_rise: bool
) -> None:
    """Regress what the shares leave of this frame on the step, shrunk as by James and Stein."""
    cross, square, rest = np.empty(len(error)), np.empty(len(error)), np.empty(len(error))
    for k in range(len(error)):
        step = rival[k] - error[k]
        left = error[k] + complex(shares[k] * step.real, shares[k] * step.imag)
        cross[k] = -weights[k] * (left * step.conjugate()).real
        square[k], rest[k] = weights[k] * power(step) + TINY, weights[k] * power(left)
    cross, square = blurred(cross, NEAR_BINS), blurred(square, NEAR_BINS)
    rest = blurred(rest, NEAR_BINS)
    for k in range(len(error)):
        more = cross[k] / square[k]
        more *= max(0.0, 1 - _CHANCE * rest[k] / (more * cross[k] + TINY))
        shares[k] = min(max(shares[k] + more, 0.0), 1.0 if may_rise else shares[k])


@inner
def _mix_in(
    error: Spectrum,
    rival: Spectrum,
    shares: Floats,
    weights: Floats,
    cross: Floats,
    square: Floats,
    keep: float,
) -> None:
    """Add the frame to the evidence, and move towards the rival."""
    for k in range(len(error)):
        step = rival[k] - error[k]
        cross[k] = keep * cross[k] - weights[k] * (error[k] * step.conjugate()).real + TINY
        square[k] = keep * square[k] + weights[k] * power(step) + TINY
        error[k] += complex(shares[k] * step.real, shares[k] * step.imag)


@inner
def _limit(cleaned: Spectrum, mic: Spectrum, weights: Floats, allowance: float) -> float:
    """Take out less echo if the frame would be louder than the microphone.

    A voice can be louder than its sum with an echo, by chance, so a frame may exceed it by an
    allowance: the energy that was lately removed. Returns what is left of that.
    """
    heard = shared = removed = 0.0
    for k in range(len(mic)):
        echo = mic[k] - cleaned[k]
        heard += weights[k] * power(mic[k])
        shared += weights[k] * (mic[k] * echo.conjugate()).real
        removed += weights[k] * power(echo)
    allowance = min(allowance, _LARGEST_ALLOWANCE * heard)
    excess, allowed = removed - 2 * shared, min(allowance, heard)
    if excess <= allowed:
        return allowance - excess + TINY
    share = (shared + sqrt(shared * shared + removed * allowed)) / removed
    for k in range(len(mic)):
        cleaned[k] = mic[k] + share * (cleaned[k] - mic[k])
    return allowance - allowed
