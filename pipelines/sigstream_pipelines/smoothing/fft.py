"""The perturbed-circulant smoother in floating point, after Jain and Jasiulek.

    y = H⁻¹z̃      b = (I − JᵀH⁻¹J·Ψ)⁻¹Jᵀy      u = y + H⁻¹J·Ψ·b

H⁻¹ is a division for each frequency. Normal equations square the condition number, so the answer
is refined against the model itself, which also shows when it can't be trusted.
"""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from sigstream_hardware.rns.system import edges
from sigstream_pipelines.block import Floats
from sigstream_pipelines.smoothing import arma
from sigstream_pipelines.smoothing.arma import ArmaModel, NormalEquations, by_rts, overlap_add
from sigstream_pipelines.smoothing.result import MISSING, Smoothed, sample_rows

SETTLED = 1e-10  # A correction this small beside the estimates is the last.
PROBE_ROUNDS = 4  # Corrections in which any error must settle, so each gains 2½ digits or more.
MOST_ROUNDS = PROBE_ROUNDS + 2  # Real samples get a margin over the probe.
ILL_CONDITIONED = "the circulant system is too ill-conditioned for floating point"


def smooth_fft(model: ArmaModel, z: ArrayLike) -> Smoothed:
    """Estimate u₀ … u_N from z₀ … z_N. What the transforms can't do falls back to `rts`."""
    rows = sample_rows(z, model.measurements)
    if np.isnan(rows).any():
        return by_rts(model, rows, MISSING)
    if not _determined(model, min(len(rows), model.channels * model.order)):
        return by_rts(model, rows, arma.UNDETERMINED)
    with np.errstate(all="ignore"):
        try:
            u = _solver(model, len(rows) + model.order - 1).estimate(rows)
        except np.linalg.LinAlgError:
            return by_rts(model, rows, ILL_CONDITIONED)
    return Smoothed(u[model.order - 1 :], "fft", before=u[: model.order - 1])


class _Solver:
    """All that depends only on the model and the number of unknowns."""

    def __init__(self, model: ArmaModel, length: int) -> None:
        self._order, m = model.order, model.channels
        self._equations = equations = NormalEquations(model, np.array, np.linalg.inv)
        self._edge = edge = edges(model.order, length)
        column = np.zeros((length, m, m))
        np.add.at(column, (model.order - np.arange(len(equations.band))) % length, equations.band)
        self._inverse = np.linalg.inv(np.fft.rfft(column, axis=0))
        corners = np.fft.irfft(self._inverse, length, axis=0)[edge[:, np.newaxis] - edge]
        feedback = corners.swapaxes(1, 2).reshape(equations.psi.shape) @ equations.psi
        self._gain = equations.psi @ np.linalg.inv(np.eye(len(feedback)) - feedback)
        self._weights = np.sqrt(np.diagonal(equations.band[model.order]))  # To even out units.
        # A small correction proves nothing unless corrections shrink every kind of error. With
        # samples of zero, the estimates are their own error.
        error = np.random.default_rng(0).uniform(-1, 1, (length, m)) / self._weights
        silence = np.zeros((length + 1 - model.order, model.measurements))
        for _ in range(PROBE_ROUNDS):
            error += self._solve(self._residual(silence, error))
        if not self._size(error) < SETTLED:
            raise np.linalg.LinAlgError

    def estimate(self, z: Floats) -> Floats:
        m = len(self._weights)
        u = self._solve(overlap_add(_product(z, self._equations.seen_weights), m))
        for _ in range(MOST_ROUNDS):
            correction = self._solve(self._residual(z, u))
            u += correction
            if self._size(correction) <= SETTLED * self._size(u) < np.inf:
                return u
        raise np.linalg.LinAlgError

    def _size(self, u: Floats) -> float:
        return float(np.abs(u * self._weights).max())

    def _solve(self, rhs: Floats) -> Floats:
        y, push = self._deconvolve(rhs), np.zeros_like(rhs)
        forces = self._gain @ y[self._edge].ravel()
        np.add.at(push, self._edge, forces.reshape(len(self._edge), -1))
        return y + self._deconvolve(push)

    def _deconvolve(self, rhs: Floats) -> Floats:
        spectrum = np.einsum("fij,fj->fi", self._inverse, np.fft.rfft(rhs, axis=0))
        return np.fft.irfft(spectrum, len(rhs), axis=0)

    def _residual(self, z: Floats, u: Floats) -> Floats:
        """z̃ less the normal matrix times u, by way of the two noises, which loses fewer digits."""
        equations, m = self._equations, u.shape[1]
        states = sliding_window_view(u.ravel(), self._order * m)[::m]
        misfit = z - _product(states, equations.seen.T)
        residual = overlap_add(_product(misfit, equations.seen_weights), m)
        residual[: self._order] -= (equations.prior @ states[0]).reshape(-1, m)
        if len(z) > 1:
            noise = u[self._order :] + _product(states[:-1], equations.step.T[:-m])
            residual -= overlap_add(_product(noise, equations.step_weights), m)
        return residual


_solver = lru_cache(maxsize=32)(_Solver)


@lru_cache(maxsize=256)
def _determined(model: ArmaModel, samples: int) -> bool:
    if model.Q0 is not None:
        return True
    probe = by_rts(model, np.zeros((samples, model.measurements)), None)
    return not np.isnan(np.append(probe.x, np.asarray(probe.before))).any()


def _product(rows: Floats, matrix: Floats) -> Floats:
    """Without BLAS, whose last bits can depend on its number of threads."""
    product: Floats = np.einsum("ki,ij->kj", rows, matrix)
    return product
