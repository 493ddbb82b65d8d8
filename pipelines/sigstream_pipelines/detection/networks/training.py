"""Back-propagation for the three-layer network: equations (59) to (61) of Baras.

The loss is cross-entropy with both conditions equally likely, in place of the paper's squared
error, since the output node's input then estimates the log-likelihood ratio. Steps are Adam's.
"""

from typing import Any, NamedTuple

import numpy as np

from sigstream_pipelines.block import Floats
from sigstream_pipelines.detection.networks.layers import sigmoid
from sigstream_pipelines.errors import BadInput

HIDDEN = 32  # Nodes: two for each sample of a usual window, as a square takes two sigmoids.
_STEPS = 6_000  # A few seconds' worth. The best step is kept, so more can only cost time.
_BATCH = 128  # Windows of each condition.
_DECAY = 1e-4  # Of the first layer's weights, which keeps its nodes from saturating.
_FEWEST = 200  # Windows in the smaller part of a recording: fewer can't tell which step is best.


class Layers(NamedTuple):
    weights: Floats
    biases: Floats
    output_weights: Floats
    output_bias: Floats


def forward(layers: Layers, windows: Floats) -> tuple[Floats, Floats]:
    """The hidden nodes' outputs, and the log-likelihood ratio."""
    weights, biases, output, bias = layers
    hidden = sigmoid(windows @ weights.T + biases)
    return hidden, hidden @ output + bias


def loss(layers: Layers, windows: Floats, is_h1: Floats) -> float:
    return float(np.logaddexp(0, (1 - 2 * is_h1) * forward(layers, windows)[1]).mean())


def gradient(layers: Layers, windows: Floats, is_h1: Floats) -> Layers:
    """The slope of `loss`, by passing each window's error back through the layers."""
    hidden, llr = forward(layers, windows)
    error = (sigmoid(llr) - is_h1) / len(windows)
    hidden_error = np.outer(error, layers.output_weights) * hidden * (1 - hidden)
    return Layers(
        hidden_error.T @ windows, hidden_error.sum(axis=0), error @ hidden, error.sum(keepdims=True)
    )


def train(h1: Floats, h2: Floats, window: int) -> dict[str, Any]:
    """The `network` table. The last quarter of each recording only says which step to keep."""
    both = np.concatenate((h1, h2))
    centre, unit = (np.tile(f(both, axis=0), window) for f in (np.nanmean, np.nanstd))
    parts = [np.split(values, [len(values) * 3 // 4]) for values in (h1, h2)]
    taught, held = (
        [(_windows(part, window) - centre) / unit for part in pair]
        for pair in zip(*parts, strict=True)
    )
    weights, biases, output, bias = _descend(taught, held)
    # The standardising goes into the first layer. Rounding comes first, for the biases to absorb.
    weights = _short(weights / unit)
    return {
        "weights": weights.tolist(),
        "biases": (biases - weights @ centre).round(5).tolist(),
        "output_weights": _short(output).tolist(),
        "output_bias": _short(bias).item(),
    }


def _short(values: Floats) -> Floats:
    return np.array([float(f"{value:.5g}") for value in values.flat]).reshape(values.shape)


def _windows(values: Floats, window: int) -> Floats:
    """Every complete run of `window` samples, or an even choice of them from a long recording."""
    starts = np.arange(0, len(values) - window + 1, 1 + len(values) * values.shape[1] // 200_000)
    runs = values[starts[:, np.newaxis] + np.arange(window)].reshape(-1, window * values.shape[1])
    complete: Floats = runs[~np.isnan(runs).any(axis=1)]
    if len(complete) < _FEWEST:
        raise BadInput(
            f"a network needs at least {4 * (_FEWEST + window):,} samples of each condition, with "
            'few gaps; record for longer, or use the method "zakai"'
        )
    return complete


def _descend(taught: list[Floats], held: list[Floats]) -> Layers:
    random = np.random.default_rng(0)
    inputs = taught[0].shape[1]
    layers = Layers(
        random.standard_normal((HIDDEN, inputs)) / np.sqrt(inputs),
        random.normal(0, 2, HIDDEN),  # Off centre, where a sigmoid bends and so can square.
        np.zeros(HIDDEN),
        np.zeros(1),
    )
    momentum, power = [0 * layer for layer in layers], [0 * layer for layer in layers]
    is_h1 = np.repeat([1.0, 0.0], _BATCH)
    held = [windows[:: 1 + len(windows) // 5_000] for windows in held]
    best, lowest = layers, np.inf
    for step in range(1, _STEPS + 1):
        batch = np.concatenate([w[random.integers(len(w), size=_BATCH)] for w in taught])
        slopes = gradient(layers, batch, is_h1)
        slopes.weights[:] += _DECAY * layers.weights
        momentum = [0.9 * m + 0.1 * g for m, g in zip(momentum, slopes, strict=True)]
        power = [0.99 * p + 0.01 * g**2 for p, g in zip(power, slopes, strict=True)]
        rate = 0.03 * (1 - step / (_STEPS + 1))
        layers = Layers._make(
            layer - rate * m / (np.sqrt(p) + 1e-8)
            for layer, m, p in zip(layers, momentum, power, strict=True)
        )
        if step % 50 == 0:
            found = loss(layers, held[0], np.ones(1)) + loss(layers, held[1], np.zeros(1))
            if found < lowest:
                best, lowest = layers, found
    return best
