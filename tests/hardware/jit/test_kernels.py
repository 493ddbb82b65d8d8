"""Calls of kernels, from Python and from each other."""

import math
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba.core.errors import TypingError

from sigstream_hardware.jit.compiler import trimmed
from sigstream_hardware.jit.kernels import fused_multiply_add, inner, kernel, specialised, total


class Extremes(NamedTuple):
    low: float
    high: float


@inner
def scaled(value, factor=2.0, offset=0.0):
    return value * factor + offset


@kernel
def extremes(values):
    if not len(values):
        raise ValueError("no values")
    return Extremes(values[0], values[-1])


@kernel
def both(values):
    return np.full(2, extremes(values).high), extremes(values)


def test_fast_math_is_refused():
    with pytest.raises(TypeError, match="fastmath"):
        kernel(fastmath=True)(math.sin)


@pytest.mark.parametrize("length", range(10))
def test_total(length):
    assert total(2.0 ** np.arange(length)) == 2**length - 1


@pytest.mark.parametrize("compiler", [kernel, numba.njit], ids=["kernel", "numba"])
def test_a_callee_takes_defaults_and_keywords(compiler):
    assert compiler(lambda x: (scaled(x), scaled(x, offset=1.0), scaled(x, 3)))(5.0) == (10, 11, 15)


def test_python_may_call_an_inner_kernel():
    assert scaled(1.0, offset=0.5) == 2.5


@inner
def split(values):
    return values[0], values[1:]


def test_a_view_from_an_inner_kernel_keeps_its_array_alive():
    values = np.arange(3.0)
    references = sys.getrefcount(values)
    _, view = kernel(lambda values: split(values))(values)
    assert (view.tolist(), sys.getrefcount(values)) == ([1, 2], references + 1)
    with pytest.raises(TypeError, match="split counts no references"):
        split(values)


def test_arrays_and_named_tuples_come_back():
    twice, found = both(np.arange(4.0))
    assert twice.tolist() == [3, 3]
    assert found == Extremes(0, 3)
    assert type(found) is Extremes


def test_an_error_passes_through_the_callers():
    with pytest.raises(ValueError, match="no values"):
        both(np.empty(0))


def test_a_callee_that_cannot_be_typed_is_named():
    with pytest.raises(TypingError, match=r"len\(values\)"):
        both(1.0)


def test_kernels_of_one_name_keep_their_own_constants():
    def adding(term):
        add = inner(lambda x: x + term)
        return kernel(lambda x: add(x))

    assert [adding(term)(1) for term in (1, 2, 1)] == [2, 3, 2]


def test_a_constant_that_is_changed_reaches_the_next_kernel_to_be_compiled():
    term = 1
    add = inner(lambda x: x + term)
    assert kernel(lambda x: add(x))(1) == 2
    term = 5
    assert kernel(lambda x: add(x))(1) == 6


def test_a_specialised_kernel_takes_other_arrays_of_the_type():
    assert specialised(total, np.empty(0))(np.arange(5.0)) == 10


def test_a_fused_product_is_rounded_once():
    x = 1 + 2.0**-30
    assert kernel(lambda x: fused_multiply_add(x, x, -(x * x)))(x) == 2.0**-60


def test_arrays_get_the_types_that_numba_itself_would_give_them():
    table = np.zeros((3, 4), np.float32)
    frozen = np.frombuffer(bytes(8), np.int16)
    for array in (table, table.T, table[:, ::2], table[:1], frozen, np.zeros(2, "i4,f8")):
        assert numba.typeof(array) == trimmed._typeof_any_array(array, None)
    with pytest.raises(TypingError, match="MaskedArray"):
        numba.typeof(np.ma.zeros(3))
