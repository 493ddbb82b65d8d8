"""The perturbed-circulant smoother without rounding error, after Hsue and Yagle (1994).

The normal equations are formed in fractions. Each channel gets the power of two for a unit that
brings its diagonal between 1/4 and 1. The matrix is then multiplied by 2^scale_bits and rounded to
integers, and so is the right-hand side, more finely. From there on nothing is rounded.
"""

import math
from concurrent.futures import Executor
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from sigstream_hardware.rns import ExactSolution, PerturbedCirculant, SingularSystem, solve_exactly
from sigstream_hardware.rns.system import Integers
from sigstream_pipelines import kalman
from sigstream_pipelines.block import Floats
from sigstream_pipelines.errors import BadInput, ConfigError
from sigstream_pipelines.meter import Meter, Metric
from sigstream_pipelines.smoothing import arma
from sigstream_pipelines.smoothing.arma import ArmaModel, Array, NormalEquations, overlap_add
from sigstream_pipelines.smoothing.result import MISSING, Smoothed, sample_rows

UNLUCKY = Metric("rns_unlucky_primes", "Primes replaced because the system is singular modulo them")
WRONG = Metric("rns_wrong_answers", "Windows solved again because a worker's answer was wrong")

SCALE_BITS = range(4, 257)  # Fewer bits leave no matrix, and the time grows with each one.
GOOD_BITS = 40  # By default, rounding the matrix moves the estimates by about 2⁻⁴⁰ of their norm.
FINER_BITS = 64  # The right-hand side is in each bound just once, so its bits cost next to nothing.

ILL_CONDITIONED = f"the system is too ill-conditioned for scale_bits up to {SCALE_BITS[-1]}"
SINGULAR = "the scaled system, or its circulant part, is singular"

_fractions = np.vectorize(Fraction, otypes=[object])
_rounded = np.vectorize(round, otypes=[object])


def smooth_ntt(
    model: ArmaModel,
    z: ArrayLike,
    *,
    scale_bits: int | None = None,
    fractions: bool = False,
    executor: Executor | None = None,
    meter: Meter | None = None,
) -> Smoothed:
    """Estimate u₀ … u_N from z₀ … z_N, by solving the scaled system exactly.

    Without `scale_bits`, the scale follows from the system's condition. What the transforms can't
    do falls back to `rts`, or raises `BadInput` if `fractions` are asked for.
    """
    rows = sample_rows(z, model.measurements)
    check_scale(scale_bits)
    try:
        if np.isnan(rows).any():
            raise BadInput(MISSING)
        scaled = scaled_system(model, len(rows), scale_bits)
        rhs, exponents = scaled.right_side(rows)
        solution = solve_exactly(scaled.system, rhs, executor)
    except (BadInput, SingularSystem) as error:
        reason = SINGULAR if isinstance(error, SingularSystem) else str(error)
        if fractions:
            raise BadInput(f"there are no exact fractions to give: {reason}") from None
        return arma.by_rts(model, rows, reason)
    if meter is not None:
        _report(solution, meter)
    first, exact = model.order - 1, None
    u = np.ldexp(solution.floats().reshape(rhs.shape), exponents)
    if fractions:
        units = _powers_of_two(exponents)
        exact = np.array(solution.fractions(), object).reshape(rhs.shape)[first:] * units
    return Smoothed(u[first:], "ntt", before=u[:first], fractions=exact)


def check_scale(scale_bits: int | None) -> None:
    if scale_bits is not None and not (isinstance(scale_bits, int) and scale_bits in SCALE_BITS):
        limits = f"from {SCALE_BITS[0]} to {SCALE_BITS[-1]}"
        raise ConfigError("scale_bits", f"should be a whole number {limits}, or left out")


class ScaledSystem:
    """A model's normal equations in integers, for one length of window. Raises `BadInput`."""

    def __init__(self, model: ArmaModel, samples: int, scale_bits: int | None) -> None:
        equations = _exact_equations(model)
        diagonal = np.diagonal(equations.band[model.order])
        self._exponents = np.array([-_bits(entry) // 2 for entry in diagonal])
        needed = _needed_bits(model, samples, self._exponents)
        if scale_bits is None and needed > SCALE_BITS[-1]:
            raise BadInput(ILL_CONDITIONED)
        self.bits = scale_bits or math.ceil(needed)
        units = _powers_of_two(self._exponents)
        band, psi = (
            _rounded(part * np.outer(row, row) * 2**self.bits)
            for part, row in (
                (equations.band, units),
                (equations.psi, np.tile(units, 2 * model.order)),
            )
        )
        # Round coefficients leave low bits that are all zero, and would only cost primes.
        common = math.gcd(*band.flat, *psi.flat, 2**self.bits)
        self.system = PerturbedCirculant(band // common, psi // common, samples + model.order - 1)
        weights = equations.seen_weights * np.tile(units, model.order) * (2**self.bits // common)
        self._denominator = math.lcm(*(weight.denominator for weight in weights.flat))
        self._weights = _rounded(weights * self._denominator)

    def right_side(self, z: Floats) -> tuple[Integers, Array]:
        """z̃ in integers, and for each channel the power of two that takes the solution to u."""
        mantissas, exponents = np.frexp(z)
        least = int(exponents.min())
        whole = np.ldexp(mantissas, 53).astype(np.int64).astype(object) << exponents - least
        exact = overlap_add(whole @ self._weights, self.system.block)
        size = np.abs(exact).max().bit_length() - self._denominator.bit_length()
        shift = self.bits + FINER_BITS - size
        divisor = self._denominator << max(-shift, 0)
        rhs = ((exact << max(shift, 0)) + divisor // 2) // divisor
        return rhs, self._exponents + least - 53 - shift


scaled_system = lru_cache(maxsize=64)(ScaledSystem)


@lru_cache(maxsize=64)
def _exact_equations(model: ArmaModel) -> NormalEquations:
    return NormalEquations(model, _fractions, _inverse)


def _inverse(definite: Array) -> Array:
    n = len(definite)
    table = np.hstack((definite, _fractions(np.eye(n))))
    for i in range(n):
        table[i] /= table[i, i]
        for row in np.flatnonzero(table[:, i]):
            if row != i:
                table[row] -= table[row, i] * table[i]
    return table[:, n:]


def _needed_bits(model: ArmaModel, samples: int, exponents: Array) -> float:
    """The scale at which rounding the matrix leaves `GOOD_BITS` of the estimates.

    The inverse of the matrix is the estimates' covariance, so the sum of their variances bounds its
    norm. The norm of the rounding is about the number of entries in a row, at most.
    """
    std = kalman.smooth(model.state_space, np.zeros((samples, model.measurements))).std
    every = np.vstack((std[0].reshape(-1, model.channels), std[1:, -model.channels :]))
    if np.isnan(every).any():
        raise BadInput(arma.UNDETERMINED)
    with np.errstate(over="ignore"):
        variance = float(np.sum(np.ldexp(every, -exponents) ** 2))
    return GOOD_BITS + math.log2(max(variance, 1) * (2 * model.order + 1) * model.channels)


def _bits(number: Fraction) -> int:
    """The least b with number ≤ 2ᵇ."""
    bits = number.numerator.bit_length() - number.denominator.bit_length()
    return bits + (number > Fraction(2) ** bits)


def _powers_of_two(exponents: Array) -> Array:
    return np.array([Fraction(2) ** exponent for exponent in exponents.tolist()], object)


def _report(solution: ExactSolution, meter: Meter) -> None:
    if solution.unlucky:
        meter.record(UNLUCKY, len(solution.unlucky))
    if solution.corrected:
        meter.record(WRONG)
        meter.warn("a worker's answer failed the spare channel's check; solved again in place")
