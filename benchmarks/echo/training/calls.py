"""Random calls on imaginary devices. None uses the benchmark's recordings or rooms."""

from typing import NamedTuple

import numpy as np
import soxr
from scipy import signal

from benchmarks.echo.peers import RATE
from benchmarks.echo.training.devices import echo_of, microphone_gain
from benchmarks.echo.training.dice import LENGTH, TIME, Dice, unit
from benchmarks.echo.training.sounds import Sounds
from sigstream_pipelines.block import Floats


class Call(NamedTuple):
    """The microphone hears echo + near + noise."""

    far: Floats
    echo: Floats
    near: Floats
    noise: Floats


class Simulator:
    def __init__(self, sounds: Sounds, seed: int) -> None:
        self._sounds, self._dice = sounds, Dice(seed)

    def call(self) -> Call:
        dice, far = self._dice, self._far()
        echo = 0 * far if dice.chance(0.16) else echo_of(far, dice)
        voice = dice.decibels(-25, 0) if dice.chance(0.5) else dice.decibels(0, 25)
        near = self._near() * voice * (not echo.any() or not dice.chance(0.15))
        loudest = min(voice, 1) * dice.decibels(0, 12) if echo.any() else voice
        noise = self._noise() * min(loudest, max(voice, 1)) * dice.decibels(-45, -8)
        noise *= dice.decibels(-50, -10) if dice.chance(0.15) else 1  # The device took it out.
        gain = microphone_gain(echo + near + noise, dice) * dice.decibels(-45, -18)
        gain /= max(1, voice / 3)
        if dice.chance(0.05):  # Muted to a faint hiss for a while.
            start = dice.moment()
            gain[start : start + round(dice.uniform(1, 5) * RATE)] = 0
        hiss = dice.white() * dice.decibels(-115, -90)
        echo, near, noise = echo * gain, near * gain, noise * gain + hiss
        if dice.chance(0.5):  # As 16-bit samples, in which the faintest sound is plain silence.
            noise = np.rint((echo + near + noise) * 2**15) / 2**15 - echo - near
        return Call(far * dice.decibels(-35, -15), echo, near, noise)

    def _far(self) -> Floats:
        dice = self._dice
        far = self._talk(dice.pick((0.1, 0.4, 1.0, 2.5)), dice.uniform(0, 1.5) * dice.chance(0.75))
        if dice.chance(0.12):
            far = unit(dice.coloured(self._stretch(dice.pick(self._sounds.music), LENGTH), 0.4))
        elif dice.chance(0.03):
            far = self._tune()
        elif dice.chance(0.02):
            far = unit(dice.coloured(dice.white(), 0.5, tilt=dice.uniform(-1, 0)))
        if dice.chance(0.05):
            far = 0 * far
        elif dice.chance(0.3):
            far = unit(dice.in_room(far, (0, 20)))
        if dice.chance(0.8):
            far = far + self._steady_noise() * dice.decibels(-60, -18)
        if dice.chance(0.08):
            far = dice.coloured(far, 0.1, 300, 3400)
        if dice.chance(0.2):
            start = dice.moment()
            far[start : start + dice.rng.integers(RATE, 6 * RATE)] = 0
        return far

    def _near(self) -> Floats:
        dice = self._dice
        start = dice.pick((dice.uniform(0, 1), dice.uniform(0, 8), dice.uniform(2, 8)))
        near = self._talk(dice.pick((0.15, 0.6, 1.5, 3.0)), start)
        near = dice.in_room(near, (-3, 20)) if dice.chance(0.6) else near
        return near / (np.sqrt(np.mean(near[abs(near) > 1e-4] ** 2)) + 1e-9)

    def _talk(self, pause: float, start: float) -> Floats:
        dice, talk, at = self._dice, np.zeros(LENGTH, np.float32), round(start * RATE)
        speech = self._stretch(dice.pick(self._sounds.speech), 16 * RATE)
        while at < LENGTH:
            length = round(dice.uniform(0.6, 5) * RATE)
            phrase = speech[dice.rng.integers(len(speech) - length) :][:length]
            phrase = phrase * signal.windows.tukey(length, 800 / length) * dice.decibels(-4, 4)
            talk[at : at + length] = phrase[: LENGTH - at]
            at += length + round(dice.rng.exponential(pause) * RATE)
        low, tilt = dice.between(40, 200), dice.uniform(-0.4, 0.4)
        return unit(dice.coloured(talk, 0.4, low, dice.uniform(6500, 12_000), tilt))

    def _stretch(self, sound: Floats, length: int) -> Floats:
        """A random part, played a little too fast or too slowly."""
        speed = round(self._dice.between(0.85, 1.25), 2)
        start = self._dice.rng.integers(len(sound))
        part = sound.take(start + np.arange(int(length * speed) + 9), mode="wrap")
        return soxr.resample(part, RATE * speed, RATE)[:length]

    def _tune(self) -> Floats:
        """Held chords, which stand for signalling tones."""
        dice = self._dice
        notes, length = [], round(dice.between(0.2, 4) * RATE)
        for _ in range(LENGTH // length + 1):
            partials = np.outer([dice.between(100, 1200) for _ in range(3)], [1, 2, 3, 5]).ravel()
            waves = np.sin(np.outer(2 * np.pi * partials / RATE, np.arange(length)))
            notes.append(dice.rng.random(12) ** 4 @ waves * signal.windows.tukey(length, 0.05))
        return unit(np.concatenate(notes)[:LENGTH])

    def _steady_noise(self) -> Floats:
        return unit(self._dice.coloured(self._dice.white(), 0.5, tilt=self._dice.uniform(-1, 0.1)))

    def _noise(self) -> Floats:
        dice, noise = self._dice, self._steady_noise()
        if dice.chance(0.35):
            recorded = self._stretch(dice.pick(self._sounds.noise), LENGTH)
            noise = unit(unit(dice.coloured(recorded, 0.5)) + noise * dice.decibels(-25, 0))
        if dice.chance(0.45):  # The rumble of fans and traffic.
            rumble = dice.coloured(dice.white(), 0.6, 20, dice.between(40, 160))
            rumble = signal.lfilter([1], [1, -0.97], rumble + 0.003 * dice.white())
            noise = noise + unit(rumble) * np.exp(0.3 * dice.wander(0.3)) * dice.decibels(-5, 18)
        if dice.chance(0.2):  # Hum.
            base = 2 * np.pi * dice.pick((50, 60, 100, 120, dice.between(60, 500))) / RATE
            phases = (base * TIME % (2 * np.pi)).astype(np.float32)
            hum = sum(dice.rng.random() ** 3 * np.sin(k * phases) for k in range(1, 7))
            noise = noise + unit(hum) * dice.decibels(-15, 5)
        if dice.chance(0.25):  # Knocks and clicks, some as the device starts.
            knocks = np.zeros(LENGTH)
            knocks[[*dice.rng.integers(LENGTH, size=6), dice.rng.integers(600)]] = dice.rng.random(
                7
            )
            knocks = signal.lfilter([1], [1, -1 + 1 / dice.between(30, 800)], knocks**2)
            knock = dice.coloured(knocks * dice.white(), 0.8, tilt=dice.uniform(-1, 0))
            noise = noise + unit(knock) * dice.decibels(-12, 6)
        return noise
