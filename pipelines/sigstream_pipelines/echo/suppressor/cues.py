"""What the network is told about each band of a frame.

Every cue is a ratio or a correlation, so none depends on the level of the device or the talker.
Any change here calls for new weights.
"""

import math

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Vector
from sigstream_hardware.jit.kernels import inlined
from sigstream_hardware.jit.vectors import (
    WIDTH,
    Lanes,
    SingleMatrix,
    aligned,
    doubles,
    load,
    log,
    root,
    spread,
    store,
    total,
)
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.fft.frames import TINY
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.linear.subtractor import Linear
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.echo.suppressor.bands import BANDS, Bands
from sigstream_pipelines.echo.suppressor.details import Details, bounded
from sigstream_pipelines.echo.suppressor.listener import LIKENESSES, Listener
from sigstream_pipelines.echo.suppressor.statistics import Floor, Leakage, Trend

CUES = 40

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
        "_loud", "_frames", "spoken", "details",
    )  # fmt: skip

    values: SingleMatrix  # (CUES, BANDS).
    details: Details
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
    _error: Vector  # The smoothed power, but never too little to believe.
    _frames: int
    spoken: float  # Seconds for which the far end has been more than hiss.
    _framing: Framing

    def __init__(self, framing: Framing, bands: Bands) -> None:
        self._framing, self.listener = framing, Listener(framing, bands)
        self.values, self.details = aligned(CUES, BANDS, dtype=np.float32), Details(framing, bands)
        self._error = np.zeros(BANDS)
        self.floor, self._far_floor, self._trend = Floor(framing), Floor(framing), Trend()
        self._far_leak, self._loud_leak, self._echo_leak = Leakage(), Leakage(), Leakage()
        self.smooth, self._far_tail, self._far_long_tail, self._echo_tail = np.full(
            (4, BANDS), TINY
        )
        self._real, self._imaginary, self._both, self._loud = np.full((4, BANDS), TINY)

    def update(self, linear: Linear) -> None:
        """Describe the frame that `linear` has just analysed."""
        self.listener.measure(linear)
        self.details.update(self.listener)
        self._smooth()
        # A gap would pass for a perfectly quiet room.
        whole = linear.frame_is_whole
        self._frames += whole
        afresh = self._frames <= _STARTING
        if whole:
            self.floor.update(self.smooth, afresh)
        self._far_floor.update(self._far_tail, afresh)
        forgetting = self._framing.seconds / _DEVICE_S * (whole and not linear.long.far_is_faint)
        error = self._error
        for band in range(BANDS):
            least = self.floor.level[band] + _EXACTEST * self.listener.mic.level[band]
            error[band] = self.smooth[band] + least
        for leak, source in (
            (self._far_leak, self._far_tail),
            (self._loud_leak, self._loud),
            (self._echo_leak, self._echo_tail),
        ):
            leak.update(source, error, whole, forgetting)
        self._describe_powers(whole)
        self._describe_likeness(linear.line.found, linear.search.clarity)

    def _smooth(self) -> None:
        now, seconds = self.listener, self._framing.seconds
        short, far, hiss, error, loud = seconds / _SHORT_S, 0.0, 0.0, 0.0, 0.0
        for band in range(BANDS):
            both = math.sqrt(now.error.level[band] * now.echo.level[band])
            self._far_tail[band] += short * (now.far.level[band] - self._far_tail[band])
            self._far_long_tail[band] += (
                seconds / _LONG_S * (now.far.level[band] - self._far_long_tail[band])
            )
            self._echo_tail[band] += (
                seconds / _ECHO_S * (now.echo.level[band] - self._echo_tail[band])
            )
            self.smooth[band] += short * (now.error.level[band] - self.smooth[band])
            self._real[band] += short * (now.cross_real[band] - self._real[band])
            self._imaginary[band] += short * (now.cross_imaginary[band] - self._imaginary[band])
            self._both[band] += short * (both - self._both[band])
            far, hiss = far + self._far_long_tail[band], hiss + self._far_floor.level[band]
            error, loud = error + self.smooth[band], loud + now.echo.level[band]
        loud = max(loud, 0.5 * (loud + self._loud[0]))
        for band in range(BANDS):
            self._loud[band] = loud
        self.audible = far > _INAUDIBLE * error
        self.spoken += seconds * (self.audible and far > _SPEAKING * hiss)

    def _describe_powers(self, whole: bool) -> None:
        """Fill the first rows, with logarithms of ratios."""
        now, trend, far_leak = self.listener, self._trend, self._far_leak
        errors = matches = loudness = usual = spread(0.0)
        for at in range(0, BANDS, WIDTH):
            errors, matches = errors + _ln(now.error.level, at), matches + _ln(now.match.level, at)
            loudness = loudness + root(load(self._far_tail, (at,)))
            usual = usual + load(far_leak.weight, (at,)) * (self._framing.seconds / _DEVICE_S)
        broadband = 2 * math.log(total(loudness) / total(usual))
        so_far = math.log(min(self.spoken, _DEVICE_S) + 0.1)
        for at in range(0, BANDS, WIDTH):
            e, x = _ln(now.error.level, at), _ln(self._far_tail, at)
            echo, matched = _ln(now.echo.level, at), _ln(now.match.level, at)
            removed, leak = _ln(now.mic.level, at) - e, load(far_leak.ratio, (at,))
            share = root(load(self._far_tail, (at,))) / load(far_leak.weight, (at,))
            trend.update(at, 1.0 * whole * share, x, e, removed)
            usual_e, usual_x = load(trend.error, (at,)), load(trend.far, (at,))
            correlation, variances = trend.relation(at)
            ratios = (
                e - _ln(self.floor.level, at),
                2 * (e - _ln(self.smooth, at)),
                e - total(errors) / BANDS,
                e - usual_e,
                2 * removed,
                3 * load(trend.removed, (at,)),
                echo - e,
                _ln(self._echo_tail, at) - e,
                _ln(now.variance, at) - e,
                leak + _ln(now.far.level, at) - e,
                leak + x - e,
                leak + _ln(self._far_long_tail, at) - e,
                leak + matched - e,
                load(self._echo_leak.ratio, (at,)) + echo - e,
                load(self._loud_leak.ratio, (at,)) + _ln(self._loud, at) - e,
                2 * (usual_e - usual_x - leak),
                x - usual_x,
                matched - total(matches) / BANDS,
                matched - _ln(self._far_floor.level, at),
                spread(broadband),
                2 * doubles(log(variances)),
                spread(3 * so_far),
                8 * correlation,
                4 * (_ln(now.steady, at) - e),
            )
            for row, ratio in enumerate(ratios):
                store(self.values, (row, at), bounded(0.25 * ratio))

    def _describe_likeness(self, found: bool, clarity: float) -> None:
        """Fill the last rows."""
        now, first = self.listener, CUES - LIKENESSES
        for at in range(0, BANDS, WIDTH):
            real, imaginary = load(self._real, (at,)), load(self._imaginary, (at,))
            both = root(load(now.error.level, (at,)) * load(now.echo.level, (at,)))
            others = (
                2 * root(real * real + imaginary * imaginary) / load(self._both, (at,)),
                load(now.cross_real, (at,)) / both,
                spread(15 * now.match.recent),
                spread(25 * now.match.lasting),
                spread(clarity / 10),
                spread(1.0 * found),
                spread(8 * now.pitch.strength - 1),
            )
            for row, cue in enumerate(others):
                store(self.values, (first - len(others) + row, at), bounded(cue))
            for row in range(LIKENESSES):
                store(self.values, (first + row, at), bounded(4 * load(now.likenesses, (row, at))))


@inlined
def _ln(powers: Floats, at: int) -> Lanes:
    return doubles(log(load(powers, (at,))))
