"""Calls made from the demo's speech and a simulated room, and how well they were cleaned."""

from functools import cache
from importlib.resources import files

import numpy as np
import soundfile
from scipy import signal

from sigstream_pipelines.echo import EchoCanceller

RATE = 16_000


@cache
def _recording(side):
    return soundfile.read(files("sigstream.demo") / f"{side}.flac")[0]


def speech(side, seconds):
    """The "far" or the "near" talker, at −26 dB of full scale."""
    samples = np.resize(_recording(side), round(seconds * RATE))
    return 0.05 * (samples - samples.mean()) / samples.std()


def echo_of(far, delay_ms=5, room=0):
    response = np.random.default_rng(room).normal(0, 0.02, 2400) * np.exp(-np.arange(2400) / 350)
    response[0] = 0.5
    return signal.fftconvolve(far, np.pad(response, (round(delay_ms * 16), 0)))[: len(far)]


def hiss(length, level=2e-4, seed=0):
    return np.random.default_rng(100 + seed).normal(0, level, length)


def heard(far, **room):
    return echo_of(far, **room) + hiss(len(far))


def switched(before, after, seconds):
    return np.r_[before[: seconds * RATE], after[seconds * RATE :]]


def cancelled(far, mic, rate=RATE, **settings):
    """The whole output, and the canceller as it ended."""
    canceller = EchoCanceller(rate, **settings)
    return np.concatenate((canceller.process(far, mic), canceller.flush())), canceller


def decibels(over, under, start=0.0, stop=None, rate=RATE):
    """The ratio of two signals' energies between two times."""
    span = slice(round(start * rate), stop and round(stop * rate))
    return 10 * np.log10(np.sum(over[span] ** 2) / (np.sum(under[span] ** 2) + 1e-30))
