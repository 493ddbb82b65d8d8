"""The textbook Kalman filter and smoother in 600-digit decimals, and random models to try.

With that many digits a variance of 1e160 is as good as a diffuse prior, and 1e-160 as good as none.
"""

from decimal import Decimal, localcontext
from math import log, pi

import numpy as np

from sigstream_pipelines.kalman import Estimates

HUGE, TINY = Decimal("1e160"), Decimal("1e-160")
exact = np.vectorize(lambda value: Decimal(float(value)), otypes=[object])


def textbook(model, y, **varying):
    """The filtered and the smoothed estimates. `varying` holds stacks, an entry a sample."""

    def part(key, k):
        return exact(varying[key][k] if key in varying else getattr(model, key))

    with localcontext(prec=600):
        n, m = model.states, model.measurements
        x, P = exact(model.x0), exact(model.P0) + np.diag(exact(model.diffuse) * HUGE + TINY)
        innovation, loglik, predicted, filtered = np.full(y.shape, np.nan), 0.0, [], []
        for k, sample in enumerate(y):
            if k:
                x = part("F", k) @ x + part("state_offset", k)
                P = part("F", k) @ P @ part("F", k).T + part("Q", k) + _eye(n) * TINY
            predicted.append((x, P))
            seen = np.flatnonzero(~np.isnan(sample))
            if len(seen):
                H = part("H", k)[seen]
                error = exact(sample[seen]) - H @ x - part("measurement_offset", k)[seen]
                S = H @ P @ H.T + (part("R", k) + _eye(m) * TINY)[np.ix_(seen, seen)]
                innovation[k, seen] = np.where(np.diag(S) < 1e80, error.astype(float), np.nan)
                loglik += _log_density(error, S)
                gain = _solve(S, H @ P).T
                x, P = x + gain @ error, P - gain @ H @ P
            filtered.append((x, P))
        smoothed = [filtered[-1]]
        for k in range(len(y) - 1, 0, -1):
            (x, P), (x_ahead, P_ahead), (x_late, P_late) = (
                filtered[k - 1],
                predicted[k],
                smoothed[0],
            )
            J = _solve(P_ahead, part("F", k) @ P).T
            smoothed.insert(0, (x + J @ (x_late - x_ahead), P + J @ (P_late - P_ahead) @ J.T))
    return [_estimates(moments, innovation, loglik) for moments in (filtered, smoothed)]


def _eye(n):
    return exact(np.eye(n))


def _solve(A, B):
    table = np.hstack([A, B])
    for i in range(len(A)):
        table[i] = table[i] / table[i, i]
        others = np.arange(len(A)) != i
        table[others] -= np.outer(table[others, i], table[i])
    return table[:, len(A) :]


def _log_density(error, S):
    """Of each error given those before it, leaving out the unpredictable and the certain."""
    total = 0.0
    while len(error):
        if 1e-100 < S[0, 0] < 1e80:
            total -= (log(2 * pi * float(S[0, 0])) + float(error[0] ** 2 / S[0, 0])) / 2
        factor = S[1:, 0] / S[0, 0]
        error, S = error[1:] - factor * error[0], S[1:, 1:] - np.outer(factor, S[0, 1:])
    return total


def _estimates(moments, innovation, loglik):
    x = np.array([mean for mean, _ in moments], dtype=float)
    std = np.sqrt(np.abs(np.array([np.diag(P) for _, P in moments], dtype=float)))
    unknown = std > 1e40
    x[unknown] = std[unknown] = np.nan
    return Estimates(x, std, innovation, loglik)


def low_rank(rng, rows, columns, rank):
    """Small multiples of 1/4, so that products are exact and the rank is no matter of rounding."""
    return rng.integers(-3, 4, (rows, rank)) @ rng.integers(-1, 2, (rank, columns)) / 4


def random_covariance(rng, size, singular):
    root = low_rank(rng, size, size, rng.integers(0, size) if singular else size)
    return root @ root.T + (0 if singular else np.diag(rng.integers(1, 5, size) / 4))


def random_parts(rng, singular=""):
    """Keys of a `Model` in which the matrices named by letter (F, Q, R, P) are singular."""
    n, m = rng.integers(1, 5), rng.integers(1, 4)
    F = low_rank(rng, n, n, rng.integers(0, n)) if "F" in singular else rng.normal(size=(n, n))
    radius = np.abs(np.linalg.eigvals(F)).max()
    return {
        "F": F / 2 ** np.ceil(np.log2(max(radius / 1.1, 1))),
        "H": rng.integers(-3, 4, (m, n)) / 2,
        "Q": random_covariance(rng, n, "Q" in singular),
        "R": random_covariance(rng, m, "R" in singular),
        "x0": rng.normal(size=n),
        "P0": random_covariance(rng, n, "P" in singular),
        "state_offset": rng.normal(size=n),
        "measurement_offset": rng.normal(size=m),
    }


def simulate(rng, model, samples, missing=0.2):
    """Measurements that obey the model, exact equations included."""

    def noise(covariance):
        values, vectors = np.linalg.eigh(covariance)
        return vectors @ (np.sqrt(values * (values > 1e-13)) * rng.normal(size=len(values)))

    x, y = model.x0 + noise(model.P0) + model.diffuse * rng.normal(size=model.states), []
    for _ in range(samples):
        y.append(model.H @ x + model.measurement_offset + noise(model.R))
        x = model.F @ x + model.state_offset + noise(model.Q)
    return np.where(rng.random(np.shape(y)) < missing, np.nan, y)


def assert_same(found, expected, tolerance=1e-9):
    for field in ("x", "std", "innovation", "loglik"):
        np.testing.assert_allclose(
            getattr(found, field), getattr(expected, field), tolerance, tolerance, err_msg=field
        )
