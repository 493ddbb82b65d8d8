"""The three numbers that go with the predictors."""

from sigstream_hardware.jit.classes import Compiled


class Scalars(Compiled):
    alpha: float  # The forward predictor's error energy.
    beta: float  # The backward predictor's.
    gamma: float  # The likelihood variable, from 0 to 1.

    @property
    def sound(self) -> bool:
        """False once rounding has made the covariance indefinite."""
        return 0 < self.gamma < 1.001

    def step(self, e: float, r: float, forgetting: float) -> tuple[float, float, float, float]:
        """Take a sample's errors of A and B. Returns c₀, c₁, eγ and rγ, as `ftf` has them."""
        alpha, beta = forgetting * self.alpha, forgetting * self.beta
        c0, c1, to_a = -e * (1 / alpha), r * (1 / beta), e * self.gamma
        self.gamma = 1 / (1 / self.gamma - c0 * e - c1 * r)
        to_b = r * self.gamma
        self.alpha, self.beta = alpha + e * to_a, beta + r * to_b
        return c0, c1, to_a, to_b
