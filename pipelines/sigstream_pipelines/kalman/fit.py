"""Noise levels from a recording, by maximum likelihood."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from sigstream_pipelines import matrices
from sigstream_pipelines.block import Block, Floats
from sigstream_pipelines.errors import BadInput, ConfigError
from sigstream_pipelines.kalman.filter import Recursion
from sigstream_pipelines.kalman.kernels.recursion import COUNT, STREAKS
from sigstream_pipelines.kalman.keys import NAMED, STD_KEYS, BoundModel
from sigstream_pipelines.kalman.model import Model
from sigstream_pipelines.kalman.stage import KalmanConfig
from sigstream_pipelines.registry import configure

REACH = 40.0  # How far the logarithm of a variance may stray from its first guess.
DIGITS = 5
GATE_ROUNDS = 8


def fit_table(block: Block, table: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """Complete a `kalman` stage's table with the noise levels that make a recording most likely.

    If the table has one of the process and the measurement noise, that one is held. If it has both,
    both are fitted again, and matrices keep their correlations and their zeros. With a `gate`, the
    values that it refuses are left out. Raises `ConfigError` or `BadInput`.
    """
    table, channels = {"type": "kalman", **table}, tuple(names)
    lacking = [key for key, std in STD_KEYS.items() if key not in table and std not in table]
    config = configure(table | dict.fromkeys(lacking, 1.0))
    if not isinstance(config, KalmanConfig):
        raise ConfigError("type", "only a kalman stage has noise levels to fit")
    bound, free = config.bind(channels), lacking or list(STD_KEYS)
    y = kept = bound.measurements(block.values)
    for _ in range(GATE_ROUNDS):
        fit = _fit_named if config.model else _fit_matrices
        levels = fit(config, bound, free, kept, block.t, channels)
        fitted = table | {
            STD_KEYS[key] if STD_KEYS[key] in table else key: _plain(
                np.sqrt(levels[key]) if STD_KEYS[key] in table else levels[key]
            )
            for key in free
        }
        if config.gate is None:
            break
        before, kept = kept, _passed(config.model_copy(update=fitted), channels, y, block.t)
        if np.array_equal(before, kept, equal_nan=True):
            break
    return fitted


def _fit_matrices(
    config: KalmanConfig,
    bound: BoundModel,
    free: list[str],
    y: Floats,
    t: Floats,
    channels: Sequence[str],
) -> dict[str, Floats]:
    model, n = bound.model, bound.model.states
    noise = np.array([_roughness(column, name) for column, name in zip(y.T, channels, strict=True)])
    # A state's first guess is the noise that would just show in the measurements that see it best.
    sight = np.array([model.H @ np.linalg.matrix_power(model.F, k) for k in range(n)])
    clearest = (sight**2 / noise[:, np.newaxis]).max(axis=(0, 1))
    guess = np.concatenate([1 / np.where(clearest > 0, clearest, 1.0), noise])
    given = np.concatenate([np.diag(model.Q), np.diag(model.R)])
    varied = np.repeat(["Q" in free, "R" in free], [n, len(noise)]) & (given > 0)
    prior = model.P0 + np.diag(np.where(model.diffuse, np.inf, 0.0))

    def covariances(variances: Floats) -> tuple[Floats, Floats]:
        scale = np.sqrt(variances / np.where(given > 0, given, 1.0))
        return model.Q * np.outer(scale[:n], scale[:n]), model.R * np.outer(scale[n:], scale[n:])

    def build(variances: Floats) -> Model:
        return Model(
            model.F, model.H, *covariances(variances), x0=model.x0, P0=prior,
            state_offset=model.state_offset, measurement_offset=model.measurement_offset,
        )  # fmt: skip

    Q, R = covariances(_most_likely(build, np.where(varied, guess, given), varied, y, t))
    return {"Q": _briefly(Q), "R": _briefly(R)}


def _fit_named(
    config: KalmanConfig,
    bound: BoundModel,
    free: list[str],
    y: Floats,
    t: Floats,
    channels: Sequence[str],
) -> dict[str, Floats]:
    """Each field on its own, from a diffuse start. The axes of a gps model share their levels."""
    model, driven = bound.model, NAMED[str(config.model)].driven
    order, axes, gaps = model.rates.shape[1], 3 if bound.on_earth else 1, np.diff(t)
    if not (gaps > 0).any():
        raise BadInput("time never goes forward in the recording; check the timestamps")
    powers = np.append(2 * np.arange(order) + 1, 0)
    varied = np.array([False] * (order - driven) + ["Q" in free] * driven + ["R" in free])

    def build(variances: Floats) -> Model:
        return Model.kinematic(np.tile(variances[:-1], (axes, 1)), variances[-1])

    rows = []
    for axis, name in enumerate(channels[:1] if bound.on_earth else channels):
        part = y[:, axis : axis + axes].copy()
        guess = _roughness(part, name) / np.median(gaps[gaps > 0]) ** powers
        first = np.where(varied, guess, np.append(model.rates[axis], model.R[axis, axis]))
        rows.append(_most_likely(build, first, varied, part, t, bound.freedom))
    levels = np.array(rows)
    return {"Q": levels[:, order - driven : order].squeeze(), "R": levels[:, -1].squeeze()}


def _roughness(values: Floats, name: str) -> float:
    """Half the mean square of the changes: the variance, if they were all the sensor's noise."""
    values = values.reshape(len(values), -1 if values.size else 1)
    changes = np.diff(values[~np.isnan(values).any(axis=1)], axis=0)
    if not changes.any():
        cause = "never changes" if len(changes) else "has fewer than two values"
        raise BadInput(f"{name} {cause}, so its noise can't be learnt from this recording")
    with np.errstate(over="ignore"):
        return min(float(np.mean(changes**2) / 2), 1e200)


def _most_likely(
    build: Callable[[Floats], Model],
    guess: Floats,
    varied: Any,
    y: Floats,
    t: Floats,
    freedom: float = 1.0,
) -> Floats:
    """Search over the logarithms of the varied variances."""
    from scipy.optimize import minimize

    trial = Recursion(build(guess))
    trial.advance(y, t)
    count, size = trial.tally[COUNT] * freedom, int(varied.sum())
    if not size:
        raise BadInput("every noise to be fitted is zero in the table; remove Q or R to fit it")
    if count < 3 * size:
        raise BadInput(
            f"the recording is too short: {count:.0f} values are left once the state is "
            f"determined, and {size} noise levels take at least {3 * size}"
        )

    def variances(logs: Floats) -> Floats:
        found = guess.copy()
        found[varied] *= np.exp(logs)
        return found

    def cost(logs: Floats) -> float:
        return float(
            -Recursion(build(variances(logs)), freedom=freedom).advance(y, t).loglik / count
        )

    # The likelihood is flat wherever a variance is negligible, and a descent that strays there
    # stays. So each variance is also tried over its whole range, until that finds nothing better.
    logs, best = np.zeros(size), math.inf
    for _ in range(4):
        for axis in np.eye(size, dtype=bool):
            tries = [logs, *(np.where(axis, log, logs) for log in np.arange(-24.0, 7.0, 3.0))]
            logs = min(tries, key=cost)
        if cost(logs) > best - 1e-9:
            break
        bounds, options = [(-REACH, REACH)] * size, {"ftol": 1e-13, "gtol": 1e-8}
        found = minimize(
            cost, logs, method="L-BFGS-B", jac="3-point", bounds=bounds, options=options
        )
        logs, best = found.x, found.fun
    return variances(logs)


def _passed(config: KalmanConfig, channels: tuple[str, ...], y: Floats, t: Floats) -> Floats:
    """The measurements, less those that the gate refuses."""
    bound, kept = config.bind(channels), y.copy()
    stream = Recursion(bound.model, config.gate, config.gate_patience, bound.freedom)
    for k in range(len(y)):
        stream.advance(y[k : k + 1], t[k : k + 1])
        kept[k, stream.tally[STREAKS:] > 0] = math.nan
    return kept


def _briefly(covariance: Floats) -> Floats:
    """A diagonal matrix as its diagonal, and a 1×1 matrix as a number."""
    diagonal = np.diag(covariance)
    return diagonal.squeeze() if np.array_equal(covariance, np.diag(diagonal)) else covariance


def _plain(levels: Floats) -> Any:
    """As short decimals, unless rounding might make a covariance indefinite."""
    square = levels.ndim == 2 and np.array_equal(levels, levels.T)
    if square and not matrices.is_definite(levels, margin=1e-3):
        return levels.tolist()
    return np.vectorize(lambda level: float(f"{level:.{DIGITS}g}"))(levels).tolist()
