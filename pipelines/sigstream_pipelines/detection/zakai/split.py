"""The exact step for states that move alone: exp(dt·A) is then a product of one factor an axis.

Each factor is a band matrix, made once by scaling and squaring. Every term is a probability, so
nothing cancels, and even the far tails are right to many digits.
"""

import math

import numpy as np

from sigstream_pipelines.block import Floats
from sigstream_pipelines.detection.hypothesis import Equations
from sigstream_pipelines.detection.zakai import kernels
from sigstream_pipelines.detection.zakai.grid import Grid
from sigstream_pipelines.detection.zakai.rates import Motion

_TERMS = 20  # With at most one jump expected, the chance of more than this is below the floor.
_SMOOTH = 0.85  # A Gaussian this many cells wide is summed from its centres to within 1e-6.
_WIDE = 2.5  # From this width on, the error of order h² outweighs the others.
_MAX_REFINING = 5e9  # Products in one squaring on the finer cells: under a second.


class Split:
    """One band an axis, packed into runs of weights as the kernels read them."""

    def __init__(self, bands: list[Floats]) -> None:
        firsts, counts, weights = [], [], []
        for band in bands if len(bands) == 1 else map(_transposed, bands):
            kept = np.logical_or.accumulate(band > 0, axis=1)
            kept &= np.logical_or.accumulate(band[:, ::-1] > 0, axis=1)[:, ::-1]
            firsts.append(np.arange(len(band)) + kept.argmax(axis=1) - band.shape[1] // 2)
            counts.append(kept.sum(axis=1))
            weights.append(band[kept])
        count = np.concatenate(counts)
        runs = np.empty(len(count), kernels.RUN)
        runs["first"], runs["count"] = np.concatenate(firsts), count
        runs["at"] = np.cumsum(count) - count
        self._runs, self._weights = runs, np.concatenate(weights)
        self._shape = np.array([len(band) for band in bands], dtype=np.int64)

    def filter(
        self,
        p: Floats,
        samples: Floats,
        sensor: Floats,
        probes: Floats,
        loglik: Floats,
        means: Floats,
    ) -> None:
        """The whole recursion. Moves `p` on, and fills `loglik` and `means`."""
        common = p, samples, sensor, probes, self._runs, self._weights, np.empty(len(p))
        # Two kernels, so that a model with one state compiles nothing for more.
        if len(self._shape) == 1:
            kernels.filter_line(*common, loglik, means)
        else:
            kernels.filter_by_axis(*common, self._shape, loglik, means)


def _transposed(band: Floats) -> Floats:
    """Entry [t, k] is the chance of coming to cell t from cell t + k − width//2."""
    width = band.shape[1]
    columns = np.arange(width)
    padded = np.pad(band, ((width // 2, width // 2), (0, 0)))
    arriving: Floats = padded[np.arange(len(band))[:, np.newaxis] + columns, columns[::-1]]
    return arriving


def axis_band(equations: Equations, grid: Grid, axis: int, dt: float) -> Floats:
    """One axis's band, with its error of order h² removed by Richardson's extrapolation.

    The same chain on cells a third as wide has a ninth of that error. Its chances can stand for
    whole cells only in rows that are smooth at the cells' scale; other rows stay as they are.
    """

    def jumps(n: int) -> tuple[Floats, Floats]:
        line = Grid((grid.domain[axis],), (n,))
        state = line.coordinates * equations.states
        drift, diffusion = equations.drift[axis](state), equations.diffusion[axis](state)
        with np.errstate(all="ignore"):
            return Motion(line, [drift], [diffusion], "fitted").jumps(dt)[0]

    n = grid.shape[axis]
    if n == 1:
        return np.ones((1, 1))
    band = transition(*jumps(n))
    up, down = jumps(3 * n)
    if 27 * n * min(n, band.shape[1]) ** 2 > _MAX_REFINING or not (up + down).max() < 1e18:
        return band
    fine = transition(up, down)[1::3]
    offsets = np.arange(fine.shape[1]) - fine.shape[1] // 2
    variance = (fine * offsets**2).sum(axis=1) - (fine * offsets).sum(axis=1) ** 2
    width = np.sqrt(abs(variance))[:, np.newaxis] / 3
    reach = band.shape[1] // 2
    middle = 3 * reach + fine.shape[1] // 2
    sampled = np.pad(fine, ((0, 0), (3 * reach, 3 * reach)))[:, middle - 3 * reach :: 3]
    sampled = 3 * sampled[:, : band.shape[1]]
    # In logarithms, so that no chance turns negative.
    extrapolated = sampled * (sampled / np.maximum(band, kernels.FLOOR)).clip(max=10) ** (1 / 8)
    return tidy(np.select([width >= _WIDE, width >= _SMOOTH], [extrapolated, sampled], band))


def transition(up: Floats, down: Floats) -> Floats:
    """A chain's chances over unit time. Entry [s, k] is from cell s to cell s + k − width//2."""
    fastest = max(float((up + down).max()), 1e-300)
    halvings = max(0, math.ceil(math.log2(fastest)))
    band = tidy(_short_step(up / fastest, down / fastest, fastest / 2.0**halvings))
    for _ in range(halvings):
        doubled = np.zeros((len(band), min(2 * band.shape[1], 2 * len(band)) - 1))
        kernels.square(band, doubled)
        before, band = band, tidy(doubled)
        if before.shape == band.shape and np.allclose(before, band, rtol=1e-12, atol=kernels.FLOOR):
            break  # The chain has forgotten where it started.
    return band


def _short_step(up: Floats, down: Floats, jumps: float) -> Floats:
    """The sum over a Poisson number of tries at jumping, with mean `jumps`."""
    up, down = (
        np.lib.stride_tricks.sliding_window_view(np.pad(chance, _TERMS), 2 * _TERMS + 1)
        for chance in (up, down)
    )
    stay = np.maximum(1 - up - down, 0)
    term = np.zeros(up.shape)
    term[:, _TERMS] = 1
    total = term.copy()
    for count in range(1, _TERMS + 1):
        moved = term * stay
        moved[:, 1:] += (term * up)[:, :-1]
        moved[:, :-1] += (term * down)[:, 1:]
        term = moved * (jumps / count)
        total += term
    return total


def tidy(band: Floats) -> Floats:
    """Drop what is below the floor, and make each row sum to 1."""
    band = np.where(band > kernels.FLOOR, band, 0)
    middle = band.shape[1] // 2
    reach = np.abs(np.flatnonzero(band.any(axis=0)) - middle).max()
    kept: Floats = band[:, middle - reach : middle + reach + 1] / band.sum(axis=1, keepdims=True)
    return np.ascontiguousarray(kept)
