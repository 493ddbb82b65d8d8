"""A hypothesis for several channels: each is a weighted sum of a few levels, with its own noise."""

import math
from typing import NamedTuple

import numpy as np

from sigstream_pipelines.block import Floats
from sigstream_pipelines.detection.fitting.families import (
    ChannelModel,
    Table,
    fit_level,
    rounded,
    weighted_sum,
)
from sigstream_pipelines.detection.fitting.likelihood import linear_loglik, maximise
from sigstream_pipelines.detection.formula import state_names

_POLISHING_SAMPLES = 10_000  # As many as the joint search reads, which keeps it to seconds.
_LEAST_NOISE = 0.01  # Of a channel's spread: two copies of one channel would otherwise have none.


class _Mixture(NamedTuple):
    """In units of each channel's spread, and of one sample."""

    decay: Floats
    view: Floats
    noise: Floats


def fit_mixture(values: Floats, dt: float, gaussian: bool) -> Table:
    """Without `gaussian` the model must suit a grid, so it has two states at most."""
    centre, unit = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    standard = np.ascontiguousarray((values - centre) / unit)
    decay, view, noise = _polished(_unmixed(standard, 8 if gaussian else 2), standard)
    names = state_names(len(decay))
    table: Table = {}
    if names:
        table["drift"] = [f"-{d / dt:.4g}*{name}" for d, name in zip(decay, names, strict=True)]
        table["diffusion"] = [float(f"{math.sqrt(2 * d / dt):.4g}") for d in decay]
    table["observe"] = [
        weighted_sum(rounded(mean, spread * size), dict(zip(names, spread * row, strict=True)))
        for mean, spread, size, row in zip(centre, unit, noise, view, strict=True)
    ]
    return table | {"noise": [float(f"{size:.4g}") for size in unit * noise]}


def _unmixed(standard: Floats, states: int) -> _Mixture:
    """A first guess: uncorrelated sources, slowest first, each fitted by itself."""
    filled = np.nan_to_num(standard)
    power, axes = np.linalg.eigh(filled.T @ filled / len(filled))
    axes, spread = axes[:, power > 1e-6], np.sqrt(power[power > 1e-6])
    white = filled @ axes / spread
    rotation = np.linalg.eigh(white[1:].T @ white[:-1] + white[:-1].T @ white[1:])[1][:, ::-1]
    sources, mixing = (standard @ axes / spread @ rotation).T, axes * spread @ rotation
    models = [fit_level(y) if rank < states else ChannelModel() for rank, y in enumerate(sources)]
    scale, decay, noise = np.array([(c.scale, c.decay, c.noise) for c in models]).T
    return _Mixture(decay[scale > 0], (mixing * scale)[:, scale > 0], np.sqrt(mixing**2 @ noise**2))


def _polished(guess: _Mixture, standard: Floats) -> _Mixture:
    """All parameters at once, by maximum likelihood."""
    channels, states = guess.view.shape

    def unpacked(point: Floats) -> _Mixture:
        decay, noise, view = np.split(point, [states, states + channels])
        return _Mixture(
            np.exp(decay.clip(-math.log(len(standard)), 1.1)),
            view.reshape(channels, states),
            np.hypot(np.exp(noise.clip(-9, 9)), _LEAST_NOISE),
        )

    def loglik(point: Floats) -> Floats:
        decay, view, noise = unpacked(point)
        return linear_loglik(standard[:_POLISHING_SAMPLES], np.diag(np.exp(-decay)), view, noise)

    start = np.concatenate((np.log(guess.decay), np.log(guess.noise), guess.view.ravel()))
    return unpacked(maximise(loglik, start, runs=1_500))
