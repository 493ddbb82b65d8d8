"""Imaginary devices: what becomes of the far end on its way to the microphone, and within it."""

import numpy as np
import soxr
from scipy import fft, ndimage

from benchmarks.echo.peers import RATE
from benchmarks.echo.training.dice import LENGTH, TIME, Dice, envelope, unit
from sigstream_pipelines.block import Floats


def echo_of(far: Floats, dice: Dice) -> Floats:
    """With a power of 1, before any turn of the volume."""
    played = _mistimed(_loudspeaker(far, dice), dice)
    echo = unit(dice.in_room(played))
    if dice.chance(0.55):  # Someone moves, or the device does.
        moving = dice.wander(dice.between(0.15, 3))
        if dice.chance(0.4):
            moving *= np.clip(2 * dice.wander(1.5), 0, 1)
        echo = echo + unit(dice.in_room(played)) * moving * dice.decibels(-32, -3)
    elif dice.chance(0.2):
        moved = unit(dice.in_room(played)) * dice.decibels(-10, 10)
        echo = np.where(dice.moment(1) > TIME, echo, moved)
    if dice.chance(0.28):
        echo = _half_cancelled(echo, dice)
    echo = unit(echo)
    if dice.chance(0.14):  # The volume knob.
        turned = dice.pick(
            (dice.decibels(-30, -6), dice.decibels(-30, -6), dice.decibels(4, 15), 0)
        )
        ramp = np.clip((TIME - dice.moment(2)) / (RATE * dice.between(0.002, 0.7)), 0, 1)
        echo = echo * (1 + ramp * (turned - 1))
    return echo


def microphone_gain(heard: Floats, dice: Dice) -> Floats:
    """Clipping, or a device's own gain control or noise gate, as a gain at each sample."""
    if dice.chance(0.09):
        return np.minimum(1, heard.std() * dice.between(0.4, 5) / (abs(heard) + 1e-9))
    if dice.chance(0.14):
        level = envelope(unit(heard), dice.between(0.02, 0.5))
        return (level + dice.between(0.03, 0.5)) ** dice.uniform(-0.5, 0.6)
    return np.ones(LENGTH)


def _loudspeaker(played: Floats, dice: Dice) -> Floats:
    if dice.chance(0.25):  # A limiter.
        played = played / (envelope(played, dice.between(0.005, 0.2)) + 0.3) ** dice.uniform(0, 0.7)
    if dice.chance(0.5):
        drive, bias = dice.decibels(-26, -2), dice.uniform(-0.5, 0.5)
        played = np.tanh(drive * played + bias) - np.tanh(bias)
    elif dice.chance(0.2):
        played = np.clip(played, -dice.between(1.5, 6), dice.between(1.5, 6))
    played = unit(played)
    if dice.chance(0.25):  # A case that rattles when it is driven hard.
        rattle = envelope(played, 0.004) ** dice.uniform(1, 2.5) * dice.white()
        played = played + unit(dice.coloured(rattle, 1, 500)) * dice.decibels(-42, -16)
    if dice.chance(0.15):  # A poor resampler, which mirrors the highs.
        mirrored = dice.coloured(played, 0.5, dice.uniform(3000, 6000)) * (1 - TIME % 2 * 2)
        played = played + mirrored * dice.decibels(-20, 0)
    low, high, tilt = dice.between(60, 900), dice.uniform(4500, 9000), dice.uniform(-0.5, 1.0)
    return dice.coloured(played, dice.uniform(0.4, 1.1), low, high, tilt)


def _mistimed(played: Floats, dice: Dice) -> Floats:
    longest = 1.4 if dice.chance(0.05) else 0.4 if dice.chance(0.15) else 0.15
    delay = round(dice.uniform(0, longest) * RATE) if dice.chance(0.85) else 8
    lag = TIME * dice.uniform(-2e-4, 2e-4) * dice.chance(0.3)
    if dice.chance(0.08):
        lag += (dice.moment() < TIME) * dice.pick((0.1, 0.01)) * dice.uniform(-0.5, 1) * RATE
    if dice.chance(0.2):  # A device in the hand, or a sound card that can't keep time.
        lag += dice.wander(dice.uniform(0.3, 2)) * dice.between(0.05, 20)
    elif dice.chance(0.2):  # Time-stretched playback: only the envelope still matches.
        steps = np.repeat(dice.wander(dice.between(0.1, 1))[::320], 320)[:LENGTH]
        lag += 300 + dice.wander(2) * dice.between(20, 150) + np.round(steps * dice.between(5, 80))
    if not lag.any():
        return np.pad(played, (delay, 0))[:LENGTH]
    fine = np.pad(soxr.resample(played, RATE, 8 * RATE), (1, 2))
    at = np.clip(8 * (TIME - (delay + lag).clip(0)) + 1, 0, len(fine) - 2)
    whole = at.astype(int)
    return fine[whole] + (at - whole) * (fine[whole + 1] - fine[whole])


def _half_cancelled(echo: Floats, dice: Dice) -> Floats:
    """What a device's own suppressor lets through: patches of the echo, and its loudest parts."""
    window = np.sin(np.pi * (np.arange(512) + 0.5) / 512)
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(echo, 256), 512)[::256]
    spectra = fft.rfft(frames * window)
    patch = (dice.between(2, 20), dice.between(3, 60))
    patches = unit(ndimage.uniform_filter(dice.rng.standard_normal(spectra.shape), np.int_(patch)))
    whole = unit(ndimage.uniform_filter1d(dice.rng.standard_normal(len(spectra)), 12))
    level = ndimage.uniform_filter(abs(spectra), 3) / (abs(spectra).mean(axis=0) + 1e-9)
    gains = np.exp(patches * dice.uniform(0.2, 1.2) + whole[:, np.newaxis] * dice.uniform(0, 1))
    gains = np.minimum(gains, 3) * np.clip(level, 1e-3, 2) ** dice.uniform(0, 1.2)
    if dice.chance(0.5):  # It does better in the lows, and may take a moment to start.
        late = np.clip(np.arange(len(spectra)) / dice.uniform(20, 250), 0, 1) ** dice.pick((0, 2))
        depth = np.exp(-np.linspace(0, 8000, 257) / dice.between(1000, 6000)) * dice.uniform(1, 5)
        gains *= np.exp(-np.outer(late, depth))
    turns = np.exp(1j * dice.rng.normal(0, dice.between(0.2, 2), spectra.shape))
    halves = (fft.irfft(spectra * gains * turns) * window).reshape(-1, 2, 256)
    return (halves[1:, 0] + halves[:-1, 1]).ravel()
