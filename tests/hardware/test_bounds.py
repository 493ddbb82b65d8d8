"""Whatever the public API is given, it answers or refuses, and no kernel leaves its arrays.

Bounds checks are a setting of the whole process, so the properties run in one of their own.
"""

import os
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from sigstream_hardware import multigrid, rns, systolic
from sigstream_hardware.jit import rows, scratch, vectors
from sigstream_hardware.jit.kernels import inner

SIDES = st.integers(0, 5)
SMALL = st.integers(-3, 3)
FLOATS = st.sampled_from([0.0, 0.5, 1.0, -2.0, 1e300, np.nan])
thoroughly = settings(max_examples=150, derandomize=True, deadline=None, database=None)


def nearly(data, right):
    """Usually the right shape, and otherwise any."""
    wrong = array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=5)
    return data.draw(wrong) if data.draw(st.integers(0, 9)) == 9 else tuple(right)


@thoroughly
@given(st.data(), st.lists(SIDES | st.just(23), max_size=3), st.none() | SMALL, st.booleans())
def multigrid_stays_in_bounds(data, shape, axes, asynchronous):
    flaw = data.draw(st.sampled_from([None, "leaks", "arbitrary"]))

    def rates(shape):
        cells = np.indices(shape, sparse=True)
        pairs = [(i < n - 1, i > 0) for n, i in zip(shape, cells, strict=True)]
        if flaw:
            odd = np.ones(shape)
            if flaw == "arbitrary":
                odd = data.draw(arrays(float, nearly(data, shape), elements=FLOATS))
            pairs[0] = data.draw(st.permutations([odd, np.zeros(shape)]))
        return pairs

    b, options = np.ones(nearly(data, shape)), {"axes": axes, "asynchronous": asynchronous}
    for solver, more in (multigrid.Multigrid, {}), (multigrid.Machine, options):
        with suppress(ValueError):
            assert solver(shape, rates, tolerance=0.1, **more).solve(b).x.shape == b.shape


@thoroughly
@given(st.data(), SIDES, SIDES, st.sampled_from(systolic.CELLS), st.integers(7, 54), st.booleans())
def least_squares_stays_in_bounds(data, m, n, cell, bits, trace):
    A, b = (data.draw(arrays(float, nearly(data, s), elements=SMALL)) for s in ((m, n), (m,)))
    with suppress(ValueError):
        found = systolic.least_squares(A, b, cell=cell, mantissa_bits=bits, trace=trace)
        assert (found.residuals.shape + found.x.shape) == A.shape


@thoroughly
@given(st.data(), st.integers(1, 2), st.integers(1, 2), SIDES | st.just(23))
def exact_solving_stays_in_bounds(data, reach, m, length):
    shapes = (2 * reach + 1, m, m), (2 * reach * m,) * 2, (length, m)
    band, psi, rhs = (data.draw(arrays(int, nearly(data, s), elements=SMALL)) for s in shapes)
    with suppress(ValueError, rns.SingularSystem):
        found = rns.solve_exactly(rns.PerturbedCirculant(band, psi, length), rhs)
        assert len(found.fractions()) == len(found.floats()) == rhs.size


@thoroughly
@given(st.data(), SIDES, SIDES, SIDES)
def joining_answers_stays_in_bounds(data, count, first, second):
    batches = np.array([3, 5, 7, 11, 13])[:first], np.array([17, 19, 23, 29, 31])[:second]
    answers = [(primes, np.ones(nearly(data, (count, len(primes))))) for primes in batches]
    with suppress(ValueError):
        found = rns.ExactSolution(answers, [], False)
        assert (found.determinant, set(found.numerators) | {1}) == (1, {1})


def intrinsics_are_checked():
    """Without this, the properties could pass for want of checks."""
    for reach in (
        lambda a, at: a[at + 15],
        lambda a, at: vectors.total(vectors.load(a, (at,))),
        lambda a, at: rows.rotate4(a, a, at + 12, 0.0, 1.0, 0.0),
        lambda a, at: len(scratch.carve(a, (at + 16,))[1]),
    ):
        inner(reach)(np.zeros(20), 4)
        with pytest.raises(IndexError):
            inner(reach)(np.zeros(20), 5)


def test_no_public_call_takes_a_kernel_out_of_bounds():
    env = os.environ | {"NUMBA_BOUNDSCHECK": "1"}
    done = subprocess.run([sys.executable, __file__], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    intrinsics_are_checked()
    multigrid_stays_in_bounds()
    least_squares_stays_in_bounds()
    exact_solving_stays_in_bounds()
    joining_answers_stays_in_bounds()
