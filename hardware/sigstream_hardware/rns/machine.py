"""Shares a system out among RNS channels, checks their answers, and joins them.

The primes multiply to more than 2⁴⁹ times the range that the answers can lie in: one channel is
spare. A wrong residue modulo p moves an integer by a multiple of P/p, which is certain to throw it
out of that range. Wrong residues in several channels stay hidden once in 2⁴⁸ times. The spare is
worked out in place, so that even a worker with the right answer to another system is caught.
"""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from fractions import Fraction
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sigstream_hardware.rns import fermat
from sigstream_hardware.rns.channel import LANES, Problem, run_channels
from sigstream_hardware.rns.field import PRIME_BITS, Residues
from sigstream_hardware.rns.lowest_terms import lowest_terms
from sigstream_hardware.rns.primes import Channels, fermat_channel, largest_channels
from sigstream_hardware.rns.remainders import NOISE_BITS, Remainders, sharing_gil
from sigstream_hardware.rns.system import PerturbedCirculant, integers

Answer: TypeAlias = tuple[NDArray[np.int64], Residues]

JOB_RESIDUES = 2**17  # A job then takes 10 to 30 ms, and returns 1 MiB.
DOUBLE_BITS = 1_074 + 64  # Binary places that settle the rounding of even the least double.
DETERMINANT, NUMERATORS, EVERYTHING = slice(0, 1), slice(1, None), slice(None)


class SingularSystem(ArithmeticError):
    """The matrix has no inverse, or its circulant part has none."""


class ExactSolution:
    """x = numerators / determinant. The big integers are put together when first asked for.

    primes: those of the channels that were used, the spare among them.
    unlucky: the primes that had to be replaced.
    corrected: whether the workers' answers failed the check, and were worked out again in place.
    """

    def __init__(self, answers: Sequence[Answer], unlucky: list[int], corrected: bool) -> None:
        self._remainders = Remainders(answers)
        self.primes: list[int] = self._remainders.primes.tolist()
        self.unlucky = unlucky
        self.corrected = corrected

    @cached_property
    def determinant(self) -> int:
        return self._remainders.exact(DETERMINANT)[0]

    @cached_property
    def numerators(self) -> list[int]:
        return self._remainders.exact(NUMERATORS)

    def fractions(self) -> list[Fraction]:
        """x in lowest terms."""
        return lowest_terms(self.numerators, self.determinant)

    def floats(self) -> NDArray[np.float64]:
        """x as the nearest doubles, from the leading digits alone. Far quicker than `fractions`."""
        wanted = DOUBLE_BITS + NOISE_BITS
        bits = wanted + 1_024
        while (known := self._remainders.scaled(DETERMINANT, 1 << bits)[0].bit_length()) <= wanted:
            bits *= 2
        determinant, *numerators = self._remainders.scaled(EVERYTHING, 1 << bits - known + wanted)
        return np.array(
            [_quotient(numerator, determinant) for numerator in sharing_gil(numerators)]
        )

    def _in_range(self) -> bool:
        """The spare channel's check. The primes leave right answers below P/2⁵¹."""
        bits = NOISE_BITS + 2 * PRIME_BITS
        leading = self._remainders.scaled(EVERYTHING, 1 << bits)
        return max(map(abs, leading)) < 1 << bits - PRIME_BITS - 1


def solve_exactly(
    system: PerturbedCirculant, rhs: ArrayLike, executor: Executor | None = None
) -> ExactSolution:
    """Solve system·x = rhs, with a job for each batch of channels. Raises `SingularSystem`."""
    numbers = integers("rhs", rhs)
    if numbers.size != system.length * system.block:
        raise ValueError(f"rhs should hold {system.length * system.block} integers")
    problem, bits = Problem.of(system, numbers), system.bits(numbers)
    for corrected, workers in enumerate((executor, None)):
        if (answered := _gather(problem, bits, workers)) is None:
            if workers is None:
                raise SingularSystem("the matrix, or its circulant part, is singular")
            continue
        solution = ExactSolution(*answered, bool(corrected))
        if solution._in_range():
            return solution
    raise ArithmeticError("the spare channel shows that this machine's own arithmetic is wrong")


def warm_up() -> None:
    """Compile or load every kernel."""
    solve_exactly(PerturbedCirculant([1, 4, 1], [[0, 1], [1, 0]], 6), range(6))


def plan_jobs(length: int, unknowns: int, bits: int) -> list[Channels]:
    """The batches of channels for answers within ±2^bits, if none is unlucky. The spare is last."""
    shifting = [fermat_channel(length)] if length in fermat.LENGTHS else []
    missing = _missing_bits(bits, [job.primes for job in shifting])
    return shifting + _batches(length, unknowns, missing, 0)


def _gather(
    problem: Problem, bits: int, executor: Executor | None
) -> tuple[list[Answer], list[int]] | None:
    """Enough channels' answers, and the unlucky primes; or None if no prime seems to serve."""
    length, unknowns = problem.length, len(problem.rhs)
    jobs = plan_jobs(length, unknowns, bits)
    planned, tried = sum(map(len, jobs)), 0  # `tried` counts the large primes.
    answers: list[Answer] = []
    unlucky: list[int] = []
    while len(unlucky) < max(planned, LANES):  # Of the determinants in range, only 0 has more.
        for job, residues in zip(jobs, _run(problem, jobs, executor), strict=True):
            if not _well_formed(residues, (1 + unknowns, len(job))):
                return None
            lucky = residues[0] != 0
            answers.append((job.primes[lucky], residues if lucky.all() else residues[:, lucky]))
            unlucky += job.primes[~lucky].tolist()
            tried += int((job.primes != fermat.FERMAT_PRIME).sum())
        if (missing := _missing_bits(bits, [primes for primes, _ in answers])) <= 0:
            return answers, unlucky
        jobs = _batches(length, unknowns, missing, tried)
    return None


def _missing_bits(bits: int, primes: list[NDArray[np.int64]]) -> float:
    """What the product of the primes lacks, counting the sign, a margin and the spare channel."""
    return bits + 2 + PRIME_BITS - sum(float(np.log2(batch).sum()) for batch in primes)


def _batches(length: int, unknowns: int, bits: float, skip: int) -> list[Channels]:
    plenty = largest_channels(length, skip + int(bits) // (PRIME_BITS - 1) + 1)[skip:]
    channels = plenty[: int(np.searchsorted(np.log2(plenty.primes).cumsum(), bits)) + 1]
    size = LANES * max(1, JOB_RESIDUES // (LANES * unknowns))
    shared, spare = channels[:-1], channels[-1:]
    return [*(shared[at : at + size] for at in range(0, len(shared), size)), spare]


def _run(problem: Problem, jobs: list[Channels], executor: Executor | None) -> list[Residues]:
    *shared, spare = jobs
    each = map if executor is None else executor.map
    answers = each(run_channels, [problem] * len(shared), shared)
    check = run_channels(problem, spare)
    return [*answers, check]


def _well_formed(residues: object, shape: tuple[int, int]) -> bool:
    """Whether a worker sent whole numbers that the arithmetic is exact for."""
    if not (isinstance(residues, np.ndarray) and residues.dtype == np.float64):
        return False
    whole = (np.abs(residues) < 2.0**PRIME_BITS) & (np.rint(residues) == residues)
    return residues.shape == shape and bool(whole.all())


def _quotient(numerator: int, denominator: int) -> float:
    """Rounded first well above the noise, which so gives no zero a sign and breaks no tie."""
    magnitude = numerator.bit_length() - denominator.bit_length()
    places = max(0, DOUBLE_BITS - 32 - max(magnitude, 0))
    try:
        return ((numerator << places + 1) + denominator) // (2 * denominator) / (1 << places)
    except OverflowError:
        return math.inf if (numerator < 0) == (denominator < 0) else -math.inf
