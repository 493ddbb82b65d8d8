"""`cyclic` and `circulant` beside SciPy's sparse solve, and at ten times the length.

python -m benchmarks.smoothing.rings speed|growth
"""

import tracemalloc
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from benchmarks.smoothing.timing import main, side_by_side
from sigstream_pipelines.smoothing import ReciprocalModel, smooth_circulant, smooth_cyclic
from support.smoothing import random_ring

SAMPLES = 100_000
CASES = {
    "circulant": (smooth_circulant, 1, False),
    "cyclic, 1 state": (smooth_cyclic, 1, False),
    "cyclic, 2 states, time-varying": (smooth_cyclic, 2, True),
    "cyclic, 4 states, time-varying": (smooth_cyclic, 4, True),
}


def problem(states: int, varying: bool, samples: int) -> tuple[ReciprocalModel, np.ndarray]:
    """Every state is measured, and every block is full. A thousand blocks repeat, if they vary."""
    rng = np.random.default_rng(0)
    M0 = random_ring(rng, states, 1_000 if varying else 1).M0
    Mplus = rng.uniform(-1, 1, M0.shape)
    stacks = (np.tile(part, (samples // 1_000 if varying else 1, 1, 1)) for part in (M0, Mplus))
    return ReciprocalModel(*stacks, np.eye(states), 1), rng.normal(size=(samples, states))


def assembled(model: ReciprocalModel, samples: int) -> sparse.csc_array:
    k, shape = np.arange(samples + 1), (samples, model.states, model.states)
    own = np.broadcast_to(model.M0 + np.eye(model.states), shape).copy()
    ahead = sparse.bsr_array((np.broadcast_to(model.Mplus, shape).copy(), k[1:] % samples, k))
    return (sparse.bsr_array((own, k[:-1], k)) - ahead - ahead.T).tocsc()


def speed() -> None:
    """SciPy's matrix is assembled beforehand, and its time is that of its best ordering."""
    for name, (smooth, states, varying) in CASES.items():
        model, y = problem(states, varying, SAMPLES)
        theirs = partial(spsolve, assembled(model, SAMPLES), y.ravel())
        assert abs(smooth(model, y).x.ravel() - theirs()).max() < 1e-12
        ours, *peer = side_by_side(partial(smooth, model, y), theirs, partial(theirs, "NATURAL"))
        print(
            f"{name}: {1e3 * ours:.3g} ms; SciPy {1e3 * peer[0]:.3g} ms, in natural order "
            f"{1e3 * peer[1]:.3g} ms; {min(peer) / ours:.1f} times as fast"
        )


def growth() -> None:
    for name, (smooth, states, varying) in CASES.items():
        works = [partial(smooth, *problem(states, varying, n)) for n in (SAMPLES, 10 * SAMPLES)]
        short, long = side_by_side(*works, rounds=7)
        small, large = map(_peak_bytes, works)
        print(
            f"{name}: {1e3 * short:.3g} to {1e3 * long:.3g} ms, ×{long / short:.1f}; "
            f"{small / 1e6:.3g} to {large / 1e6:.3g} MB, ×{large / small:.1f}"
        )


def _peak_bytes(work: partial) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


if __name__ == "__main__":
    main(speed, growth)
