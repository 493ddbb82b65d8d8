"""Random calls on imaginary devices. None uses the benchmark's calls or rooms."""

from typing import NamedTuple

import numpy as np
import soxr
from scipy import signal

from benchmarks.echo.peers import RATE
from sigstream_pipelines.block import Floats

LENGTH = 800 * 256


class Call(NamedTuple):
    """The microphone hears echo + near + noise."""

    far: Floats
    echo: Floats
    near: Floats
    noise: Floats


class Simulator:
    def __init__(self, talkers: list[Floats], seed: int) -> None:
        self._talkers = talkers
        self._rng = np.random.default_rng(seed)

    def call(self) -> Call:
        far = self._far()
        echo = self._echo(far) * (not self._chance(0.14))
        near = self._near() * self._decibels(-12, 22) * (not self._chance(0.25))
        noise = self._noise() * self._decibels(-48, -5)
        gain = self._microphone_gain(echo + near + noise) * self._decibels(-45, -15)
        return Call(far * self._decibels(-35, -15), echo * gain, near * gain, noise * gain)

    def _far(self) -> Floats:
        far = self._talk(pause=self._rng.choice([0.3, 1.0, 3.0]), start=self._rng.uniform(0, 1.5))
        if self._chance(0.1):
            far = self._tune()
        if self._chance(0.08):
            far *= 0.0
        if self._chance(0.3):
            far = self._in_room(far)
        if self._chance(0.8):
            far = far + self._noise() * self._decibels(-55, -14)
        if self._chance(0.12):
            far = self._band(far, 300, 3400, order=6)
        if self._chance(0.2):
            start = self._rng.integers(LENGTH)
            far[start : start + self._rng.integers(RATE, 6 * RATE)] = 0
        return far

    def _near(self) -> Floats:
        start = self._rng.choice([self._rng.uniform(0, 1.5), self._rng.uniform(0, 9)])
        near = self._talk(pause=self._rng.choice([0.3, 1.0, 3.0]), start=start)
        return _unit(self._in_room(near) if self._chance(0.7) else near)

    def _echo(self, far: Floats) -> Floats:
        rng, played = self._rng, far
        if self._chance(0.3):  # A loudspeaker's limiter.
            played = played / (_envelope(played, rng.uniform(0.01, 0.2)) + 0.3) ** rng.uniform(
                0, 0.7
            )
        if self._chance(0.5):
            drive, bias = self._decibels(-22, 0), rng.uniform(-0.5, 0.5)
            played = np.tanh(drive * played + bias) - np.tanh(bias)
        played = self._band(self._coloured(played), self._between(60, 700), rng.uniform(5e3, 7.9e3))
        delay = rng.uniform(0, 0.5 if self._chance(0.15) else 0.12) * RATE
        time = np.arange(LENGTH)
        lag = delay + time * rng.uniform(-2e-4, 2e-4) * self._chance(0.35)
        if self._chance(0.1):
            lag += (time > rng.integers(LENGTH)) * rng.uniform(-0.05, 0.1) * RATE
        if self._chance(0.25):  # A device in the hand, or a sound card that can't keep time.
            lag += self._wander(rng.uniform(0.3, 2)) * self._between(0.1, 40)
        elif self._chance(0.15):  # Time-stretched playback: only the envelope still matches.
            lag += self._wander(2) * self._between(30, 200) + self._wander(0.05) * rng.uniform(
                2, 15
            )
        fine = soxr.resample(played, RATE, 8 * RATE)
        played = np.interp(8 * (time - lag.clip(0)), np.arange(len(fine)), fine, left=0)
        echo = _unit(self._in_room(played))
        if self._chance(0.45):
            other = _unit(self._in_room(played))
            echo += other * self._wander(self._between(0.15, 3)) * self._decibels(-25, 0)
        elif self._chance(0.2):
            moved = _unit(self._in_room(played)) * self._decibels(-10, 10)
            echo = np.where(time < rng.integers(LENGTH), echo, moved)
        return _unit(echo)

    def _microphone_gain(self, heard: Floats) -> Floats:
        """Clipping, or a device's own gain control or noise gate, as a gain at each sample."""
        if self._chance(0.08):
            return np.minimum(1, heard.std() * self._between(0.5, 4) / (abs(heard) + 1e-9))
        if self._chance(0.15):
            return (_envelope(_unit(heard), 0.03) + 0.03) ** self._rng.uniform(-0.4, 0.6)
        return np.ones(LENGTH)

    def _talk(self, pause: float, start: float) -> Floats:
        rng = self._rng
        shares = np.array([3, 1.5, 1.5] + [1] * (len(self._talkers) - 3))
        speech = self._talkers[rng.choice(len(shares), p=shares / shares.sum())]
        speed, talk, at = self._between(0.8, 1.45), np.zeros(LENGTH), round(start * RATE)
        while at < LENGTH:
            length = round(rng.uniform(0.6, 5) * RATE)
            first = rng.integers(len(speech) - length)
            phrase = soxr.resample(speech[first : first + length], RATE * speed, RATE)
            phrase *= signal.windows.tukey(len(phrase), 1500 / len(phrase)) * self._decibels(-4, 4)
            talk[at : at + len(phrase)] = phrase[: LENGTH - at]
            at += len(phrase) + round(rng.exponential(pause) * RATE)
        return _unit(self._coloured(talk))

    def _tune(self) -> Floats:
        """Held chords, which stand for music and signalling tones."""
        notes, length = [], round(self._between(0.2, 4) * RATE)
        for _ in range(LENGTH // length + 1):
            partials = np.outer([self._between(100, 1200) for _ in range(3)], [1, 2, 3, 5]).ravel()
            waves = np.sin(np.outer(2 * np.pi * partials / RATE, np.arange(length)))
            notes.append(self._rng.random(12) ** 4 @ waves * signal.windows.tukey(length, 0.05))
        return _unit(np.concatenate(notes)[:LENGTH])

    def _in_room(self, sound: Floats) -> Floats:
        rng, time = self._rng, np.arange(RATE // 2) / RATE
        reverberation = self._between(0.08, 0.8)
        lows, highs = (
            self._band(rng.standard_normal(len(time)), 20, 1500),
            rng.standard_normal(len(time)),
        )
        decay = 10 ** (-3 * time / reverberation)
        response = lows * decay + 0.4 * highs * decay**1.5
        response *= self._decibels(-20, 6) / np.linalg.norm(response)
        response[0] += 1
        response[rng.integers(8, 300, 5)] += rng.uniform(-0.4, 0.4, 5)
        return signal.fftconvolve(sound, response)[:LENGTH]

    def _noise(self) -> Floats:
        white = self._rng.standard_normal(LENGTH)
        noise = self._coloured(signal.lfilter([1], [1, -1 + self._between(0.01, 1)], white))
        return _unit(noise * np.exp(self._wander(0.5) * self._rng.uniform(0, 0.4)))

    def _coloured(self, sound: Floats) -> Floats:
        hertz = np.fft.rfftfreq(LENGTH, 1 / RATE)
        curve = np.interp(hertz, np.geomspace(80, 8000, 9), self._rng.normal(0, 0.55, 9))
        return np.fft.irfft(np.fft.rfft(sound) * np.exp(curve))

    def _wander(self, seconds: float) -> Floats:
        knots = np.arange(0, LENGTH + RATE * seconds, RATE * seconds)
        return np.interp(np.arange(LENGTH), knots, self._rng.standard_normal(len(knots)))

    def _band(self, sound: Floats, low: float, high: float, order: int = 2) -> Floats:
        return signal.sosfilt(
            signal.butter(order, (low, high), "band", fs=RATE, output="sos"), sound
        )

    def _chance(self, probability: float) -> bool:
        return self._rng.random() < probability

    def _between(self, low: float, high: float) -> float:
        return float(np.exp(self._rng.uniform(np.log(low), np.log(high))))

    def _decibels(self, low: float, high: float) -> float:
        return 10 ** (self._rng.uniform(low, high) / 20)


def _unit(sound: Floats) -> Floats:
    return sound / (sound.std() + 1e-12)


def _envelope(sound: Floats, seconds: float) -> Floats:
    step = 1 / (seconds * RATE)
    return np.sqrt(signal.lfilter([step], [1, step - 1], sound**2))
