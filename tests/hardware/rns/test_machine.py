"""Whole exact solves: the paper's, random ones against fractions, and faulty workers."""

import math
import pickle
from concurrent.futures import Executor, Future

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sigstream_hardware.rns import PerturbedCirculant, SingularSystem, machine, solve_exactly
from sigstream_hardware.rns.channel import Problem, run_channels
from sigstream_hardware.rns.field import Field
from sigstream_hardware.rns.primes import Channels, largest_channels
from sigstream_hardware.rns.remainders import Remainders
from sigstream_hardware.rns.system import integers
from sigstream_hardware.rns.transform import Transform
from support.smoothing import dense_circulant, solve_rationally

# Part 2 of Hsue and Yagle's example.
PSI = [[158, -48, 80, -270], [-48, 18, 0, 80], [80, 0, -64, 120], [-270, 80, 120, -289]]
PAPER = PerturbedCirculant([80, -270, 489, -270, 80], PSI, 6)
Z = [459, -95, -254, -374, -452, -85]
DETERMINANT = 2039392752946238
NUMERATORS = [
    3969970019572186, 33631873639622, -4631406586600928,
    -7234116975642248, -6437206468837182, -2705822042153665,
]  # fmt: skip
TABLE_2 = {  # The determinant comes first. The paper misprints 805876.
    2593: [732, 1312, 167, 2152, 1953, 1774, 1775],
    2917: [1848, 384, 727, 2791, 2078, 2673, 92],
    4093: [3923, 281, 3457, 3311, 245, 854, 432],
    16381: [6643, 4736, 14546, 2984, 3195, 5161, 8839],
    1048573: [17296, 629038, 909137, 805876, 232652, 419457, 858345],
}


class Remote(Executor):
    """Pickles each job, and lets `spoil` change its answer."""

    def __init__(self, spoil=lambda answer: answer):
        self.spoil, self.jobs = spoil, 0

    def submit(self, *job):
        function, *arguments = pickle.loads(pickle.dumps(job))
        self.jobs += 1
        future = Future()
        future.set_result(self.spoil(function(*arguments)))
        return future


def assert_exact(solution, system, rhs):
    x, determinant = solve_rationally(dense_circulant(system), np.ravel(rhs))
    assert solution.determinant == determinant
    assert solution.fractions() == x.tolist()
    assert solution.floats().tolist() == [float(value) for value in x]


def test_the_papers_residues_and_their_remainder():
    channels = Channels.of(list(TABLE_2), 6)
    residues = run_channels(Problem.of(PAPER, integers("z", Z)), channels)
    assert (residues % channels.primes).T.tolist() == list(TABLE_2.values())
    joined = Remainders([(channels.primes, residues)]).exact(slice(None))
    assert joined == [DETERMINANT, *NUMERATORS]


def test_the_papers_first_step():
    transform = Transform(Field([2593]), 6, Channels.of([2593], 6).roots, 6)
    spectrum = transform.forward(np.array([[489.0], [2323], [80], [0], [80], [2323]]))
    assert (spectrum[:, 0] % 2593).tolist() == [109, 139, 679, 1189, 679, 139]


def test_the_papers_determinant_and_numerators():
    solution = solve_exactly(PAPER, Z)
    assert (solution.determinant, solution.numerators) == (DETERMINANT, NUMERATORS)


@settings(max_examples=60)
@given(st.randoms(), st.integers(1, 3), st.integers(1, 2), st.integers(0, 9), st.integers(2, 90))
def test_any_system_against_fractions(random, reach, m, more, bits):
    def draw(*shape):
        numbers = np.random.default_rng(random.getrandbits(32)).integers(-(2**62), 2**62, shape)
        return numbers.astype(object) ** 3 >> 186 - bits

    side, length = 2 * reach * m, reach + more
    system = PerturbedCirculant(draw(2 * reach + 1, m, m), draw(side, side), length)
    rhs = draw(length, m)
    try:
        solution = solve_exactly(system, rhs)
    except SingularSystem:
        circulant = PerturbedCirculant(system.band, 0 * system.psi, length)
        assert 0 in [
            solve_rationally(dense_circulant(s), rhs.ravel())[1] for s in (system, circulant)
        ]
        return
    assert_exact(solution, system, rhs)
    assert max(map(abs, [solution.determinant, *solution.numerators])) < 2 ** system.bits(rhs)


@pytest.mark.parametrize("length", [32, 64, 127, 600])
def test_longer_systems_satisfy_their_equations(length):
    system = PerturbedCirculant(PAPER.band * 1009 + 1, PAPER.psi * 1013, length)
    rhs = np.random.default_rng(length).integers(-(2**20), 2**20, length).astype(object)
    workers = Remote()
    solution = solve_exactly(system, rhs, workers)
    matrix, numerators = dense_circulant(system), np.array(solution.numerators, object)
    for row, value in zip(matrix, rhs, strict=True):
        assert row[row != 0] @ numerators[row != 0] == solution.determinant * value
    sign, logarithm = np.linalg.slogdet(matrix.astype(float))
    assert math.log(int(sign) * solution.determinant) == pytest.approx(logarithm, rel=1e-12)
    assert solution.floats().tolist() == [n / solution.determinant for n in numerators]
    assert (65537 in solution.primes) == (length <= 64)
    assert 0 < workers.jobs <= 3


def test_answers_at_the_edge_of_the_bound_keep_their_sign():
    for size in range(40, 150):
        system = PerturbedCirculant([0, -(2**size), 0], np.zeros((2, 2), int), 3)
        solution = solve_exactly(system, [-(2**size), 0, 0])
        assert (solution.determinant, solution.numerators) == (-(8**size), [-(8**size), 0, 0])


def test_floats_of_every_size_though_the_bound_is_loose():
    big = 2**700
    system = PerturbedCirculant([big, 2 * big + 1, big], np.zeros((2, 2), int), 2)
    assert_exact(solve_exactly(system, [1, 1]), system, [1, 1])
    decaying = PerturbedCirculant([1, 2**100, 1], [[0, 1], [1, 0]], 13)
    assert_exact(solve_exactly(decaying, [1] + [0] * 12), decaying, [1] + [0] * 12)
    assert solve_exactly(PAPER, [-(2**2000)] * 6).floats().tolist() == [-math.inf] * 6


@pytest.mark.parametrize("diagonal", [6, -6])
def test_ties_round_to_even_and_zero_has_no_sign(diagonal):
    system = PerturbedCirculant([0, diagonal, 0], np.zeros((2, 2), int), 41)
    rhs = [0, *(sign * 3 * (2**53 + odd) for odd in range(1, 40, 2) for sign in (1, -1))]
    solution = solve_exactly(system, rhs)
    assert_exact(solution, system, rhs)
    assert not np.signbit(solution.floats()[0])


def test_an_unlucky_fermat_prime_is_replaced():
    system = PerturbedCirculant([1, 65535, 1], [[3, 1], [0, 2]], 4)
    for size in range(0, 49, 7):  # At some of these sizes the other primes aren't enough.
        rhs = [value << size for value in Z[:4]]
        solution = solve_exactly(system, rhs)
        assert solution.unlucky == [65537]
        assert_exact(solution, system, rhs)


@pytest.mark.parametrize("part", ["H", "phi"])
def test_an_unlucky_prime_is_replaced(part):
    p = int(largest_channels(5, 1).primes[0])
    # The rows of the first H sum to p. The second matrix is diag(p, 1, 1, 1, 1).
    band, psi = (
        ([1, p - 2, 1], [[3, 1], [0, 2]]) if part == "H" else ([0, 1, 0], [[1 - p, 0], [0, 0]])
    )
    system = PerturbedCirculant(band, psi, 5)
    solution = solve_exactly(system, Z[:5])
    assert solution.unlucky == [p]
    assert p not in solution.primes
    assert math.prod(solution.primes) > 2 ** (system.bits(integers("z", Z[:5])) + 50)
    assert_exact(solution, system, Z[:5])


def test_a_singular_system_says_so():
    with pytest.raises(SingularSystem, match="singular"):
        solve_exactly(PerturbedCirculant([0, 1, 0], [[1, 0], [0, 0]], 4), [1, 2, 3, 4], Remote())


def test_the_spare_channel_catches_any_one_wrong_residue():
    lanes = len(solve_exactly(PAPER, Z).primes)
    for place in np.ndindex(7, lanes - 1):

        def spoil(answer, place=place):
            answer[place] += 1
            return answer

        solution = solve_exactly(PAPER, Z, Remote(spoil))
        assert solution.corrected
        assert (solution.determinant, solution.numerators) == (DETERMINANT, NUMERATORS)
    assert not solve_exactly(PAPER, Z, Remote()).corrected


def test_the_right_answer_to_another_system_is_caught():
    stale = []
    solve_exactly(PAPER, Z[::-1], Remote(lambda answer: stale.append(answer) or answer))
    solution = solve_exactly(PAPER, Z, Remote(lambda _: stale[0]))
    assert (solution.corrected, solution.numerators) == (True, NUMERATORS)


@pytest.mark.parametrize(
    "spoil",
    [
        np.negative,
        np.zeros_like,
        np.fliplr,
        lambda a: a * np.nan,
        lambda a: a + 0.5,
        lambda a: a[1:],
    ],
)
def test_a_worker_that_sends_nonsense_is_overruled(spoil, monkeypatch):
    monkeypatch.setattr(machine, "JOB_RESIDUES", 1)
    system, jobs = PerturbedCirculant(PAPER.band << 300, PAPER.psi, 6), []

    def first_only(answer):
        jobs.append(answer)
        return spoil(answer) if len(jobs) == 1 else answer

    solution = solve_exactly(system, Z, Remote(first_only))
    assert solution.corrected or solution.unlucky
    assert_exact(solution, system, Z)


@pytest.mark.parametrize(
    ("band", "psi", "length", "rhs", "complaint"),
    [
        ([1, 2], PSI, 6, Z, "band should be"),
        ([1, 2.5, 1], PSI, 6, Z, "band should hold only integers"),
        ([1, 4, 1], PSI, 6, Z, "psi should have"),
        (PAPER.band, PSI, 1, [1], "length should be"),
        (PAPER.band, PSI, 6, Z[1:], "rhs should hold 6"),
    ],
)
def test_bad_arguments_are_named(band, psi, length, rhs, complaint):
    with pytest.raises(ValueError, match=complaint):
        solve_exactly(PerturbedCirculant(band, psi, length), rhs)
