"""The room's steady sound: measured where there is nothing else, and put back as comfort noise."""

from math import sqrt

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Singles, Spectrum, Vector
from sigstream_hardware.jit.vectors import WIDTH, load, store
from sigstream_pipelines.echo.fft.frames import TINY
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.echo.suppressor.bands import BANDS, Bands
from sigstream_pipelines.echo.suppressor.cues import Cues

_MEMORY_S = 0.8  # Of frames that hold nothing but background.
_ABOVE_FLOOR = 5.0  # Steady noise is never this far above its own least power.
_LEAST_WEIGHT = 1e-4  # Where echo never pauses, the estimate still creeps towards what is left.
_OPENING_S = 0.1  # Many microphones click as they open, which would pass for the background.
_PRIOR_FRAMES = 0.1  # Of silence, so that the first frame with any weight doesn't set it alone.
# Knuth and Lewis's linear congruential generator, on 32 bits.
_MULTIPLIER, _INCREMENT, _MASK = 1_664_525, 1_013_904_223, 2**32 - 1


class Background(Part, Compiled):
    saved = ("level", "power", "_weight", "_seed", "_opening")

    level: Vector  # Its power in each band, and in each bin.
    power: Singles
    _weight: Vector  # Of the frames behind each band's estimate.
    _seed: int
    _opening: int  # Frames that are still to be passed over.
    _forgetting: float
    _bands: Bands
    _steps: Vector
    _shrink: Vector

    def __init__(self, framing: Framing, bands: Bands) -> None:
        self._bands, self._forgetting = bands, framing.seconds / _MEMORY_S
        self.power, self._opening = bands.per_bin(), framing.blocks(_OPENING_S)
        self.level, self._steps, self._shrink = np.zeros((3, BANDS))
        self._weight = np.full(BANDS, _PRIOR_FRAMES)

    def learn(self, cues: Cues, echo_gain: Singles, noise_gain: Singles) -> None:
        """Average the error in the bands where the network hears neither echo nor voice."""
        if self._opening:
            self._opening -= 1
            return
        power, bands, heard = self.power, self._bands, cues.listener.error.power
        steps, shrink = self._steps, self._shrink
        for band in range(BANDS):
            most = _ABOVE_FLOOR * cues.floor.level[band]
            weight = (echo_gain[band] * (1 - noise_gain[band])) ** 6 + _LEAST_WEIGHT
            weight *= min(1.0, most / cues.smooth[band]) ** 2
            self._weight[band] += weight * (1 - self._forgetting * self._weight[band])
            steps[band] = weight / self._weight[band]
            shrink[band] = min(1.0, most / (self.level[band] + TINY))
        for k in range(0, bands.bins, WIDTH):
            old = load(power, (k,)) * bands.at(shrink, k)
            store(power, (k,), old + bands.at(steps, k) * (load(heard, (k,)) - old))
        bands.average(power, self.level)

    def add(self, cleaned: Spectrum, shares: Singles) -> None:
        """Add noise with these shares of the background's power in each bin."""
        seed, power = self._seed, self.power
        for k in range(len(cleaned)):
            # A uniform number has a variance of 1/12. Unrelated frames overlap to half their power.
            size = sqrt(12 * shares[k] * power[k])
            first = (seed * _MULTIPLIER + _INCREMENT) & _MASK
            seed = (first * _MULTIPLIER + _INCREMENT) & _MASK
            cleaned[k] += complex(size * (first / _MASK - 0.5), size * (seed / _MASK - 0.5))
        self._seed = seed & _MASK
