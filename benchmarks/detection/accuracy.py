"""The log-likelihood of 2,000 steps against the Kalman filter's.

python -m benchmarks.detection.accuracy [defaults] [schemes] [convergence]
"""

import numpy as np

from benchmarks.detection.common import chain, filter_for, heading, rms, row, run_parts
from tests.support.diffusions import Linear

STEPS = 2_000


def cases(model, paths):
    samples = model.paths(STEPS, 0, paths)
    return [(y, model.kalman(y)[0].sum()) for y in samples]


def errors(zakai, known):
    return np.array([zakai.fresh().process(y).loglik.sum() - exact for y, exact in known])


def defaults():
    """The state has unit variance and unit correlation time."""
    noises = (10, 1, 0.1, 0.01)
    heading("dt", *(f"noise {noise}" for noise in noises))
    for dt in (0.001, 0.01, 0.1, 1):
        cells = []
        for noise in noises:
            model = Linear(-1, 2**0.5, 1, noise, dt)
            zakai = filter_for(model)
            cells.append(f"{abs(errors(zakai, cases(model, 8))).max():.4f} ({zakai.density.size})")
        row(dt, *cells)


def schemes():
    model = chain(1, False)
    known = cases(model, 8)
    heading("points", "kushner", "fitted, `direct`", "fitted, `auto`")
    for points in (31, 63, 127, 255):
        options = ({"scheme": "kushner"}, {"solver": "direct"}, {})
        row(points, *(f"{rms(errors(filter_for(model, points, **o), known)):.2g}" for o in options))


def convergence():
    grids = (11, 15, 21, 31, 45)
    heading("states", *(f"{n} an axis" for n in grids))
    for states in (2, 3):
        for coupled in (False, True):
            model = chain(states, coupled)
            known = cases(model, 2)
            found = [f"{rms(errors(filter_for(model, n), known)):.2g}" for n in grids]
            row(f"{states}, {'coupled' if coupled else 'separate'}", *found)


if __name__ == "__main__":
    run_parts(defaults, schemes, convergence)
