"""Plain RLS, SU RLS and FTF, written to be read. Signals may be real or complex.

After n samples each holds the weights h that minimise

    Σ λⁿ⁻ⁱ |d(i) − Σₖ h[k] x(i − k)|²  +  μ Σₖ λⁿ⁺ᴺ⁻ᵏ |h[k]|²

where N is `taps`, λ is `forgetting` and μ is `prior`. Each `process` returns the errors that the
filter made before it had learnt from them.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

Signal: TypeAlias = NDArray[Any]  # Real or complex.


def data_matrix(past: Signal, x: ArrayLike) -> Signal:
    """A row for each sample of x, holding it and as many before it as `past` has, newest first."""
    return sliding_window_view(np.concatenate((past[::-1], x)), len(past) + 1)[:, ::-1]


class SuRls:
    """Subsampled-updating RLS: each call is one block, with one update at its end. O(N²L)."""

    def __init__(self, taps: int, forgetting: float, prior: float) -> None:
        self.weights: Signal = np.zeros(taps)
        self._forgetting = forgetting
        self._past: Signal = np.zeros(taps - 1)
        self._inverse: Signal = np.diag(forgetting ** -np.arange(taps, 0, -1.0) / prior)

    def process(self, x: ArrayLike, d: ArrayLike) -> Signal:
        rows = data_matrix(self._past, x)
        errors: Signal = np.asarray(d) - rows @ self.weights
        faded = self._inverse / self._forgetting ** len(rows)
        gain = faded @ rows.conj().T
        inverse_likelihood = (
            np.diag(self._forgetting ** np.arange(1.0 - len(rows), 1)) + rows @ gain
        )
        self.weights = self.weights + gain @ np.linalg.solve(inverse_likelihood, errors)
        inverse = faded - gain @ np.linalg.solve(inverse_likelihood, gain.conj().T)
        self._inverse, self._past = (inverse + inverse.conj().T) / 2, rows[-1, :-1]
        return errors


class Rls(SuRls):
    """Plain RLS, which is SU RLS with blocks of one sample. O(N²) a sample."""

    def process(self, x: ArrayLike, d: ArrayLike) -> Signal:
        step = super().process
        pairs = zip(np.asarray(x), np.asarray(d), strict=True)
        return np.concatenate([step([sample], [desired]) for sample, desired in pairs])


class Ftf:
    """The fast transversal filter. O(N) a sample, and its rounding errors grow by 1/λ a sample.

    a and b predict the newest and the oldest of N + 1 samples from the others, with error energies
    alpha and beta. c is the gain with a zero in front, and gamma its likelihood variable.
    """

    def __init__(self, taps: int, forgetting: float, prior: float) -> None:
        self.weights: Signal = np.zeros(taps)
        self.forgetting = forgetting
        self.past: Signal = np.zeros(taps)
        self.a: Signal = np.append(1.0, np.zeros(taps))
        self.b: Signal = self.a[::-1]
        self.c: Signal = np.zeros(taps + 1)
        self.alpha, self.beta, self.gamma = prior * forgetting**taps, prior, 1.0

    def process(self, x: ArrayLike, d: ArrayLike) -> Signal:
        rows = zip(data_matrix(self.past, x), np.asarray(d), strict=True)
        return np.array([self._step(row, desired) for row, desired in rows])

    def _step(self, row: Signal, desired: Any) -> Any:
        e, r = np.dot(self.a, row), np.dot(self.b, row)
        error = desired - self.weights @ row[:-1]
        c0 = -np.conj(e) / (self.forgetting * self.alpha)
        c1 = np.conj(r) / (self.forgetting * self.beta)
        gain = self.c + c0 * self.a + c1 * self.b
        self.a = self.a + e * self.gamma * self.c
        self.alpha = self.forgetting * self.alpha + abs(e) ** 2 * self.gamma
        self.gamma = 1 / (1 / self.gamma - complex(c0 * e + c1 * r).real)
        self.b = self.b + r * self.gamma * gain
        self.beta = self.forgetting * self.beta + abs(r) ** 2 * self.gamma
        self.weights = self.weights - error * self.gamma * gain[:-1]
        self.c, self.past = np.append(0, gain[:-1]), row[:-1]
        return error
