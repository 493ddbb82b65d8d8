"""A linear state-space model, checked once and shared by any number of filters."""

from functools import cached_property
from typing import Self, TypedDict

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sigstream_pipelines import matrices
from sigstream_pipelines.block import Floats
from sigstream_pipelines.errors import ConfigError, suggest
from sigstream_pipelines.kalman.kernels.dynamics import pack_steps
from sigstream_pipelines.kalman.kernels.sensors import pack_sensors

PER_STATE = "a row and a column for each state of F"
PER_MEASUREMENT = "a row and a column for each row of H"


class Varying(TypedDict, total=False):
    """Parts of a model to replace for one call: one for all its samples, or a stack of one each.

    A sample's F, Q and state_offset are those of the step that leads up to it.
    """

    F: ArrayLike
    H: ArrayLike
    Q: ArrayLike
    R: ArrayLike
    state_offset: ArrayLike
    measurement_offset: ArrayLike


class Model:
    """x' = F·x + state_offset + N(0, Q), seen as y = H·x + measurement_offset + N(0, R).

    The state at the first sample is N(x0, P0). Without P0 nothing is known of it, and `inf` on the
    diagonal of P0 says so of one state. Any matrix may be singular. Raises `ConfigError`.
    """

    def __init__(
        self,
        F: ArrayLike,
        H: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        *,
        x0: ArrayLike | None = None,
        P0: ArrayLike | None = None,
        state_offset: ArrayLike = 0.0,
        measurement_offset: ArrayLike = 0.0,
    ) -> None:
        self.F = matrices.square("F", F)
        self.states = n = len(self.F)
        self.H = matrices.matrix("H", H, None, n, why="a column for each state of F")
        self.measurements = m = len(self.H)
        self.Q = matrices.covariance("Q", Q, n, why=PER_STATE)
        self.R = matrices.covariance("R", R, m, why=PER_MEASUREMENT)
        self.state_offset = matrices.vector("state_offset", state_offset, n)
        self.measurement_offset = matrices.vector("measurement_offset", measurement_offset, m)
        self.x0 = matrices.vector("x0", 0.0 if x0 is None else x0, n)
        self.diffuse, self.P0 = _prior(np.inf if P0 is None else P0, n)
        for part in vars(self).values():
            if isinstance(part, np.ndarray):
                part.setflags(write=False)
        self.rates = np.empty((0, 0))

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self):
            raise AttributeError(f"a model doesn't change; make a new one with another {name}")
        super().__setattr__(name, value)

    @classmethod
    def kinematic(
        cls,
        rates: ArrayLike,
        R: ArrayLike,
        *,
        x0: ArrayLike | None = None,
        P0: ArrayLike | None = None,
    ) -> Self:
        """Measured quantities and their derivatives, with steps that follow the timestamps.

        `rates` has a row for each quantity: the variance that white noise adds in a second to it,
        to its first derivative, and so on. [[0, q]] is the constant-velocity model.
        """
        rates = matrices.matrix("rates", rates)
        if (rates < 0).any():
            raise ConfigError("rates", "should hold no negative variance")
        identity = np.eye(rates.size)
        model = cls(identity, identity[:: rates.shape[1]], 0.0, R, x0=x0, P0=P0)
        vars(model)["rates"] = rates
        return model

    @cached_property
    def _packed(self) -> tuple[Floats, Floats]:
        return (
            pack_steps(self.F, self.Q, self.state_offset),
            pack_sensors(self.H, self.R, self.measurement_offset),
        )


def packed(model: Model, samples: int, varying: Varying) -> tuple[Floats, Floats]:
    """The steps and the sensors of a call, as the kernels read them."""
    steps, sensors = model._packed
    if not varying:
        return steps, sensors
    parts = {key: getattr(model, key) for key in Varying.__annotations__}
    for key, value in varying.items():
        if key not in parts:
            raise TypeError(f"{key!r} is no part of a model; {suggest(key, parts)}")
        parts[key] = _replacement(key, value, parts[key].shape, samples)
    if moving := varying.keys() & {"F", "Q", "state_offset"}:
        if len(model.rates):
            raise ConfigError(min(moving), "a kinematic model's steps follow from the timestamps")
        steps = pack_steps(parts["F"], parts["Q"], parts["state_offset"])
    if len(varying) > len(moving):
        sensors = pack_sensors(parts["H"], parts["R"], parts["measurement_offset"])
    return steps, sensors


def _replacement(key: str, value: object, shape: tuple[int, ...], samples: int) -> Floats:
    if len(shape) == 1:
        part = matrices.vector(key, value, shape[0], stack=True)
    elif key in ("Q", "R"):
        part = matrices.covariance(key, value, shape[0], stack=True)
    else:
        part = matrices.matrix(key, value, shape[0], shape[1], stack=True)
    if part.ndim > len(shape) and len(part) not in (1, samples):
        raise ConfigError(key, f"has {len(part)} entries for {samples} samples")
    return part


def _prior(P0: ArrayLike, n: int) -> tuple[NDArray[np.bool_], Floats]:
    """Which states are diffuse, and the covariance of the others."""
    given = matrices.array("P0", P0, finite=False)
    if given.ndim == 0 or given.shape == (n,):
        given = np.diag(np.broadcast_to(given, n))
    diffuse = np.zeros(n, dtype=bool)
    if given.shape == (n, n):
        diffuse = np.diagonal(given) == np.inf
        given[diffuse, diffuse] = 0.0
    return diffuse, matrices.covariance("P0", given, n, why=PER_STATE)
