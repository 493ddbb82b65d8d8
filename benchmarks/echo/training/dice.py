"""Random numbers, filters and slow curves, from which calls are made."""

import numpy as np
from scipy import fft, signal

from benchmarks.echo.peers import RATE
from sigstream_pipelines.block import Floats

LENGTH = 768 * 256
TIME = np.arange(LENGTH)

_RESPONSE = 16_384
_HERTZ = fft.rfftfreq(_RESPONSE, 1 / RATE)


class Dice:
    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.uniform = self.rng.uniform

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def between(self, low: float, high: float) -> float:
        """Evenly spread on a logarithmic scale."""
        return float(np.exp(self.uniform(np.log(low), np.log(high))))

    def decibels(self, low: float, high: float) -> float:
        return 10 ** (self.uniform(low, high) / 20)

    def moment(self, earliest: float = 0.0) -> int:
        return int(self.rng.integers(earliest * RATE, LENGTH))

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def white(self) -> Floats:
        return self.rng.standard_normal(LENGTH, np.float32)

    def wander(self, seconds: float) -> Floats:
        """A curve of about unit size that takes this long to change."""
        knots = np.arange(0, LENGTH + RATE * seconds, RATE * seconds)
        return np.interp(TIME, knots, self.rng.standard_normal(len(knots)))

    def coloured(
        self, sound: Floats, depth: float, low: float = 1, high: float = 1e5, tilt: float = 0
    ) -> Floats:
        """Through a random minimum-phase filter that passes from `low` to `high` hertz."""
        hertz, order = _HERTZ + 1, self.pick((2, 4, 8))
        curve = np.interp(
            np.log(hertz), np.linspace(np.log(60), np.log(8000), 14), self.rng.normal(0, depth, 14)
        )
        curve -= np.log1p((low / hertz) ** order) / 2 + np.log1p((hertz / high) ** 24) / 2
        cepstrum = fft.irfft(np.maximum(curve + tilt * np.log(hertz / 1000 + 0.03), -9))
        response = fft.irfft(np.exp(fft.rfft(np.r_[cepstrum[0], 2 * cepstrum[1:2048]], 4096)))
        return _filtered(sound, response[:2048])

    def in_room(self, sound: Floats, direct_db: tuple[float, float] = (-6, 20)) -> Floats:
        time = np.arange(int(0.6 * RATE)) / RATE
        decay = 10 ** (-3 * time / self.between(0.1, 0.9))
        lows = signal.lfilter([0.4], [1, -0.6], self.rng.standard_normal(len(time)))
        response = lows * decay + 0.4 * self.rng.standard_normal(len(time)) * decay**1.5
        response /= self.decibels(*direct_db) * np.linalg.norm(response)
        response[0] += 1
        response[self.rng.integers(4, 200, 5)] += self.uniform(-0.4, 0.4, 5)
        return _filtered(sound, response)


def unit(sound: Floats) -> Floats:
    return sound / (sound.std() + 1e-12)


def envelope(sound: Floats, seconds: float) -> Floats:
    step = 1 / (seconds * RATE)
    return np.sqrt(signal.lfilter([step], [1, step - 1], sound**2 + 1e-20))


def _filtered(sound: Floats, response: Floats) -> Floats:
    return signal.oaconvolve(sound.astype(np.float32), response.astype(np.float32))[:LENGTH]
