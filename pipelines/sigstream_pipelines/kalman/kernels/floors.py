"""Keeps rounding errors from growing where the covariance says that nothing is uncertain.

With more exact sensors than noises, some readings are predicted with no variance. In exact
arithmetic they may be dropped, but the sensors that remain can make an unstable recursion. So an
exact reading, and a state known exactly, get a *floor*: a variance in proportion to that of their
rounding, but too small to affect any real one. The filter carries floors like other variances, and
so weighs the spare readings in the way that keeps rounding errors smallest.

If no reading can hold an error down, its floor grows with it, and in the end is made a real
variance. The filter then owns up to the error, and settles on its stable solution.
"""

from sigstream_hardware.jit.kernels import inner
from sigstream_pipelines.block import Floats
from sigstream_pipelines.kalman.kernels.dynamics import EQUATIONS, MATRICES
from sigstream_pipelines.kalman.kernels.equations import ROUNDING

CERTAIN = 1e-120  # Variances under this count as zero.
# The rest are variances over the square of a number's size.
FLOOR = 1e-200
GROWN = 1e16 * FLOOR  # Half of the digits are lost.
# A real variance that decays is dropped between these two, before it can pass for a grown floor.
FADING, FADED = 1e-100, 1e40 * FLOOR


@inner
def mark(triangle: Floats, anchor: Floats, row: Floats) -> None:
    """Give floors to an exact equation and to the states that are known exactly."""
    n = len(row) - 2
    size = abs(row[n])
    for j in range(n):
        x = abs(anchor[j]) + abs(triangle[j, n])
        size += abs(row[j]) * x
        triangle[j, -1] = max(triangle[j, -1], _floor(x))
    row[-1] = _floor(size)


@inner
def _floor(size: float) -> float:
    return FLOOR * min(size * size, 1e70)  # Always well under CERTAIN.


@inner
def review(triangle: Floats, anchor: Floats, step: Floats, reach: Floats) -> None:
    """Make real variances of the floors that have grown.

    A state may pass through zero, so its size includes the noise that reaches it. If none does, the
    filter has no gain there with which to amplify an error.
    """
    matrices = step[MATRICES]
    n = len(matrices)
    for i in range(n):
        reach[i] = 0.0
        for j in range(n):
            reach[i] += matrices[j, i] * step[EQUATIONS, j, -1] * matrices[j, i]
    for _ in range(n - 1):
        for i in range(n):
            if reach[i] == 0.0:
                for j in range(n):
                    reach[i] += matrices[i, n + j] * reach[j] * matrices[i, n + j]
    for j in range(n):
        square = reach[j] + anchor[j] * anchor[j]
        share = triangle[j, -1] / square
        if reach[j] > 0.0 and GROWN < share < FADING:
            triangle[j, -1] *= ROUNDING**2 / FLOOR if share < FADED else 0.0
