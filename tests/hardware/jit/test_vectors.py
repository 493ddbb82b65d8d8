"""Lanes of both precisions against NumPy."""

import numba
import numpy as np
import pytest

from sigstream_hardware.jit import vectors
from sigstream_hardware.jit.vectors import aligned, load, store

both = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def rows_of(dtype, count=2):
    return np.random.default_rng(0).standard_normal((count, 16)).astype(dtype)


@both
def test_an_aligned_array_starts_on_a_cache_line(dtype):
    for array in [aligned(3, length, dtype=dtype) for length in range(1, 20)]:
        assert (array.ctypes.data % 64, array.dtype, len(array), array.any()) == (0, dtype, 3, 0)


@both
def test_numbers_of_any_kind_are_rounded_to_the_lanes_precision(dtype):
    @numba.njit
    def mixed(rows, out):
        a, b = load(rows, (0, 0)), load(rows, (1, 0))
        store(out, (0, 0), (0.1 + a) / (b - np.float32(0.3)) * 3)
        store(out, (1, 0), vectors.smaller(vectors.larger(a, -0.1), b))
        store(out, (2, 0), vectors.root(vectors.absolute(a)))
        store(out, (3, 0), vectors.spread(rows[0, 0]) / 3)
        store(out, (4, 0), vectors.doubles(vectors.singles(a) + vectors.singles(0.1)) / 3)
        store(out, (5, 0), vectors.below(a, b) + vectors.zeros(rows))
        return vectors.total(a)

    a, b = rows = rows_of(dtype)
    out = np.zeros((6, 16))
    assert mixed(rows, out) == pytest.approx(a.sum(), rel=1e-6)
    expected = [
        (0.1 + a) / (b - np.float32(0.3)) * 3,
        np.minimum(np.maximum(a, -0.1), b),
        np.sqrt(abs(a)),
        np.full(16, a[0] / 3),
        (a.astype(np.float32) + 0.1).astype(float) / 3,
        a < b,
    ]
    np.testing.assert_array_equal(out, expected)


@both
def test_lanes_multiply_as_complex_numbers(dtype):
    @numba.njit
    def multiply(rows):
        a, b = load(rows, (0, 0)), vectors.conjugate(load(rows, (1, 0)))
        store(rows, (0, 0), vectors.times(vectors.product(a, vectors.turn(b)), 0.5, 2.0))

    rows = rows_of(dtype)
    a, b = rows[:, :8] + 1j * rows[:, 8:]
    multiply(rows)
    expected = a * 1j * b.conj() * (0.5 + 2j)
    tolerance = 10 * np.finfo(dtype).eps
    np.testing.assert_allclose(rows[0, :8] + 1j * rows[0, 8:], expected, rtol=tolerance)


def test_a_product_of_singles_is_fused_with_its_sum():
    @numba.njit
    def accumulate(rows):
        store(rows, (0, 0), load(rows, (0, 0)) + 0.1 * load(rows, (1, 0)))

    accumulate(rows_of(np.float32))
    assert "fmuladd.v16f32" in next(iter(accumulate.inspect_llvm().values()))


def test_lanes_of_two_precisions_do_not_mix_unasked():
    with pytest.raises(numba.TypingError):
        numba.njit(lambda: vectors.total(vectors.singles(1) + vectors.doubles(1)))()


@both
def test_the_logarithm_is_right_to_single_precision(dtype):
    @numba.njit
    def logarithms(values, out):
        for at in range(0, len(values), 16):
            store(out, (at,), vectors.log(load(values, (at,))))

    values = np.r_[np.geomspace(1.2e-38, 3.4e38, 1600), np.linspace(0.5, 2, 1600)]
    values, out = values.astype(np.float32), np.zeros(3200, dtype)
    logarithms(values.astype(dtype), out)
    np.testing.assert_allclose(out, np.log(values.astype(float)), rtol=4e-7)
