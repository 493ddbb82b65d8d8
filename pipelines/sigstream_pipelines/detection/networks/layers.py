"""The two networks of Baras, section 5. Each turns a window of samples into a log-likelihood ratio.

    quadratic:  Σ Dᵢ (W y)ᵢ² + vᵀy + c,    where Wᵀ D W = (Σ₂⁻¹ − Σ₁⁻¹)/2; exact for Gaussian models
    trained:    uᵀ σ(W y + b) + c,         the output node before its sigmoid

A window is flat, oldest sample first, with a sample's channels together.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
from pydantic import model_validator

from sigstream_pipelines.block import Floats
from sigstream_pipelines.detection.detector import saved_array
from sigstream_pipelines.detection.evidence import Evidence, EvidenceSource
from sigstream_pipelines.detection.zakai.stationary import Gaussian
from sigstream_pipelines.errors import BadInput, ConfigError
from sigstream_pipelines.stage import Settings, State

_LARGEST = 1e100  # Samples are held to this size, so that their squares are finite.


def sigmoid(z: Floats) -> Floats:
    return 0.5 + 0.5 * np.tanh(0.5 * z)


class QuadraticNetwork:
    """The exact test between two Gaussian laws of a window."""

    def __init__(self, h1: Gaussian, h2: Gaussian) -> None:
        self._laws = (h1, h2)
        # About h1's mean, so that a large common offset costs no digits.
        gap = h2.mean - h1.mean
        precisions = [np.linalg.inv(law.covariance) for law in self._laws]
        self._gains, columns = np.linalg.eigh((precisions[1] - precisions[0]) / 2)
        self._weights = np.ascontiguousarray(columns.T)
        self._linear = -precisions[1] @ gap
        volumes = [np.linalg.slogdet(law.covariance)[1] for law in self._laws]
        self._bias = (volumes[1] - volumes[0] - self._linear @ gap) / 2

    def __call__(self, window: Floats) -> float:
        """The ratio for the values that are there: missing ones are integrated out."""
        seen = ~np.isnan(window)
        if not seen.all():
            laws = (Gaussian(g.mean[seen], g.covariance[np.ix_(seen, seen)]) for g in self._laws)
            return QuadraticNetwork(*laws)(window[seen]) if seen.any() else 0.0
        y = window - self._laws[0].mean
        hidden = (self._weights * y).sum(axis=1) ** 2
        return float((self._gains * hidden).sum() + (self._linear * y).sum() + self._bias)


class TrainedNetwork(Settings):
    """The `network` table. `weights` has a row for each hidden node."""

    weights: tuple[tuple[float, ...], ...]
    biases: tuple[float, ...]
    output_weights: tuple[float, ...]
    output_bias: float

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({len(row) for row in self.weights}) != 1:
            raise ConfigError("weights", "should be rows of one length, one for each hidden node")
        for key in ("biases", "output_weights"):
            if len(getattr(self, key)) != len(self.weights):
                raise ConfigError(key, f"should have {len(self.weights)} entries, as `weights` has")
        if max(np.abs(array).max(initial=0) for array in self._arrays) > _LARGEST:
            raise ConfigError("weights", f"should be no larger than {_LARGEST:g}")
        return self

    @cached_property
    def _arrays(self) -> tuple[Floats, ...]:
        return tuple(map(np.array, (self.weights, self.biases, self.output_weights)))

    def __call__(self, window: Floats) -> float:
        """The ratio, or 0 if a value is missing: the network has never met such a window."""
        if np.isnan(window).any():
            return 0.0
        weights, biases, output = self._arrays
        hidden = sigmoid((weights * window).sum(axis=1) + biases)
        return float((output * hidden).sum() + self.output_bias)


class Windows(EvidenceSource):
    """Cuts a stream into windows end to end, and gives each one's ratio at its last sample."""

    def __init__(self, network: Callable[[Floats], float], length: int, channels: int) -> None:
        self._network, self._length = network, length
        self._waiting: Floats = np.empty((0, channels))

    def weigh(self, samples: Floats) -> Evidence:
        rows = np.concatenate((self._waiting, samples.clip(-_LARGEST, _LARGEST)))
        llr = np.zeros(len(samples))
        for stop in range(self._length, len(rows) + 1, self._length):
            window = rows[stop - self._length : stop].ravel()
            llr[stop - len(self._waiting) - 1] = self._network(window)
        self._waiting = rows[len(rows) - len(rows) % self._length :].copy()
        return Evidence.without_grid(llr)

    def save(self) -> State:
        return {"waiting": self._waiting.copy()}

    def restore(self, state: State) -> None:
        waiting = saved_array(state, "waiting", None, self._waiting.shape[1])
        if len(waiting) >= self._length:
            raise BadInput("the state is of a detector with a longer `window`")
        self._waiting = waiting
