"""Where a diffusion spends its time, found from its formulas before there is a grid.

A state that moves alone has the density exp(∫ 2f/g²)/g². Coupled states are matched with a Gaussian
by statistical linearisation, which is exact for linear models.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sigstream_pipelines.block import Floats
from sigstream_pipelines.detection.formula import Formula
from sigstream_pipelines.detection.hypothesis import Equations
from sigstream_pipelines.errors import ConfigError

_SEARCHED = 1e15  # A state is looked for between this size and its inverse, whatever its units.
_PROBES = 2_000  # Points in each zoom: the first has them 3.5% apart.


@dataclass(frozen=True)
class Gaussian:
    mean: Floats
    covariance: Floats


def extent(equations: Equations, reach: float) -> list[tuple[float, float]]:
    """For each state, the interval that is to it what ±`reach` deviations are to a Gaussian."""
    alone = [equations.moves_alone(axis) for axis in range(equations.states)]
    matched = None if all(alone) else match_gaussian(equations)
    intervals = []
    for axis in range(equations.states):
        interval = None
        if alone[axis]:
            interval = _lone_extent(equations, axis, reach**2 / 2)
        elif matched is not None:
            half = reach * np.sqrt(matched.covariance[axis, axis])
            interval = (matched.mean[axis] - half, matched.mean[axis] + half)
        if interval is None or not interval[1] - interval[0] > 1e-11 * abs(interval[0]):
            raise ConfigError(
                "domain",
                "can't be chosen, since no stationary density was found; make `drift` pull the "
                'state back, as "-x" does, with a `diffusion` above 0, or add domain = [low, high]',
            )
        intervals.append((float(interval[0]), float(interval[1])))
    return intervals


def _lone_extent(equations: Equations, axis: int, depth: float) -> tuple[float, float] | None:
    """Zoom in from all scales at once to where the log density is within `depth` of its peak."""
    half = np.geomspace(1 / _SEARCHED, _SEARCHED, _PROBES)
    x = np.concatenate((-half[::-1], half))
    for zoom in range(12):
        log_density = _log_density(equations, axis, x)
        inside = np.flatnonzero(log_density > -depth)
        if not len(inside) or (zoom == 0 and (inside[0] == 0 or inside[-1] == len(x) - 1)):
            return None
        if zoom and inside[-1] - inside[0] > _PROBES // 2:
            return x[inside[0]], x[inside[-1]]
        x = np.linspace(x[max(inside[0] - 2, 0)], x[min(inside[-1] + 2, len(x) - 1)], _PROBES)
    return None


def _log_density(equations: Equations, axis: int, x: Floats) -> Floats:
    """The log of the stationary density over its peak; −inf where the state can't be."""
    state = [x] * equations.states
    with np.errstate(all="ignore"):
        variance = np.broadcast_to(equations.diffusion[axis](state) ** 2, x.shape)
        slope = 2 * equations.drift[axis](state) / variance
        rise = np.clip((slope[1:] + slope[:-1]) / 2 * np.diff(x), -1e100, 1e100)
        log_density = np.full(len(x), -np.inf)
        defined = np.flatnonzero(np.isfinite(slope) & np.isfinite(variance))
        if len(defined) < 2:
            return log_density
        rise = np.nan_to_num(rise[defined[:-1]]) - np.diff(np.log(variance[defined]))
    # Sums that start far out lose all their digits, so start at a peak, and move to any higher.
    turns = np.flatnonzero((np.append(1, rise) > 0) & (np.append(rise, -1) <= 0))
    peak = int(turns[np.argmin(np.abs(x[defined[turns]]))])
    for _ in range(2):
        height = np.concatenate((-np.cumsum(rise[:peak][::-1])[::-1], [0], np.cumsum(rise[peak:])))
        peak = int(np.argmax(height))
    log_density[defined] = height - height[peak]
    return log_density


def match_gaussian(equations: Equations) -> Gaussian | None:
    """The Gaussian that is stationary for the drift's own regression line under it, if any."""
    states = equations.states
    draws = np.random.default_rng(0).standard_normal((states, 256))
    draws = np.hstack((draws, -draws))
    unit = np.linalg.solve(np.linalg.cholesky(draws @ draws.T / draws.shape[1]), draws)
    mean, covariance = np.zeros(states), np.eye(states)
    with np.errstate(all="ignore"):
        for _ in range(300):
            try:
                root = np.linalg.cholesky(covariance)
                x = list(mean[:, np.newaxis] + root @ unit)
                drift = np.array([f(x) + 0 * x[0] for f in equations.drift])
                power = np.array([np.mean(g(x) ** 2) for g in equations.diffusion])
                slope = drift @ unit.T / unit.shape[1] @ np.linalg.inv(root)
                if np.linalg.eigvals(slope).real.max() >= 0:
                    covariance = 2 * covariance  # Perhaps a hill between wells: look wider.
                    continue
                shift = -np.linalg.solve(slope, drift.mean(axis=1))
                change = lyapunov(slope, power) - covariance
            except np.linalg.LinAlgError:
                return None
            spread = np.sqrt(np.diag(covariance))
            if max(abs(shift / spread).max(), abs(np.diag(change) / spread**2).max()) < 1e-6:
                return Gaussian(mean + shift, covariance + change)
            growth = max(1.0, float((np.diag(change) / spread**2).max()))
            mean, covariance = mean + shift / 2, covariance + change / (4 * growth)
    return None


def lyapunov(slope: Floats, power: Floats) -> Floats:
    """The stationary covariance P of a linear model: slope·P + P·slopeᵀ + diag(power) = 0."""
    identity = np.eye(len(slope))
    operator = np.kron(slope, identity) + np.kron(identity, slope)
    return np.asarray(np.linalg.solve(operator, -np.diag(power).ravel()), float).reshape(
        slope.shape
    )


def linearised(formulas: Sequence[Formula], states: int) -> tuple[Floats, Floats]:
    """The values at 0, and the slopes from there to each unit vector."""
    corners = list(np.eye(states, states + 1, 1))
    values = np.array([np.broadcast_to(formula(corners), states + 1) for formula in formulas])
    with np.errstate(all="ignore"):
        return values[:, 0], values[:, 1:] - values[:, :1]


def is_affine(formulas: Sequence[Formula], states: int) -> bool:
    """Whether the formulas follow straight lines, judged at points of all sizes."""
    offset, slope = linearised(formulas, states)
    x = np.random.default_rng(0).standard_normal((states, 64)) * np.geomspace(1e-3, 1e6, 64)
    values = np.array([formula(list(x)) + 0 * x[0] for formula in formulas])
    with np.errstate(all="ignore"):
        error = abs(values - slope @ x - offset[:, np.newaxis])
        size = abs(slope) @ abs(x) + abs(offset)[:, np.newaxis] * (1 + 1e-6 * abs(x).sum(axis=0))
    return bool(np.isfinite(error).all() and (error <= 1e-8 * size).all())
