"""The hand-vectorised kernels against NumPy."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from sigstream_hardware.jit.vectors import HALF, PART, larger, load, store, times
from sigstream_pipelines.echo.fft import complex as fft
from sigstream_pipelines.echo.fft import real as real_fft
from sigstream_pipelines.echo.fft.complex import unit_roots
from sigstream_pipelines.echo.suppressor import network
from sigstream_pipelines.echo.suppressor.cues import BANDS, CUES

# Only a kernel may call these.
forward = numba.njit(lambda data, roots: fft.forward(data, roots))
inverse = numba.njit(lambda data, roots: fft.inverse(data, roots))
forward_real = numba.njit(lambda data, count, roots: real_fft.forward_real(data, count, roots))
rows_of = numba.njit(lambda k: real_fft.rows_of(k))


def bit_reversed(length):
    return [int(f"{k:0{length.bit_length() - 1}b}"[::-1], 2) for k in range(length)]


@pytest.mark.parametrize("length", [2, 4, 8, 16, 32, 64, 256, 512])
def test_the_lanes_fft_is_numpys_in_bit_reversed_order(length):
    signals = np.random.default_rng(0).standard_normal((length, 16))
    data, order = signals.copy(), bit_reversed(length)
    forward(data, unit_roots(length))
    expected = np.fft.fft(signals[:, :8] + 1j * signals[:, 8:], axis=0)
    np.testing.assert_allclose(data[order, :8] + 1j * data[order, 8:], expected, atol=1e-11)
    inverse(data, unit_roots(length))
    np.testing.assert_allclose(data / length, signals, atol=1e-13)


@pytest.mark.skipif(PART < HALF, reason="this processor's registers are narrow already")
def test_the_fft_is_as_right_with_narrow_registers():
    test = f"{__file__}::{test_the_lanes_fft_is_numpys_in_bit_reversed_order.__name__}"
    env = {**os.environ, "NUMBA_CPU_NAME": "generic"}
    done = subprocess.run([sys.executable, "-m", "pytest", test], env=env, capture_output=True)
    assert b"8 passed" in done.stdout


@pytest.mark.parametrize("length", [2, 4, 32, 512])
def test_each_real_signal_keeps_its_precision_beside_a_much_larger_one(length):
    sizes = np.array([1e90, 1, 1e-90, 0, 1, 1, 1, 1, 1e-90, 1e20, 1, 1e90, 0, 1, 1, 1])
    signals = np.random.default_rng(0).standard_normal((length, 16)) * sizes
    data, count = signals.copy(), length // 2 + 1
    forward_real(data, count, unit_roots(length))
    places = map(rows_of, bit_reversed(length))
    found = np.array([data[real] + 1j * sign * data[imaginary] for real, imaginary, sign in places])
    assert (abs(found - np.fft.fft(signals[:count], length, axis=0)) <= 1e-12 * sizes).all()


def test_lanes_leave_the_optimiser_no_freedom_in_rounding():
    @numba.njit
    def mixed(rows):
        a, b = load(rows, (0, 0)), load(rows, (1, 0))
        store(rows, (0, 0), larger(2.0 - a * b, a * a - b) + times(a, 3.0, 0.0) / b)

    a, b = rows = np.random.default_rng(0).standard_normal((2, 16))
    expected = np.maximum(2 - a * b, a * a - b) + 3 * a / b
    mixed(rows)
    np.testing.assert_allclose(rows[0], expected, rtol=1e-12)
    (code,) = mixed.inspect_llvm().values()
    assert "fmuladd" in code
    assert " contract " not in code


def gru(memory, news, back):
    def squash(value):
        return value / np.hypot(1, value)

    new, old = np.split(news, 3, -1), np.split(memory @ back, 3, -1)
    update, reset = ((1 + squash(new[i] + old[i])) / 2 for i in range(2))
    return (1 - update) * memory + update * squash(new[2] + reset * old[2])


def test_the_network_follows_its_equations():
    compiled, w = network.Network(), vars(network.trained())
    gains = numba.njit(lambda network, cues: network.gains(cues))
    memory, overall = np.zeros((BANDS, 16)), np.zeros(32)
    for cues in np.random.default_rng(0).standard_normal((5, BANDS, CUES)):
        seen = np.maximum(0, cues @ w["see"] + w["place"])
        quarters = seen.reshape(4, -1, 16).mean(1)
        overall = gru(overall, np.append(quarters, 1) @ w["overall_in"], w["overall_back"])
        advice, edged = np.append(overall, 1) @ w["advise"], np.pad(seen, ((1, 1), (0, 0)))
        news = np.hstack((edged[:-2], seen, edged[2:])) @ w["band_in"] + advice[:48]
        memory = gru(memory, news, w["band_back"])
        judged = np.maximum(0, np.hstack((memory, seen)) @ w["judge"] + advice[48:])
        verdict = judged @ w["decide"][:-1, 0] + w["decide"][-1]
        expected = np.minimum(1, network.HEADROOM / (1 + np.exp(-verdict)))
        np.testing.assert_allclose(gains(compiled, cues), expected, atol=1e-12)
