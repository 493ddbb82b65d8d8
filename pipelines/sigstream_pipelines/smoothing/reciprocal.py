"""Hidden reciprocal models: each state depends on both its neighbours, around a ring."""

import numpy as np
from numpy.typing import ArrayLike

from sigstream_pipelines import matrices
from sigstream_pipelines.block import Floats
from sigstream_pipelines.errors import BadInput, ConfigError
from sigstream_pipelines.smoothing.result import sample_rows

PER_STATE = "a row and a column for each state"
FREQUENCIES = 1025  # Tried of a long ring's. Its eigenvalues vary slowly from one to the next.


class ReciprocalModel:
    """−Mplusₖ₋₁ᵀ·xₖ₋₁ + M0ₖ·xₖ − Mplusₖ·xₖ₊₁ = eₖ, seen as yₖ = Hₖ·xₖ + N(0, Rₖ).

    The left side is the inverse covariance of the states, and the first state follows the last.
    Each part is one matrix, or a stack with one for each sample; a last Mplus of zero cuts the
    ring. A number for M0, Mplus or R is that multiple of the identity. Raises `ConfigError`.
    """

    def __init__(self, M0: ArrayLike, Mplus: ArrayLike, H: ArrayLike, R: ArrayLike) -> None:
        own, link = matrices.array("M0", M0), matrices.array("Mplus", Mplus)
        sized = next((part for part in (own, link) if part.ndim), None)
        columns = None if sized is None else sized.shape[-1]
        seen = matrices.matrix("H", H, None, columns, why="a column for each state", stack=True)
        self.measurements, self.states = q, m = seen.shape[-2:]
        own, link = (p * np.eye(m) if p.shape in ((), (m,)) else p for p in (own, link))
        parts = {
            "M0": matrices.covariance("M0", own, m, why=PER_STATE, stack=True),
            "Mplus": matrices.matrix("Mplus", link, m, m, why=PER_STATE, stack=True),
            "H": seen,
            "R": matrices.covariance("R", R, q, why="to match the rows of H", stack=True),
        }
        stacks = {key: part.reshape(-1, *part.shape[-2:]) for key, part in parts.items()}
        self.M0, self.Mplus, self.H, self.R = stacks.values()
        longest = max(map(len, stacks.values()))
        for key, stack in stacks.items():
            if len(stack) not in (1, longest):
                raise ConfigError(key, f"has {len(stack)} matrices, and another part has {longest}")
        self.samples = longest if longest > 1 else None  # How many the stacks are for.
        if not _definite(self.R):
            problem = "should be positive definite, as its inverse is needed"
            raise ConfigError("R", f"{problem}; give an exact sensor a small variance")


def rows_for(model: ReciprocalModel, y: ArrayLike) -> Floats:
    rows = sample_rows(y, model.measurements)
    if model.samples not in (None, len(rows)):
        raise BadInput(f"the model has blocks for {model.samples} samples, not {len(rows)}")
    return rows


@np.errstate(all="ignore")
def solvable(model: ReciprocalModel, samples: int) -> bool:
    """Whether a constant model gives a positive definite matrix when no sample is missing."""
    H, link = model.H[0], model.Mplus[0]
    own = model.M0[0] + H.T @ np.linalg.solve(model.R[0], H)
    # Its eigenvalues are those of one small block for each frequency.
    count = min(samples // 2 + 1, FREQUENCIES)
    frequencies = np.linspace(0, samples // 2, count).round() / samples
    turned = np.exp(2j * np.pi * frequencies)[:, np.newaxis, np.newaxis] * link
    return _definite(own - turned - turned.conj().mT)


def _definite(stack: Floats) -> bool:
    try:
        roots = np.linalg.cholesky(stack)
    except np.linalg.LinAlgError:
        return False
    pivots, diagonal = (np.diagonal(part, axis1=1, axis2=2).real for part in (roots, stack))
    return bool((pivots**2 > matrices.ROUNDING * diagonal).all())
