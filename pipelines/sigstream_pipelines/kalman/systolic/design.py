"""The choices in building a Kalman array, and the models that it can take."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sigstream_hardware.systolic.arithmetic import LONGEST, SHORTEST
from sigstream_hardware.systolic.kalman import KALMAN_CELLS
from sigstream_pipelines import matrices
from sigstream_pipelines.block import Floats
from sigstream_pipelines.errors import ConfigError, suggest
from sigstream_pipelines.kalman.model import Model
from sigstream_pipelines.kalman.systolic import DEFAULT_CELL

LARGEST = 32  # States or measurements. The emulation's time grows with the cube.
USE_CPU = 'or use engine = "cpu"'


@dataclass(frozen=True)
class Design:
    cell: str = DEFAULT_CELL
    mantissa_bits: int = LONGEST

    def check(self, model: Model) -> None:
        """Raise `ConfigError` with the reason, if arrays of this design can't run the model."""
        if self.cell not in KALMAN_CELLS:
            hint = suggest(self.cell, KALMAN_CELLS)
            raise ConfigError("cell", f"the Kalman array has no cell {self.cell!r}; {hint}")
        if not SHORTEST <= self.mantissa_bits <= LONGEST:
            problem = f"should be from {SHORTEST} to {LONGEST}; single precision has 24"
            raise ConfigError("mantissa_bits", problem)
        if max(model.states, model.measurements) > LARGEST:
            problem = f"the arrays take at most {LARGEST} states and {LARGEST} measurements"
            raise ConfigError("engine", f"{problem}; make the model smaller, {USE_CPU}")
        F, Q = _typical_step(model)
        if Q.any() or model.state_offset.any() or not np.array_equal(F, np.eye(len(F))):
            self._check_noise("Q", Q, "give every state some process noise")
        self._check_noise("R", model.R, "give every measurement some noise")
        known = np.ix_(~model.diffuse, ~model.diffuse)
        if not model.diffuse.all() and not matrices.is_definite(model.P0[known]):
            problem = "the arrays hold its inverse, so it should be positive definite"
            raise ConfigError("P0", f"{problem}; give every state some variance, {USE_CPU}")
        if model.diffuse.any() and not _becomes_determined(F, model.H, model.diffuse):
            problem = "the measurements never determine the state, and the arrays start from that"
            raise ConfigError("P0", f"{problem}; give a P0, {USE_CPU}")

    def _check_noise(self, key: str, covariance: Floats, fix: str) -> None:
        if not matrices.is_definite(covariance):
            problem = (
                f"the arrays whiten by a Cholesky factor, so {key} should be positive definite"
            )
            raise ConfigError(key, f"{problem}; {fix}, {USE_CPU}")
        if not matrices.is_definite(covariance, margin=2.0 ** (2 - self.mantissa_bits)):
            problem = f"{key} is singular when rounded to {self.mantissa_bits} bits"
            raise ConfigError("mantissa_bits", f"{problem}; choose more")


def _typical_step(model: Model) -> tuple[Floats, Floats]:
    """F and Q, or for a kinematic model matrices as regular as they are, without compiling."""
    if not len(model.rates):
        return model.F, model.Q
    axes, order = model.rates.shape
    driven = np.cumsum(model.rates[:, ::-1], axis=1)[:, ::-1]
    hilbert = 1 / (2 * order - 1 - np.add.outer(np.arange(order), np.arange(order)))
    Q = np.kron(np.eye(axes), hilbert) * (driven.ravel() > 0)
    F = np.kron(np.eye(axes), np.triu(np.ones((order, order))))
    return F.astype(np.float64), (Q + Q.T) / 2


def _becomes_determined(F: Floats, H: Floats, diffuse: NDArray[np.bool_]) -> bool:
    """Whether every diffuse direction is either measured or, within n steps, mapped to zero."""
    seen, power = [], np.eye(len(F))[:, diffuse]
    for _ in F:
        seen.append(H @ power)
        power = F @ power
    return _rank(np.vstack(seen)) >= _rank(np.vstack([*seen, power]))


def _rank(matrix: Floats) -> int:
    """After balancing rows and columns, so that units don't matter."""
    for axis in (0, 1) * 8:
        largest = np.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.where(largest > 0, largest, 1)
    return int(np.linalg.matrix_rank(matrix))
