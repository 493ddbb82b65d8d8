"""What the network is told about each voiced bin, so that it can act between harmonics.

As with the bands' cues, none depends on the level, and any change here calls for new weights.
"""

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Singles
from sigstream_hardware.jit.kernels import inlined
from sigstream_hardware.jit.vectors import (
    WIDTH,
    Lanes,
    SingleMatrix,
    aligned,
    larger,
    load,
    log,
    root,
    smaller,
    store,
)
from sigstream_pipelines.echo.fft.frames import TINY
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.echo.suppressor.bands import Bands
from sigstream_pipelines.echo.suppressor.listener import Listener

DETAILS = 16
LARGEST_CUE = 3.0

_SHORT_S, _STEADY_S = 0.04, 1.5  # A room's early echo, and a hum.


class Details(Part, Compiled):
    saved = ("_smooth", "_far_tail", "_hum", "_alike")

    values: SingleMatrix  # (DETAILS, voiced bins).
    _smooth: Singles  # Running means: of the error's power,
    _far_tail: Singles  # of the far end's ripple,
    _hum: Singles  # of the error's,
    _alike: Singles  # and of the cosine between their advances.
    _quickly: float
    _slowly: float
    _bands: Bands

    def __init__(self, framing: Framing, bands: Bands) -> None:
        self._bands, self.values = bands, aligned(DETAILS, bands.voiced, dtype=np.float32)
        means = aligned(4, bands.voiced, dtype=np.float32)
        self._smooth, self._far_tail, self._hum, self._alike = means
        self._quickly, self._slowly = framing.seconds / _SHORT_S, framing.seconds / _STEADY_S

    def update(self, now: Listener) -> None:
        quickly, comb = self._quickly, now.pitch.comb
        for k in range(0, self._bands.voiced, WIDTH):
            power, echo = load(now.error.power, (k,)), load(now.echo.power, (k,))
            ripple, far = load(now.error.ripple, (k,)), load(now.far.ripple, (k,))
            e, in_step = log(power), load(now.in_step, (k,))
            cues = (
                2 * ripple,
                2 * far,
                2 * load(now.echo.ripple, (k,)),
                2 * load(now.last_ripple, (k,)),
                3 * _follow(self._far_tail, k, far, quickly),
                4 * _follow(self._hum, k, ripple, self._slowly),
                0.5 * (e - log(self._bands.at(now.error.level, k))),
                0.5 * (e - log(_follow(self._smooth, k, power, quickly))),
                0.25 * (log(echo) - e),
                0.25 * (log(load(now.variance_bins, (k,)) + TINY) - e),
                0.5 * (log(load(now.mic.power, (k,))) - e),
                load(now.cross_bins, (k,)) / (root(power) * root(echo)),
                in_step,
                2 * _follow(self._alike, k, in_step, quickly),
                load(now.advance.steadiness, (k,)),
                5 * now.pitch.strength * load(comb, (k,)),
            )
            for row, cue in enumerate(cues):
                store(self.values, (row, k), bounded(cue))


@inlined
def bounded(cue: Lanes) -> Lanes:
    return smaller(larger(cue, -LARGEST_CUE), LARGEST_CUE)


@inlined
def _follow(means: Singles, k: int, values: Lanes, share: float) -> Lanes:
    """Move the means from k on by a share of the way, and return them."""
    moved = (1 - share) * load(means, (k,)) + (share * values + TINY)
    store(means, (k,), moved)
    return moved
