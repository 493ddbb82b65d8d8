"""What the network is told about each band of a frame.

Every cue is a ratio or a correlation, so none depends on the level of the device or the talker.
Any change here calls for new weights.
"""

from math import log, sqrt

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Matrix, Vector
from sigstream_pipelines.echo.fft.frames import TINY
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.linear.subtractor import Linear
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.echo.suppressor.bands import BANDS, Bands
from sigstream_pipelines.echo.suppressor.listener import Listener
from sigstream_pipelines.echo.suppressor.statistics import Floor, Leakage, Trend

CUES = 32
LARGEST_CUE = 3.0

# Time constants, in seconds: the tails of a small room and of a large one, and a device's memory.
_SHORT_S, _ECHO_S, _LONG_S, _DEVICE_S = 0.053, 0.08, 0.2, 4.0
_STARTING = 4  # Frames that the smoothed powers take to fill.
_EXACTEST = 1e-4  # No error is taken to be more than 40 dB under the microphone.
_INAUDIBLE = 1e-7  # No device makes the far end 70 dB louder.
_SPEAKING = 30.0  # The far end's power over its floor, above which it is more than hiss.


class Cues(Part, Compiled):
    saved = (
        "listener", "floor", "_far_floor", "_trend", "_far_leak", "_loud_leak", "_echo_leak",
        "smooth", "_far_tail", "_far_long_tail", "_echo_tail", "_real", "_imaginary", "_both",
        "_loud", "_frames", "_spoken",
    )  # fmt: skip

    values: Matrix  # (BANDS, CUES).
    audible: bool  # False if the far end has fallen so low that no device could make it heard.
    listener: Listener
    floor: Floor  # Of the error.
    smooth: Vector  # The error's power.
    _far_floor: Floor
    _trend: Trend
    _far_leak: Leakage  # From the far end in the same band.
    _loud_leak: Leakage  # From the whole of the echo estimate, as distortion spreads it.
    _echo_leak: Leakage  # From the echo estimate in the same band.
    _far_tail: Vector
    _far_long_tail: Vector
    _echo_tail: Vector
    _real: Vector  # The smoothed cross-power of error and echo, and the most it could be.
    _imaginary: Vector
    _both: Vector
    _loud: Vector
    _frames: int
    _spoken: float  # Seconds for which the far end has been more than hiss.
    _framing: Framing

    def __init__(self, framing: Framing, bands: Bands) -> None:
        self._framing, self.listener = framing, Listener(framing, bands)
        self.values = np.zeros((BANDS, CUES))
        self.floor, self._far_floor, self._trend = Floor(framing), Floor(framing), Trend()
        self._far_leak, self._loud_leak, self._echo_leak = Leakage(), Leakage(), Leakage()
        self.smooth, self._far_tail, self._far_long_tail, self._echo_tail = np.full(
            (4, BANDS), TINY
        )
        self._real, self._imaginary, self._both, self._loud = np.full((4, BANDS), TINY)

    def update(self, linear: Linear) -> None:
        """Describe the frame that `linear` has just analysed."""
        self.listener.measure(linear)
        self._smooth()
        # A gap would pass for a perfectly quiet room.
        whole = linear.frame_is_whole
        self._frames += whole
        afresh = self._frames <= _STARTING
        if whole:
            self.floor.update(self.smooth, afresh)
        self._far_floor.update(self._far_tail, afresh)
        forgetting = self._framing.seconds / _DEVICE_S * (whole and not linear.long.far_is_faint)
        error = np.empty(BANDS)
        for band in range(BANDS):
            least = self.floor.level[band] + _EXACTEST * self.listener.mic[band]
            error[band] = self.smooth[band] + least
        for leak, source in (
            (self._far_leak, self._far_tail),
            (self._loud_leak, self._loud),
            (self._echo_leak, self._echo_tail),
        ):
            leak.update(source, error, whole, forgetting)
        self._describe(whole, linear.line.found, linear.search.clarity)

    def _smooth(self) -> None:
        now, seconds = self.listener, self._framing.seconds
        short, far, hiss, error, loud = seconds / _SHORT_S, 0.0, 0.0, 0.0, 0.0
        for band in range(BANDS):
            both = sqrt(now.error[band] * now.echo[band])
            self._far_tail[band] += short * (now.far[band] - self._far_tail[band])
            self._far_long_tail[band] += (
                seconds / _LONG_S * (now.far[band] - self._far_long_tail[band])
            )
            self._echo_tail[band] += seconds / _ECHO_S * (now.echo[band] - self._echo_tail[band])
            self.smooth[band] += short * (now.error[band] - self.smooth[band])
            self._real[band] += short * (now.cross_real[band] - self._real[band])
            self._imaginary[band] += short * (now.cross_imaginary[band] - self._imaginary[band])
            self._both[band] += short * (both - self._both[band])
            far, hiss = far + self._far_long_tail[band], hiss + self._far_floor.level[band]
            error, loud = error + self.smooth[band], loud + now.echo[band]
        loud = max(loud, 0.5 * (loud + self._loud[0]))
        for band in range(BANDS):
            self._loud[band] = loud
        self.audible = far > _INAUDIBLE * error
        self._spoken += seconds * (self.audible and far > _SPEAKING * hiss)

    def _describe(self, whole: bool, found: bool, clarity: float) -> None:
        now, match, trend, cues = self.listener, self.listener.match, self._trend, self.values
        errors, matches = np.empty(BANDS), np.empty(BANDS)
        loudness = usual = mean_e = mean_matched = 0.0
        for band in range(BANDS):
            errors[band], matches[band] = log(now.error[band]), log(match.powers[band])
            mean_e, mean_matched = (
                mean_e + errors[band] / BANDS,
                mean_matched + matches[band] / BANDS,
            )
            loudness += sqrt(self._far_tail[band])
            usual += self._far_leak.weight[band] * self._framing.seconds / _DEVICE_S
        broadband, loud = 2 * log(loudness / usual), log(self._loud[0])
        spoken = log(min(self._spoken, _DEVICE_S) + 0.1)
        for band in range(BANDS):
            e, matched, x = errors[band], matches[band], log(self._far_tail[band])
            echo, removed = log(now.echo[band]), log(now.mic[band]) - e
            share = whole * sqrt(self._far_tail[band]) / self._far_leak.weight[band]
            trend.update(band, share, x, e, removed)
            leak, (correlation, variances) = self._far_leak.ratio[band], trend.relation(band)
            ratios = (
                e - log(self.floor.level[band]),
                2 * (e - log(self.smooth[band])),
                e - mean_e,
                e - trend.error[band],
                2 * removed,
                3 * trend.removed[band],
                echo - e,
                log(self._echo_tail[band]) - e,
                log(now.variance[band]) - e,
                leak + log(now.far[band]) - e,
                leak + x - e,
                leak + log(self._far_long_tail[band]) - e,
                leak + matched - e,
                self._echo_leak.ratio[band] + echo - e,
                self._loud_leak.ratio[band] + loud - e,
                2 * (trend.error[band] - trend.far[band] - leak),
                x - trend.far[band],
                matched - mean_matched,
                matched - log(self._far_floor.level[band]),
                broadband,
                2 * log(variances),
                3 * spoken,
            )
            likenesses = (
                2 * correlation,
                2 * sqrt(self._real[band] ** 2 + self._imaginary[band] ** 2) / self._both[band],
                now.cross_real[band] / sqrt(now.error[band] * now.echo[band]),
                4 * now.like_far[band],
                4 * now.like_echo[band],
                4 * now.like_last[band],
                15 * match.recent,
                25 * match.lasting,
                clarity / 10,
                1.0 * found,
            )
            for column, ratio in enumerate(ratios):
                cues[band, column] = min(max(ratio / 4, -LARGEST_CUE), LARGEST_CUE)
            for column, likeness in enumerate(likenesses):
                cues[band, len(ratios) + column] = min(max(likeness, -LARGEST_CUE), LARGEST_CUE)
