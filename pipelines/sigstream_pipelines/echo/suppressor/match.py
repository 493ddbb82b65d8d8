"""Finds which of the far end's last frames the microphone is most like."""

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Matrix, Singles, Vector
from sigstream_hardware.jit.kernels import inner
from sigstream_hardware.jit.vectors import WIDTH, SingleCube, aligned, load, singles, store, total
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.fft.frames import TINY
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.linear.subtractor import Linear
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.echo.suppressor.bands import BANDS, Bands
from sigstream_pipelines.echo.suppressor.sound import Advance, Sound

RIPPLE, COS, SIN = range(3)  # Rows of a kept frame: its ripple and its advance.

_PAST = 16  # Frames of the far end that are kept: most devices' delay is within them.
_SYLLABLE_S, _SENTENCE_S = 0.12, 1.5
_IN_STEP = 0.02  # The head start of the newest frame, once the delay is known.


class Match(Part, Compiled):
    saved = ("_advance", "_frames", "_levels", "_recent", "_lasting", "_newest", "_frame_lag")

    recent: float  # The best frame's mean product of ripples, over a syllable and over a sentence.
    lasting: float
    _advance: Advance
    _frames: SingleCube  # Rings.
    _levels: Matrix
    _newest: int
    _best: int
    _recent: Vector  # The same means for each age.
    _lasting: Vector
    _frame_lag: float
    _framing: Framing

    def __init__(self, framing: Framing, bands: Bands) -> None:
        self._framing, self._advance = framing, Advance(bands)
        self._frames = aligned(_PAST, 3, bands.voiced, dtype=np.float32)
        self._levels = np.full((_PAST, BANDS), TINY)
        self._recent, self._lasting = np.zeros((2, _PAST))

    @property
    def frame(self) -> Singles:
        """The best one, in the voiced bins."""
        return self._frames[self._best, :]

    @property
    def level(self) -> Floats:
        return self._levels[self._best, :]

    def update(self, far: Sound, mic: Sound, linear: Linear) -> None:
        framing, recent, lasting = self._framing, self._recent, self._lasting
        lag = linear.line.delay + linear.frame_lag
        moved, self._frame_lag = abs(lag - self._frame_lag) > framing.block / 2, lag
        self._keep(far)
        best, highest = 0, -np.inf
        for age in range(_PAST):
            alike = covariance(self._frames[(self._newest - age) % _PAST, RIPPLE], mic.ripple)
            if moved and age:
                recent[0], lasting[0] = max(recent[0], recent[age]), max(lasting[0], lasting[age])
                recent[age] = lasting[age] = 0.0
            recent[age] += framing.seconds / _SYLLABLE_S * (alike + TINY - recent[age])
            lasting[age] += framing.seconds / _SENTENCE_S * (alike + TINY - lasting[age])
            score = recent[age] + 2 * lasting[age] + _IN_STEP * (linear.line.found and not age)
            if score > highest:
                best, highest = age, score
        self._best = (self._newest - best) % _PAST
        self.recent, self.lasting = recent[best], lasting[best]

    def _keep(self, far: Sound) -> None:
        self._newest = (self._newest + 1) % _PAST
        self._advance.update(far)
        frame, angle = self._frames[self._newest], self._advance.angle
        for k in range(0, frame.shape[1], WIDTH):
            store(frame, (RIPPLE, k), load(far.ripple, (k,)))
            store(frame, (COS, k), load(angle, (0, k)))
            store(frame, (SIN, k), load(angle, (1, k)))
        for band in range(0, BANDS, WIDTH):
            store(self._levels, (self._newest, band), load(far.level, (band,)))


@inner
def covariance(first: Singles, second: Singles) -> float:
    """Over the length of the first. A ripple's mean is not quite zero."""
    products = firsts = seconds = singles(0)
    for k in range(0, len(first), WIDTH):
        a, b = load(first, (k,)), load(second, (k,))
        products, firsts, seconds = products + a * b, firsts + a, seconds + b
    return float(total(products) - total(firsts) * total(seconds) / len(first)) / len(first)
