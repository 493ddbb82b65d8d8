"""Sensors and trackers for the Kalman stage's tests, and one call that runs them through it."""

import numpy as np

from sigstream_pipelines import Block, Pipeline
from support.stages import run

THERMOMETER = {"model": "level", "measurement_std": 0.3, "process_std": 0.01, "gate": 5}
TRACKER = {"model": "gps", "measurement_std": 5, "process_std": 0.2}
DEGREE = np.array([111_194.0, 74_339.0])  # Metres north and east, at 48.2° of latitude.


def room(count, level=19.5, seed=0):
    return list(np.random.default_rng(seed).normal(level, 0.3, count))


def road(t, speed=13.0, seed=0):
    """Fixes good to 5 m of something that goes north-east, and where it truly was."""
    metres = np.outer(t, [0.6, 0.8]) * speed
    noisy = np.random.default_rng(seed).normal(metres, 5)
    return noisy / DEGREE + [48.2, 16.4], metres / DEGREE + [48.2, 16.4]


def metres_off(x, truth):
    return np.hypot(*((x[:, :2] - truth) * DEGREE).T)


def through(keys, values, t=None, fields=None, meter=None, kind="kalman"):
    """The fields of the first message that the values give as one block."""
    table = {key: value for key, value in keys.items() if value is not None}
    stages = Pipeline([{"type": kind, **table}], fields, meter=meter)
    return run(stages, Block.of(values, t))[0].fields
