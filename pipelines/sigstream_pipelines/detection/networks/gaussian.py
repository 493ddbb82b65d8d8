"""The joint law of a window of samples under a linear hypothesis: equation (46) of Baras."""

import numpy as np

from sigstream_pipelines.detection.hypothesis import Equations
from sigstream_pipelines.detection.zakai.stationary import Gaussian, is_affine, linearised, lyapunov
from sigstream_pipelines.errors import ConfigError

_NEEDS = 'method = "quadratic" needs a Gaussian model, so this must be {}; or use method = "zakai"'


def window_law(equations: Equations, dt: float, length: int) -> Gaussian:
    """cov(y(t + k), y(t)) = C Fᵏ P Cᵀ, with the noise's variance added on the diagonal."""
    states = equations.states
    _require_linear(equations)
    mean, view = linearised(equations.observe, states)
    noise = linearised(equations.noise, states)[0]
    if not ((noise > 1e-50) & (noise < 1e50)).all():
        raise ConfigError("noise", "must be above 0, and finite")
    lags = np.zeros((length, len(mean), len(mean)))
    if equations.hidden:
        from scipy.linalg import expm

        push, slope = linearised(equations.drift, states)
        if np.linalg.eigvals(slope).real.max() >= 0:
            raise ConfigError("drift", _NEEDS.format('stable, as "-x" is'))
        mean = mean - view @ np.linalg.solve(slope, push)
        lagged = lyapunov(slope, linearised(equations.diffusion, states)[0] ** 2)
        transition = expm(slope * dt)
        for lag in range(length):
            lags[lag], lagged = view @ lagged @ view.T, transition @ lagged
    lags[0] += np.diag(noise**2)
    blocks = [
        [lags[row - column] if row >= column else lags[column - row].T for column in range(length)]
        for row in range(length)
    ]
    covariance = np.block(blocks)
    scale = np.sqrt(np.diag(covariance))
    if (
        not np.isfinite(covariance).all()
        or np.linalg.cond(covariance / scale / scale[:, None]) > 1e13
    ):
        raise ConfigError("noise", "is too small beside the signal to invert a window's covariance")
    return Gaussian(np.tile(mean, length), covariance)


def _require_linear(equations: Equations) -> None:
    states = equations.states
    for key in ("drift", "observe"):
        if not is_affine(getattr(equations, key), states):
            raise ConfigError(key, _NEEDS.format("linear in the state"))
    for key in ("diffusion", "noise"):
        formulas = getattr(equations, key)
        if any(formula.axes for formula in formulas) or not is_affine(formulas, states):
            raise ConfigError(key, _NEEDS.format("a constant"))
    if equations.prior is not None:
        raise ConfigError("prior", _NEEDS.format("left out"))
