"""How far wild rows move `fit`: `python -m benchmarks.kalman.fits DATA [SEED [DRAWS]]`.

One row in twenty is made wild. Merely losing rows moves a fit too, so each spoilt series is also
fitted with gaps in the place of its wild rows.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.kalman.lies import fitted, prepared
from benchmarks.kalman.series import load, load_others, wild

SHARE, RUN, LIMIT = 0.05, 5, 0.2


def scattered(rng, samples, count):
    return rng.choice(samples, count, replace=False)


def at_the_ends(rng, samples, count):
    return (np.arange(count) - rng.choice([0, count // 2, count])) % samples


def in_runs(rng, samples, count):
    return np.add.outer(RUN * scattered(rng, samples // RUN, count // RUN), range(RUN)).ravel()


def spoilt(series, place, rng):
    """Spikes in half of the draws, and one error code in the others."""
    y = series.y.copy()
    rows = place(rng, len(y), int(SHARE * len(y)))
    spikes = rng.random() < 0.5
    y[rows] = y[rows] + wild(series, rng, len(rows)) if spikes else y[0] + wild(series, rng, 1, 500)
    return y


def levels(series, y):
    """A level under a hundredth of an innovation counts as that, since zero has no ratio."""
    table, least = fitted(replace(series, y=y)), (series.sigma * series.metres)[0] / 100
    return np.maximum(np.sqrt([table["Q"], table["R"]]), [0, least])


def main(data, seed="0", draws="6"):
    print(f"| series | wild rows | the same rows missing | fits over {LIMIT:.0%} off, of each |")
    print("|---" * 4 + "|")
    for series, _, _ in map(prepared, load(Path(data)) + load_others(Path(data))):
        found = []
        for place in scattered, at_the_ends, in_runs:
            for draw in range(int(draws)):
                y = spoilt(series, place, np.random.default_rng([int(seed), draw]))
                found.append([levels(series, z) for z in (y, np.where(y == series.y, y, np.nan))])
        moves = np.abs(np.array(found) / levels(series, series.y) - 1)
        worst = " | ".join(f"{process:.0%}, {noise:.0%}" for process, noise in moves.max(axis=0))
        wrong, unlucky = (moves.max(axis=2) > LIMIT).sum(axis=0)
        print(f"| {series.name} | {worst} | {wrong} and {unlucky} of {len(moves)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
