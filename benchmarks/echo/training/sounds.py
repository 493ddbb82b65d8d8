"""The speech, backgrounds and music to train on, decoded once."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr

from benchmarks.echo.peers import RATE
from sigstream_pipelines.block import Floats


class Sounds(NamedTuple):
    speech: list[Floats]
    noise: list[Floats]
    music: list[Floats]


def load(training: Path, cache: Path) -> Sounds:
    """Each recording in mono at 16 kHz, with a power of 1."""
    kinds = []
    for kind in Sounds._fields:
        if not (kept := cache / f"{kind}.npz").exists():
            np.savez(kept, *map(_decoded, sorted((training / kind).glob("*.opus"))))
        kinds.append(list(np.load(kept).values()))
    return Sounds(*kinds)


def _decoded(path: Path) -> Floats:
    samples, rate = soundfile.read(path, dtype="float32", always_2d=True)
    mono = soxr.resample(samples.mean(axis=1), rate, RATE)
    return mono / mono.std()
