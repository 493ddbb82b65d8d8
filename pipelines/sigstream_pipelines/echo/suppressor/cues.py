"""What the network is told about each band of a frame.

Every cue is a ratio or a correlation, so none depends on the level, the device or the talker.
"""

from math import log, sqrt

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Indices, Matrix, Spectra, Spectrum, Vector
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.fft.frames import (
    FAR,
    MIC,
    TINY,
    blurred_power,
    power,
)
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.linear.subtractor import Linear
from sigstream_pipelines.echo.part import Part

BANDS, CUES = 32, 20

# Columns of a frame's band means. _ALIKE is how well the harmonics of error and far end line up.
_ERROR, _MIC, _ECHO, _FAR, _DOUBT, _CROSS_REAL, _CROSS_IMAGINARY, _ALIKE = range(8)
# Columns of what is remembered: first over moments, then over seconds of the far end's playing.
_FAR_TAIL, _FAR_LONG_TAIL, _ECHO_TAIL, _SMOOTH, _FLOOR, _REAL, _IMAGINARY, _BOTH = range(8)
_WEIGHT, _X, _E, _XX, _EE, _XE, _CLEAN, _REMOVED = range(8)


def band_positions(framing: Framing) -> tuple[Indices, Floats]:
    """For each bin, the band centre below it and how far it is towards the next.

    Centres are evenly spaced in mels up to 8 kHz, and whatever is higher joins the last band.
    """
    hertz = np.linspace(0, framing.rate / 2, framing.bins)
    position = np.minimum(1, np.log1p(hertz / 700) / np.log1p(8000 / 700)) * (BANDS - 1)
    below = np.minimum(position.astype(np.intp), BANDS - 2)
    return below, position - below


class Cues(Part, Compiled):
    saved = ("_moments", "_seconds", "_frames")

    values: Matrix  # (BANDS, CUES), each within about ±3.
    below: Indices  # From `band_positions`.
    towards: Vector
    _means: Matrix
    _moments: Matrix
    _seconds: Matrix
    _pace: float
    _frames: int

    def __init__(self, framing: Framing) -> None:
        self.below, self.towards = band_positions(framing)
        self.values = np.zeros((BANDS, CUES))
        self._means = np.zeros((BANDS, 8))
        self._moments, self._seconds = np.full((2, BANDS, 8), TINY)
        self._pace = framing.seconds / 0.016
        self._frames = 0

    def update(self, linear: Linear) -> bool:
        """Describe the frame that `linear` has just analysed. Returns whether it can hold echo."""
        self._gather(linear.frames.windowed, linear.blend.cleaned, linear.quick.doubt)
        # A gap would pass for a perfectly quiet room, and be remembered for minutes.
        whole = linear.frame_is_whole
        self._frames += whole
        audible = self._follow(whole)
        forgetting = self._pace / 250 * (whole and not linear.long.far_is_faint)
        self._describe(whole, forgetting, linear.line.found, linear.search.clarity)
        return audible

    def _gather(self, spectra: Spectra, cleaned: Spectrum, doubt: Floats) -> None:
        """Means over triangular bands. Those above half the rate repeat the last one below it."""
        below, towards, means = self.below, self.towards, self._means
        error_shape, far_shape = blurred_power(cleaned, 3), blurred_power(spectra[FAR], 3)
        sums, counts = np.zeros((BANDS, 8)), np.zeros(BANDS)
        for k in range(len(cleaned)):
            echo = spectra[MIC, k] - cleaned[k]
            error, far, cross = (
                power(cleaned[k]),
                power(spectra[FAR, k]),
                cleaned[k] * echo.conjugate(),
            )
            alike = (error - error_shape[k]) * (far - far_shape[k])
            alike /= (error + error_shape[k]) * (far + far_shape[k])
            row = (
                error,
                power(spectra[MIC, k]),
                power(echo),
                far,
                doubt[k],
                cross.real,
                cross.imag,
                alike,
            )
            for band, share in ((below[k], 1 - towards[k]), (below[k] + 1, towards[k])):
                counts[band] += share
                for column in range(8):
                    sums[band, column] += share * row[column]
        source = 0
        for band in range(BANDS):
            source = band if counts[band] > 0.1 else source
            for column in range(8):
                means[band, column] = sums[source, column] / counts[source] + TINY

    def _follow(self, whole: bool) -> bool:
        """Decaying tails like a room's, the noise floor, and the coherence of error and estimate.

        Returns False if the far end has fallen so low that no device could make it heard.
        """
        means, moments, pace, starting = self._means, self._moments, self._pace, self._frames <= 4
        far = error = 0.0
        for band in range(BANDS):
            now, past = means[band], moments[band]
            past[_FAR_TAIL] += 0.3 * pace * (now[_FAR] - past[_FAR_TAIL])
            past[_FAR_LONG_TAIL] += 0.08 * pace * (now[_FAR] - past[_FAR_LONG_TAIL])
            past[_ECHO_TAIL] += 0.2 * pace * (now[_ECHO] - past[_ECHO_TAIL])
            past[_SMOOTH] += 0.3 * pace * (now[_ERROR] - past[_SMOOTH])
            if starting or past[_FLOOR] < 1e-10 * past[_SMOOTH]:
                past[_FLOOR] = past[_SMOOTH]
            elif past[_SMOOTH] > past[_FLOOR]:
                past[_FLOOR] *= 1 + 0.01 * pace
            elif whole:
                past[_FLOOR] += 0.1 * pace * (past[_SMOOTH] - past[_FLOOR])
            past[_REAL] += 0.3 * pace * (now[_CROSS_REAL] - past[_REAL])
            past[_IMAGINARY] += 0.3 * pace * (now[_CROSS_IMAGINARY] - past[_IMAGINARY])
            past[_BOTH] += 0.3 * pace * (sqrt(now[_ERROR] * now[_ECHO]) - past[_BOTH])
            far, error = far + past[_FAR_LONG_TAIL], error + past[_SMOOTH]
        return far > 1e-7 * error

    def _describe(self, whole: bool, forgetting: float, found: bool, clarity: float) -> None:
        """Long-term statistics go by the far end's amplitude, so that its pauses don't count."""
        means, moments, seconds, cues = self._means, self._moments, self._seconds, self.values
        loudness = usual_loudness = 0.0
        for band in range(BANDS):
            loudness += sqrt(moments[band, _FAR_TAIL])
            usual_loudness += seconds[band, _WEIGHT] / 250
        broadband = log(loudness / (usual_loudness + TINY)) * 2
        for band in range(BANDS):
            now, past, sums = means[band], moments[band], seconds[band]
            e, x, removed = log(now[_ERROR]), log(past[_FAR_TAIL]), log(now[_MIC] / now[_ERROR])
            weight = sqrt(past[_FAR_TAIL])
            # _CLEAN is ruled by the moments with least error, so near speech hardly moves it.
            clean = weight / sqrt(past[_SMOOTH] + 1e-4 * now[_MIC] + past[_FLOOR])
            news = (1.0, x, e, x * x, e * e, x * e, clean, removed)
            for column in range(8):
                sums[column] += whole * weight * news[column] - forgetting * sums[column]
            scale = 1 / sums[_WEIGHT]
            mean_x, mean_e = sums[_X] * scale, sums[_E] * scale
            spread_x = max(sums[_XX] * scale - mean_x * mean_x, 0.0) + 0.3
            spread_e = max(sums[_EE] * scale - mean_e * mean_e, 0.0) + 0.3
            leak = -2 * log(sums[_CLEAN] * scale)
            ratios = (
                e - log(past[_FLOOR]),
                2 * removed,
                log(now[_ECHO]) - e,
                log(past[_ECHO_TAIL]) - e,
                log(now[_DOUBT]) - e,
                leak + log(now[_FAR]) - e,
                leak + x - e,
                leak + log(past[_FAR_LONG_TAIL]) - e,
                x - mean_x,
                e - mean_e,
                broadband,
                3 * sums[_REMOVED] * scale,
                2 * (mean_e - mean_x - leak),
            )
            for column in range(13):
                cues[band, column] = min(max(ratios[column] / 4, -3.0), 3.0)
            cues[band, 13] = 2 * (sums[_XE] * scale - mean_x * mean_e) / sqrt(spread_x * spread_e)
            cues[band, 14] = 2 * sqrt(past[_REAL] ** 2 + past[_IMAGINARY] ** 2) / past[_BOTH]
            cues[band, 15] = now[_CROSS_REAL] / sqrt(now[_ERROR] * now[_ECHO])
            cues[band, 16] = 4 * now[_ALIKE]
            cues[band, 17] = log(spread_e / spread_x) / 2
            cues[band, 18], cues[band, 19] = found, min(clarity / 10, 3.0)
