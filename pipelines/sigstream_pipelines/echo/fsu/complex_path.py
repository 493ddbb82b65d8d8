"""Complex signals: the sample-by-sample FTF in NumPy, kept stable by the same rebuild."""

import numpy as np

from sigstream_pipelines.echo.fsu.core import LEAST_LOADING, REBUILD_AFTER, TOLERANCE
from sigstream_pipelines.echo.fsu.reference import Ftf, Signal, data_matrix
from sigstream_pipelines.echo.part import Part


class ComplexFilter(Ftf, Part):
    """Gives the results of the compiled filter, at O(N) a sample."""

    saved = (
        "weights", "past", "a", "b", "c", "alpha", "beta", "gamma",
        "_rho", "_loading", "_peak", "_age",
    )  # fmt: skip

    def __init__(self, taps: int, forgetting: float, prior: float) -> None:
        super().__init__(taps, forgetting, prior)
        self.weights, self.past, self.a, self.b, self.c = (
            row.astype(complex) for row in (self.weights, self.past, self.a, self.b, self.c)
        )
        self.rebuilds = 0
        self._rho = np.zeros(taps + 1, complex)
        self._loading = self.alpha
        self._peak = 0.0
        self._age = 0

    def take_block(self, x: Signal, d: Signal) -> tuple[Signal, Signal]:
        """The errors of the filter as it stood before the block, and before each sample."""
        rows = data_matrix(self.past, x)
        before = d - rows[:, :-1] @ self.weights
        errors = np.empty(len(x), complex)
        for n, row in enumerate(rows):
            self._peak = max(self._peak, self._rho[0].real, abs(row[0]) ** 2)
            sound = abs((1 - self.c @ row) * self.gamma - 1) < TOLERANCE
            loaded = self.alpha > 0.01 * LEAST_LOADING * self._peak
            if not (sound and loaded) or self._age * (1 - self.forgetting) >= REBUILD_AFTER:
                if not sound and self._age < len(row):
                    self._loading = min(10 * self._loading, max(self._loading, self._peak))
                self._rebuild()
            errors[n] = self._step(row, d[n])
            self._rho = self.forgetting * self._rho + np.conj(row[0]) * row
            self._loading *= self.forgetting
            self._age += 1
        return before, errors

    def _rebuild(self) -> None:
        """The recursion of `rebuild.py`, with its conjugates."""
        self._loading = max(self._loading, LEAST_LOADING * self._peak, 1e-100)
        forward = backward = np.ones(1, complex)
        gain = np.zeros(0, complex)
        alpha = beta = self._rho[0].real + self._loading
        inverse_gamma = 1.0
        for m in range(len(self.past)):
            p = complex(backward @ self.past[: m + 1])
            beta = (beta - abs(p) ** 2 * inverse_gamma) / self.forgetting
            gain = np.append(gain, 0)
            backward = backward - p * gain
            gain = gain - backward * np.conj(p) * inverse_gamma / (self.forgetting * beta)
            inverse_gamma += abs(p * inverse_gamma) ** 2 / (self.forgetting * beta)
            delta = backward @ self._rho[1 : m + 2]
            a, b = np.append(forward, 0), np.append(0, backward)
            forward, backward = a - np.conj(delta) / beta * b, b - delta / alpha * a
            alpha, beta = alpha - abs(delta) ** 2 / beta, beta - abs(delta) ** 2 / alpha
        self.a, self.b, self.c = forward, backward, np.append(0, gain)
        self.alpha, self.beta, self.gamma = alpha, beta, 1 / inverse_gamma
        self._peak /= 10
        self._age = 0
        self.rebuilds += 1
