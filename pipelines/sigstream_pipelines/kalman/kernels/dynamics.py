"""One step of the state, x' = F·x + c + w with w ~ N(0, Q), in the form that the kernels read.

A step is an array (2, n, 2n + 2). With Q = G·D·Gᵀ:

    step[EQUATIONS] = [−G⁻¹F | G⁻¹ | 0 | D]      whitened equations in x and x'
    step[MATRICES]  = [Gᵀ | F | c | kind]        Q stands in the place of Gᵀ until `whiten`
"""

import math

import numpy as np

from sigstream_hardware.jit.kernels import boolean, inner, kernel
from sigstream_pipelines.block import Floats
from sigstream_pipelines.kalman.kernels.equations import decorrelate

EQUATIONS, MATRICES = 0, 1
# Kinds of step. STILL has F = I and Q = 0. The next two have a positive definite Q. INTEGRATING
# also has a unit upper triangular G⁻¹F, whose equations are good pivots however small Q is.
STILL, INTEGRATING, REGULAR, SINGULAR = range(4)
KIND = (MATRICES, 0, -1)


def pack_steps(F: Floats, Q: Floats, offset: Floats) -> Floats:
    """One whitened step, or one for each sample if any of the three is a stack."""
    n = F.shape[-1]
    count = np.broadcast_shapes(F.shape[:-2], Q.shape[:-2], offset.shape[:-1], (1,))
    steps = np.zeros((*count, 2, n, 2 * n + 2))
    matrices = steps[:, MATRICES]
    matrices[..., :n], matrices[..., n : 2 * n], matrices[..., 2 * n] = Q, F, offset
    _whiten_all(steps)
    return steps


@kernel
def _whiten_all(steps: Floats) -> None:
    for k in range(len(steps)):
        whiten(steps[k])


@inner
def whiten(step: Floats) -> None:
    equations, matrices = step[EQUATIONS], step[MATRICES]
    n = len(equations)
    still = True
    for i in range(n):
        for j in range(n):
            identity = 1.0 if i == j else 0.0
            equations[i, j], equations[i, n + j] = -matrices[i, n + j], identity
            still &= matrices[i, n + j] == identity and matrices[i, j] == 0.0
        equations[i, 2 * n] = 0.0
    decorrelate(matrices, equations, n, boolean(True))
    kind = INTEGRATING
    for i in range(n):
        for j in range(i + 1):
            if equations[i, j] != (-1.0 if i == j else 0.0):
                kind = max(kind, REGULAR)
        if equations[i, -1] == 0.0:
            kind = SINGULAR
    step[KIND] = STILL if still else kind


@inner
def kinematics(rates: Floats, dt: float, matrices: Floats) -> None:
    """Write Q and F for quantities and their derivatives, over dt seconds.

    rates[axis, r] is the variance a second of the white noise that drives an axis's r-th
    derivative. With a = r − i and b = r − j, it adds dt^(a+b+1) / (a!·b!·(a+b+1)) to Q[i, j].
    """
    axes, order = rates.shape
    n = axes * order
    for i in range(n):
        for j in range(2 * n + 1):
            matrices[i, j] = 0.0
    for axis in range(axes):
        at = axis * order
        for i in range(order):
            term = 1.0
            for j in range(i, order):
                matrices[at + i, n + at + j] = term
                term *= dt / (j - i + 1)
        for r in range(order):
            for i in range(r + 1):
                for j in range(r + 1):
                    both = matrices[at + i, n + at + r] * matrices[at + j, n + at + r]
                    matrices[at + i, at + j] += rates[axis, r] * dt * both / (2 * r - i - j + 1)


def kinematic_steps(rates: Floats, now: float, t: Floats) -> tuple[Floats, Floats]:
    """F and Q for the step up to each timestamp. `now` is NaN before a stream's first."""
    n = rates.size
    matrices = np.empty((len(t), n, 2 * n + 1))
    _kinematic_steps(rates, np.diff(t, prepend=t[:1] if math.isnan(now) else now), matrices)
    return matrices[..., n : 2 * n], matrices[..., :n]


@kernel
def _kinematic_steps(rates: Floats, gaps: Floats, matrices: Floats) -> None:
    for k in range(len(gaps)):
        kinematics(rates, gaps[k], matrices[k])
