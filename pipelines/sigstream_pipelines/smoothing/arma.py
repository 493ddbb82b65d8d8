"""Multichannel ARMA models, and their normal equations as a perturbed-circulant system.

The unknowns are u₁₋ᵧ … u_N. Each sample adds the same block D to the normal matrix, one place
further down the diagonal, so the matrix is block Toeplitz but for its first and last γ blocks. It
is thus a block circulant H less a small Ψ in the corners. Hsue and Yagle (1994) first eliminate γ
unknowns at each end. Keeping them leaves Ψ the same size, needs no division, gives the boundary
estimates with the rest, and serves a window of any length.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sigstream_pipelines import kalman, matrices
from sigstream_pipelines.block import Floats
from sigstream_pipelines.errors import ConfigError
from sigstream_pipelines.smoothing.result import Smoothed

Array: TypeAlias = NDArray[Any]  # Of doubles or of fractions.

UNDETERMINED = "the window is too short to determine the model's lags, or never sees one; set Q0"


class ArmaModel:
    """uₖ₊₁ = Σ Aᵢ·uₖ₊₁₋ᵢ + N(0, K), seen as zₖ = Σ Cᵢ·uₖ₊₁₋ᵢ + N(0, R), for i from 1 to γ.

    A and C are lists of matrices, or of numbers for one channel; the shorter is filled with zeros.
    Q0 is the covariance of u₁₋ᵧ … u₀, and without it nothing is known of them. The covariances must
    be positive definite. Raises `ConfigError`.
    """

    def __init__(
        self, A: ArrayLike, C: ArrayLike, K: ArrayLike, R: ArrayLike, Q0: ArrayLike | None = None
    ) -> None:
        ar, ma = _lags("A", A), _lags("C", C)
        self.channels = m = ar.shape[1]
        self.measurements = q = ma.shape[1]
        if ar.shape[2] != m:
            raise ConfigError("A", "should be a list of square matrices, or of numbers, A₁ first")
        if ma.shape[2] != m:
            raise ConfigError("C", f"should be a list of matrices with {m} columns, as A's have")
        self.order = max(len(ar), len(ma))
        self.A, self.C = (np.pad(c, ((0, self.order - len(c)), (0, 0), (0, 0))) for c in (ar, ma))
        self.K = _definite("K", K, m, "a row and a column for each channel of A")
        self.R = _definite("R", R, q, "a row and a column for each row of C₁")
        why = "a row and a column for each channel at each lag, oldest first"
        self.Q0 = None if Q0 is None else _definite("Q0", Q0, m * self.order, why)

    @cached_property
    def state_space(self) -> kalman.Model:
        """The same model for the Kalman filter, with the state uₖ₊₁₋ᵧ … uₖ."""
        m, n = self.channels, self.channels * self.order
        F, Q = np.eye(n, k=m), np.zeros((n, n))
        F[-m:], Q[-m:, -m:] = np.hstack(list(self.A[::-1])), self.K
        return kalman.Model(F, np.hstack(list(self.C[::-1])), Q, self.R, P0=self.Q0)


class NormalEquations:
    """(H − J·Ψ·Jᵀ)·u = z̃, in the kind of number that `convert` gives and `invert` works in.

    band, psi: as for `sigstream_hardware.rns.PerturbedCirculant`.
    step, seen: they take γ + 1 consecutive u to the noise εₖ, and γ of them to zₖ less its noise.
    """

    def __init__(
        self, model: ArmaModel, convert: Callable[[Floats], Array], invert: Callable[[Array], Array]
    ) -> None:
        m, order = model.channels, model.order
        n = m * order
        self.step = convert(np.hstack([*-model.A[::-1], np.eye(m)]))
        self.seen = convert(np.hstack(list(model.C[::-1])))
        self.step_weights = invert(convert(model.K)) @ self.step
        self.seen_weights = invert(convert(model.R)) @ self.seen
        self.prior = convert(np.zeros((n, n))) if model.Q0 is None else invert(convert(model.Q0))

        measured = self.seen.T @ self.seen_weights
        D = self.step.T @ self.step_weights
        D[m:, m:] += measured
        blocks = D.reshape(order + 1, m, order + 1, m).swapaxes(1, 2)
        self.band = np.array([np.trace(blocks, lag) for lag in range(-order, order + 1)])

        # H also holds the samples before the first and after the last, and joins the two ends.
        head, tail, wrap = -(measured + self.prior), 0 * measured, 0 * measured
        for lag, at in enumerate(range(0, n, m)):
            head[: n - at, : n - at] += D[m + at :, m + at :]
            tail[at:, at:] += D[: n - at, : n - at]
            wrap[at : at + m, : at + m] = np.hstack(list(self.band[2 * order - lag :]))
        self.psi = np.block([[head, wrap.T], [wrap, tail]])


def overlap_add(rows: Array, channels: int) -> Array:
    """The sum of rows that each cover several consecutive u, one place later than the last."""
    pieces = rows.reshape(len(rows), -1, channels)
    total = np.zeros((len(rows) + pieces.shape[1] - 1, channels), rows.dtype)
    for lag in range(pieces.shape[1]):
        total[lag : lag + len(rows)] += pieces[:, lag]
    return total


def by_rts(model: ArmaModel, z: Floats, reason: str | None) -> Smoothed:
    """The same estimates from the square-root smoother, which can do what the transforms can't."""
    m, found = model.channels, kalman.smooth(model.state_space, z)
    x, std = found.x[:, -m:].copy(), found.std[:, -m:].copy()
    return Smoothed(x, "rts", reason, std, before=found.x[0, :-m].reshape(-1, m))


def _lags(key: str, value: object) -> Floats:
    numbers = matrices.array(key, value)
    if numbers.ndim > 3:
        raise ConfigError(key, f"should be a list of matrices, or of numbers, {key}₁ first")
    return numbers.reshape(-1, *(numbers.shape[-2:] if numbers.ndim > 1 else (1, 1)))


def _definite(key: str, value: object, size: int, why: str) -> Floats:
    covariance = matrices.covariance(key, value, size, why=why)
    if not matrices.is_definite(covariance):
        raise ConfigError(
            key, "should be positive definite, as its inverse is needed; rts takes a singular one"
        )
    return covariance
