"""Variants of a compiled class, and subnormal numbers."""

import platform

import numpy as np
import pytest

from sigstream_hardware.jit.classes import Compiled, Singles, Vector
from sigstream_hardware.jit.kernels import kernel
from sigstream_hardware.jit.precision import Variant, flush_subnormals, restore_mode


class Thirds(Compiled):
    values: Vector
    calls: int

    def divide(self):
        self.calls += 1
        self.values[0] = 1 / 3
        return np.float64(self.values[0])


class SingleThirds(Variant, Thirds):
    values: Singles


@pytest.mark.parametrize(("kind", "dtype"), [(Thirds, np.float64), (SingleThirds, np.float32)])
def test_a_variant_runs_the_same_methods_on_its_own_types(kind, dtype):
    thirds = kind()
    thirds.values = np.zeros(1, dtype)
    assert kernel(lambda thirds: thirds.divide())(thirds) == float(dtype(1 / 3))
    assert thirds.calls == 1


@pytest.mark.skipif(platform.machine() != "x86_64", reason="only x86 is slow over subnormals")
def test_subnormals_are_zero_until_the_mode_is_restored():
    @kernel
    def halve(values):
        mode = flush_subnormals()
        values[0] *= np.float32(0.5)
        restore_mode(mode)

    values = np.full(2, np.finfo(np.float32).tiny)
    halve(values)
    assert values[0] == 0 < values[1] / 2
