"""The hand-vectorised kernels against NumPy."""

import numpy as np
import pytest

from sigstream_pipelines.echo.fft import forward, inverse, unit_roots
from sigstream_pipelines.echo.suppressor import network
from sigstream_pipelines.echo.suppressor.cues import BANDS, CUES


@pytest.mark.parametrize("length", [2, 4, 8, 64, 512])
def test_the_lanes_fft_is_numpys_in_bit_reversed_order(length):
    signals = np.random.default_rng(0).standard_normal((length, 16))
    data, bits = signals.copy(), length.bit_length() - 1
    forward(data, unit_roots(length))
    order = [int(f"{k:0{bits}b}"[::-1], 2) for k in range(length)]
    expected = np.fft.fft(signals[:, :8] + 1j * signals[:, 8:], axis=0)
    np.testing.assert_allclose(data[order, :8] + 1j * data[order, 8:], expected, atol=1e-11)
    inverse(data, unit_roots(length))
    np.testing.assert_allclose(data / length, signals, atol=1e-13)


def gru(memory, news, back):
    def squash(value):
        return value / np.hypot(1, value)

    new, old = np.split(news, 3, -1), np.split(memory @ back, 3, -1)
    update, reset = ((1 + squash(new[i] + old[i])) / 2 for i in range(2))
    return (1 - update) * memory + update * squash(new[2] + reset * old[2])


def test_the_network_follows_its_equations():
    compiled, w = network.Network(), dict(zip(network.SHAPES, network._weights(), strict=True))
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
        np.testing.assert_allclose(compiled.gains(cues), expected, atol=1e-12)
