"""Steady noises, on which every alarm is false."""

import numpy as np
from scipy.signal import lfilter


def _correlated(random, count, memory=0.95):
    return lfilter([(1 - memory**2) ** 0.5], [1, -memory], random.standard_normal(count))


_NOISES = {
    "Gaussian": lambda random, count: random.standard_normal(count),
    "Student, 3 degrees": lambda random, count: random.standard_t(3, count),
    "Cauchy": lambda random, count: random.standard_cauchy(count),
    "log-normal": lambda random, count: random.lognormal(size=count),
    "correlated, 0.95": _correlated,
    "correlated, 0.995": lambda random, count: _correlated(random, count, 0.995),
    "quantised": lambda random, count: random.normal(0, 0.4, count).round(),
    "quantised and correlated": lambda random, count: _correlated(random, count).round(),
    "coarse and slow": lambda random, count: (0.4 * _correlated(random, count, 0.99)).round(),
}
NOISES = tuple(_NOISES)


def noise(kind, count, seed=0):
    return np.asarray(_NOISES[kind](np.random.default_rng(seed), count), float)
