"""Ways to carry a density over one time step when its states are coupled.

Kushner's scheme is the paper's implicit step, (I − dt·Aᵀ)p⁺ = p. The fitted scheme is p⁺ =
exp(dt·Aᵀ)p: a series gives that exactly, and a solver of implicit steps gives it to second order.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from sigstream_hardware.multigrid.stencil import Stencil
from sigstream_pipelines.block import Floats
from sigstream_pipelines.detection.zakai.rates import Motion, Rates, busiest
from sigstream_pipelines.detection.zakai.solving import Scheme

Step: TypeAlias = Callable[[Floats], Floats]

# With this share of the step in each of two solves, the method is second order and damps the
# sharpest peaks rather than ringing (it is L-stable).
GAMMA = 1 - math.sqrt(0.5)
_NEGLECTED = 1e-12  # The probability that a series leaves out: far below the grid's own error.


def series_length(tries: float, scheme: Scheme) -> int:
    """The terms that leave out a negligible chance, if `tries` jumps are expected."""
    if scheme == "kushner":
        return math.ceil(-math.log(_NEGLECTED) / math.log1p(1 / tries)) + 1
    return math.ceil(tries + 7 * math.sqrt(tries) + 8)


def series(motion: Motion, dt: float) -> Step:
    """Every cell tries to jump at the busiest one's rate, and the results are averaged.

    The number of tries is Poisson in a step of fixed length. The implicit step is one of
    exponential length, which makes it geometric.
    """
    jumps = motion.jumps(dt)
    tries = busiest(jumps)
    stencil = Stencil(motion.grid.shape, [(up / tries, down / tries) for up, down in jumps])
    counts = np.arange(1, series_length(tries, motion.scheme))
    ratios = np.full(len(counts), tries / (1 + tries)) if motion.scheme == "kushner" else None
    logs = np.append(0, np.cumsum(np.log(tries / counts if ratios is None else ratios)))
    weights = np.exp(logs - logs.max())
    weights /= weights.sum()
    return lambda p: stencil.walk(p, weights)


def implicit_matrix(shape: tuple[int, ...], jumps: Rates) -> Any:
    """I − Aᵀ as a sparse matrix."""
    from scipy.sparse import diags_array

    size = math.prod(shape)
    bands: dict[int, Floats] = {0: np.ones(size)}
    for axis, rates in enumerate(jumps):
        if shape[axis] > 1:
            up, down = (np.broadcast_to(rate, shape).ravel() for rate in rates)
            stride = math.prod(shape[axis + 1 :])
            bands |= {0: bands[0] + up + down, -stride: -up[:-stride], stride: -down[stride:]}
    return diags_array(list(bands.values()), offsets=list(bands), format="csc")


def factored(shape: tuple[int, ...], jumps: Rates) -> Step:
    """The solver of (I − Aᵀ)x = b by sparse LU. Its columns are dominant, so it needs no pivots."""
    from scipy.sparse.linalg import splu

    matrix = implicit_matrix(shape, jumps)
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    solve: Step = factors.solve
    return solve


def second_order(solve: Step, substeps: int) -> Step:
    """exp(dt·Aᵀ) from a solver of implicit steps of length GAMMA·dt/substeps."""

    def step(p: Floats) -> Floats:
        for _ in range(substeps):
            once = solve(p)
            p = solve(p + (1 - GAMMA) / GAMMA * (once - p))
        return p

    return step
