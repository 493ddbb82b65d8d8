"""The hand-vectorised kernels against NumPy."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from sigstream_hardware.jit.vectors import HALF, PART, larger, load, store, times
from sigstream_pipelines.echo.fft.complex import forward, inverse, unit_roots
from sigstream_pipelines.echo.fft.real import forward_real, rows_of
from sigstream_pipelines.echo.framing import MIC_DELAY, Framing
from sigstream_pipelines.echo.linear.correlator import SEGMENT, Correlator, correlate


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


@pytest.mark.parametrize(
    ("rate", "max_delay_ms"), [(4_000, 0), (16_000, 1500), (16_000, 4500), (96_000, 300)]
)
def test_the_correlator_gives_the_correlations_of_its_whitened_segments(rate, max_delay_ms):
    framing = Framing(rate, max_delay_ms=max_delay_ms)
    correlator, segment = Correlator(framing), SEGMENT * framing.block
    lags, taper = correlator.lags, np.sqrt(np.hanning(segment))
    far, mic = np.random.default_rng(0).standard_normal((2, 60 * segment), np.float32)

    def whitened(samples):
        spectrum = np.fft.rfft(samples)[:lags]
        spectrum /= np.convolve(abs(spectrum), np.full(5, 0.2), "same")
        return spectrum * (np.arange(lags) >= round(130 * len(samples) / rate))

    def part(played, heard):
        heard = np.pad(taper * mic[heard * segment - MIC_DELAY :][:segment], (segment, 0))
        cross = whitened(heard) * whitened(far[(played - 1) * segment :][: 2 * segment]).conj()
        return np.fft.irfft(cross, 2 * lags)[:lags]

    early = correlator.zero // lags
    for number in (40, 41, 44, 59):  # It is called at every segment, or after a rest.
        end = (number + 1) * segment
        correlate(correlator, far[:end], mic[:end], number, True)
        ages = range(-early, len(correlator.sums) // lags - early)
        parts = [part(number - max(age, 0), number + min(age, 0)) for age in ages]
        np.testing.assert_allclose(correlator.fresh, np.concatenate(parts), atol=1e-6)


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
