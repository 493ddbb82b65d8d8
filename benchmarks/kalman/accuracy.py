"""Digits on hard problems: `PYTHONPATH=tests python -m benchmarks.kalman.accuracy DATA`."""

import sys
from pathlib import Path

import numpy as np

from sigstream_pipelines.kalman import KalmanFilter, emulate
from support.kalman import textbook
from support.kalman_data import (
    NIST,
    by_filter,
    by_numpy,
    digits,
    ill_conditioned,
    ordinary_update,
    regression,
)


def regressions(data):
    print("| problem | sigstream | NumPy's QR | sigstream, shuffled | NumPy's QR, shuffled |")
    print("|---|---|---|---|---|")
    rng = np.random.default_rng(0)
    for name in NIST:
        A, b, certified = regression(data, name)
        orders = [np.arange(len(b)), *(rng.permutation(len(b)) for _ in range(200))]
        found = np.array(
            [[digits(by(A[k], b[k]), certified) for by in (by_filter, by_numpy)] for k in orders]
        )
        middle, worst = np.median(found[1:], axis=0), found[1:].min(axis=0)
        shuffled = [
            f"{median:.1f} ({least:.1f})" for median, least in zip(middle, worst, strict=True)
        ]
        print(f"| {name} | {found[0, 0]:.1f} | {found[0, 1]:.1f} | {' | '.join(shuffled)} |")


def update_errors(d):
    """The largest relative error in the means and variances, by method."""
    model, y = ill_conditioned(d)

    def moments(found):
        return np.array([found.x[0], found.std[0] ** 2])

    methods = {
        "ordinary, single": ordinary_update(model, y, np.float32),
        "array, 24 bits": moments(emulate(model, y, mantissa_bits=24)),
        "ordinary, double": ordinary_update(model, y, np.float64),
        "array, 53 bits": moments(emulate(model, y)),
        "cpu engine": moments(KalmanFilter(model).filter(y)),
    }
    exact = moments(textbook(model, y)[0])
    return {name: np.abs(found / exact - 1).max() for name, found in methods.items()}


def updates():
    rows = {d: update_errors(d) for d in (1e-2, 1e-3, 1e-4, 1e-5, 1e-8)}
    print(f"\n| d | {' | '.join(rows[1e-2])} |\n|---|---|---|---|---|---|")
    for d, errors in rows.items():
        cells = [f"{error:.0e}" if np.isfinite(error) else "no result" for error in errors.values()]
        print(f"| {d:.0e} | {' | '.join(cells)} |")


if __name__ == "__main__":
    regressions(Path(sys.argv[1]))
    updates()
