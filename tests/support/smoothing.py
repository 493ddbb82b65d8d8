"""Slow, obvious smoothers: write down the whole matrix and solve it. And models to try them on."""

from fractions import Fraction

import numpy as np

from sigstream_pipelines.smoothing import ArmaModel, ReciprocalModel

rational = np.vectorize(Fraction, otypes=[object])

# The example of Hsue and Yagle.
PAPER = {"A": [1.5, -0.8], "C": [0, 1], "K": 1, "R": 1, "Q0": [[9.09, 7.58], [7.58, 9.09]]}
PAPER_Z = [1.6592, 1.5951, 3.5445, -0.2941, -2.5365, -3.7380, -3.3166, -3.1045, -1.5057]


def solve_rationally(matrix, rhs):
    """The solution and the determinant, in fractions. The solution is None if there is none."""
    table = rational(np.column_stack([matrix, rhs]).astype(object))
    n, determinant = len(table), Fraction(1)
    for i in range(n):
        if not len(candidates := i + np.flatnonzero(table[i:, i])):
            return None, 0
        if candidates[0] != i:
            table[[i, candidates[0]]] = table[[candidates[0], i]]
            determinant = -determinant
        determinant *= table[i, i]
        used = np.flatnonzero(table[i])
        table[i, used] /= table[i, i]
        for row in i + 1 + np.flatnonzero(table[i + 1 :, i]):
            table[row, used] -= table[row, i] * table[i, used]
    for i in reversed(range(n)):
        for row in np.flatnonzero(table[:i, i]):
            table[row, n:] -= table[row, i] * table[i, n:]
    return table[:, n:].reshape(np.shape(rhs)), determinant


def dense_circulant(system):
    """H − J·Ψ·Jᵀ written out."""
    n, m, reach = system.length, system.block, system.reach
    H = np.zeros((n, m, n, m), object)
    for row in range(n):
        for lag in range(-reach, reach + 1):
            H[row, :, (row + lag) % n] += system.band[reach + lag]
    picked = np.r_[: reach * m, (n - reach) * m : n * m]
    matrix = H.reshape(n * m, n * m)
    np.subtract.at(matrix, np.ix_(picked, picked), system.psi)
    return matrix


def arma_equations(model, z, exact=False):
    """The normal equations in u₁₋ᵧ … u_N, added up from each noise's own term."""
    convert = rational if exact else np.array
    m, order = model.channels, model.order
    z = np.reshape(z, (len(z), -1))
    size = (len(z) + order - 1) * m
    matrix, rhs = convert(np.zeros((size, size))), convert(np.zeros(size))

    def add(first, design, covariance, value):
        design, span = convert(design), slice(first * m, first * m + design.shape[1])
        if exact:
            weighted = solve_rationally(covariance, design)[0].T
        else:
            weighted = np.linalg.solve(covariance, design).T
        matrix[span, span] += weighted @ design
        rhs[span] += weighted @ convert(value)

    if model.Q0 is not None:
        add(0, np.eye(order * m), model.Q0, np.zeros(order * m))
    for k, sample in enumerate(z):
        if k:
            add(k - 1, np.hstack([*-model.A[::-1], np.eye(m)]), model.K, np.zeros(m))
        if (seen := ~np.isnan(sample)).any():
            add(k, np.hstack(model.C[::-1])[seen], model.R[np.ix_(seen, seen)], sample[seen])
    return matrix, rhs


def dense_arma(model, z):
    """Estimates and standard deviations of u₁₋ᵧ … u_N."""
    matrix, rhs = arma_equations(model, z)
    both = np.linalg.solve(matrix, rhs), np.sqrt(np.diag(np.linalg.inv(matrix)))
    return [part.reshape(-1, model.channels) for part in both]


def dense_ring(model, y):
    y = np.reshape(y, (len(y), -1))
    n, m = len(y), model.states
    matrix, rhs = np.zeros((n, m, n, m)), np.zeros((n, m))
    for k in range(n):
        M0, Mplus, H, R = (s[k % len(s)] for s in (model.M0, model.Mplus, model.H, model.R))
        seen = ~np.isnan(y[k])
        weighted = H[seen].T @ np.linalg.inv(R[np.ix_(seen, seen)])
        matrix[k, :, k] += M0 + weighted @ H[seen]
        matrix[k, :, (k + 1) % n] -= Mplus
        matrix[(k + 1) % n, :, k] -= Mplus.T
        rhs[k] = weighted @ y[k, seen]
    return np.linalg.solve(matrix.reshape(n * m, -1), rhs.ravel()).reshape(n, m)


def definite(rng, size, *count):
    root = rng.normal(size=(*count, size, size))
    return root @ root.mT / size + np.eye(size) / 2


def random_arma(rng):
    m, q, order = rng.integers(1, 4, 3)
    A = rng.normal(size=(rng.integers(1, order + 1), m, m)) / (order * m)
    C = rng.normal(size=(order, q, m))
    return ArmaModel(A, C, definite(rng, m), definite(rng, q), definite(rng, m * order))


def random_ring(rng, m, *count):
    """With a count, the blocks change from sample to sample. Some links are singular."""
    q = rng.integers(1, 4)
    Mplus = rng.uniform(-1, 1, (*count, m, m)) * (rng.random((*count, m, 1)) < 0.8)
    M0 = definite(rng, m, *count) + 2 * m * np.eye(m)
    return ReciprocalModel(M0, Mplus, rng.normal(size=(*count, q, m)), definite(rng, q, *count))


def with_gaps(rng, values, share=0.3):
    gappy = np.where(rng.random(np.shape(values)) < share, np.nan, values)
    gappy.flat[rng.integers(gappy.size)] = np.nan
    return gappy


def track_blocks(t, push):
    """M0 and Mplus of a position and a velocity that white noise pushes, seen at the times t."""
    M0, Mplus = np.zeros((2, len(t), 2, 2))
    for k, dt in enumerate(np.diff(t)):
        F = np.array([[1, dt], [0, 1]])
        weight = np.array([[12 / dt**3, -6 / dt**2], [-6 / dt**2, 4 / dt]]) / push
        M0[k] += F.T @ weight @ F
        M0[k + 1] += weight
        Mplus[k] = F.T @ weight
    return M0, Mplus
