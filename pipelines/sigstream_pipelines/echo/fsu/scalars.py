"""The three numbers that go with the predictors."""

from sigstream_hardware.jit.classes import Compiled


class Scalars(Compiled):
    alpha: float  # The forward predictor's error energy.
    beta: float  # The backward predictor's.
    gamma: float  # The likelihood variable, from 0 to 1.
