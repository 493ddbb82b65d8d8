"""How far wild rows move `fit`: `python -m benchmarks.kalman.fits DATA [SEED [DRAWS]]`.

One row in twenty is made wild. Merely losing rows moves a fit too, so each spoilt series is also
fitted with gaps in the place of its wild rows.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.kalman.lies import fitted, prepared
from benchmarks.kalman.series import load, load_more, load_others, wild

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
    table = fitted(replace(series, y=y))
    return np.sqrt([table["Q"], table["R"]])


def moves(series, seed, draws):
    """By draw; for wild rows and for gaps; of the process and the measurement noise."""
    series, found = prepared(series)[0], []
    for place in scattered, at_the_ends, in_runs:
        for draw in range(draws):
            y = spoilt(series, place, np.random.default_rng([seed, draw]))
            found.append([levels(series, z) for z in (y, np.where(y == series.y, y, np.nan))])
    return np.abs(np.array(found) / levels(series, series.y) - 1)


def report(name, found):
    worst = " | ".join(f"{process:.0%}, {noise:.0%}" for process, noise in found.max(axis=0))
    wrong, unlucky = (found.max(axis=2) > LIMIT).sum(axis=0)
    print(f"| {name} | {worst} | {wrong} and {unlucky} of {len(found)} |", flush=True)


def twins(nile):
    """Two clean series that wild rows make the same. One fit can't be near to both of theirs."""
    twin = nile.y - 200 * ((nile.t >= 1891) & (nile.t <= 1895))[:, np.newaxis]
    real, other = (levels(nile, y)[0] for y in (nile.y, twin))
    print(f"The Nile's process_std is {real:.1f}; with 1891 to 1895 lower by 200, {other:.1f}.")
    print(f"With those years wild, any fit is {abs(real - other) / (real + other):.0%} off one.\n")


def main(data, seed="0", draws="6"):
    data, luck = Path(data), (int(seed), int(draws))
    twins(load(data)[0])
    print(f"| series | wild rows | the same rows missing | fits over {LIMIT:.0%} off, of each |")
    print("|---" * 4 + "|")
    for series in load(data) + load_others(data):
        report(series.name, moves(series, *luck))
    for start in 0, 2000:
        found = np.array([moves(series, *luck) for series in load_more(data, start)])
        steady = (found[:, :, 0].max(axis=(1, 2)) <= LIMIT).sum()
        report(f"{len(found)} more from row {start}, {steady} never off", np.concatenate(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
