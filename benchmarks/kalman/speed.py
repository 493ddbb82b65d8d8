"""Speed beside statsmodels and filterpy: `python -m benchmarks.kalman.speed`."""

import time

import numpy as np
from filterpy.kalman import KalmanFilter as FilterPy
from statsmodels.tsa.statespace.kalman_smoother import (
    SMOOTHER_STATE,
    SMOOTHER_STATE_COV,
    KalmanSmoother,
)

from sigstream_pipelines.kalman import KalmanFilter, Model, emulate, smooth

SIZES = (2, 1), (4, 2), (12, 6)
BLOCK, SINGLES, ROUNDS = 5000, 500, 15


def dense_model(rng, n, m):
    """No zeros anywhere, which is the slowest case for this filter."""
    G, L = rng.normal(size=(n, n)), rng.normal(size=(m, m))
    F, H = 0.9 * np.linalg.qr(G)[0], rng.normal(size=(m, n))
    return Model(F, H, G @ G.T + np.eye(n), L @ L.T + np.eye(m), P0=1)


def in_statsmodels(model, y):
    n = model.states
    peer = KalmanSmoother(model.measurements, n, tolerance=0, selection=np.eye(n))
    peer.bind(y)
    peer["transition"], peer["design"] = model.F, model.H
    peer["state_cov"], peer["obs_cov"] = model.Q, model.R
    peer.initialize_known(model.x0, model.P0)
    peer.smoother_output = SMOOTHER_STATE | SMOOTHER_STATE_COV
    return peer


def singly(model, y):
    stream = KalmanFilter(model)
    for sample in y:
        x = stream.step(sample).x
    return x


def singly_in_filterpy(model, y):
    peer = FilterPy(model.states, model.measurements)
    peer.F, peer.H, peer.Q, peer.R = model.F, model.H, model.Q, model.R
    for sample in y:
        peer.predict()
        peer.update(sample)
    return peer.x.ravel()


def race(samples, *runners):
    """Each one's best microseconds of CPU a sample. They take turns, and must agree."""
    answers = [run() for run in runners]
    for answer in answers[1:]:
        np.testing.assert_allclose(answer, answers[0], atol=1e-8)
    times = np.empty((ROUNDS, len(runners)))
    for turn in np.ndindex(times.shape):
        start = time.thread_time()
        runners[turn[1]]()
        times[turn] = time.thread_time() - start
    return times.min(axis=0) / samples * 1e6


def compare(model, y):
    peer, few = in_statsmodels(model, y), y[:SINGLES]
    yield (
        "filter a block",
        "statsmodels",
        race(
            BLOCK, lambda: KalmanFilter(model).filter(y).x, lambda: peer.filter().filtered_state.T
        ),
    )
    yield (
        "smooth",
        "statsmodels",
        race(BLOCK, lambda: smooth(model, y).x, lambda: peer.smooth().smoothed_state.T),
    )
    yield (
        "one sample a call",
        "filterpy",
        race(SINGLES, lambda: singly(model, few), lambda: singly_in_filterpy(model, few)),
    )


def main():
    rng = np.random.default_rng(0)
    print("| task | (n, m) | sigstream, µs | peer | peer, µs | ratio |\n|---|---|---|---|---|---|")
    rows = [
        f"| {task} | ({n}, {m}) | {ours:.2f} | {peer} | {theirs:.2f} | {theirs / ours:.1f} |"
        for n, m in SIZES
        for task, peer, (ours, theirs) in compare(
            dense_model(rng, n, m), rng.normal(size=(BLOCK, m))
        )
    ]
    print(*sorted(rows, key=lambda row: row.split("|")[1]), sep="\n")
    model, y = dense_model(rng, 4, 2), rng.normal(size=(BLOCK, 2))
    _, emulated = race(BLOCK, lambda: KalmanFilter(model).filter(y).x, lambda: emulate(model, y).x)
    print(f"The systolic engine at (4, 2): {1e6 / emulated:,.0f} steps a second")


if __name__ == "__main__":
    main()
