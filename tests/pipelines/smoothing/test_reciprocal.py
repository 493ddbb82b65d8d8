"""`cyclic` and `circulant`, against a dense solve."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sigstream_pipelines import BadInput, ConfigError
from sigstream_pipelines.kalman import Model
from sigstream_pipelines.smoothing import (
    ReciprocalModel,
    smooth_circulant,
    smooth_cyclic,
    smooth_rts,
)
from support.smoothing import dense_ring, random_ring, track_blocks, with_gaps

SEEDS = st.integers(0, 2**32)
BOTH = pytest.mark.parametrize("smooth", [smooth_cyclic, smooth_circulant])


@BOTH
def test_the_papers_example(smooth):
    found = smooth(ReciprocalModel(M0=4, Mplus=-2, H=1, R=1), [6, 1, 4, 9, 3])
    assert_allclose(found.x[:, 0], [1.8384, -0.6162, 0.2020, 2.1111, -0.9798], atol=5e-5)
    assert (found.method, found.fallback) == (smooth.__name__.removeprefix("smooth_"), None)


@given(SEEDS, st.integers(1, 25), st.integers(1, 4), st.booleans(), st.booleans())
def test_cyclic_against_a_dense_solve(seed, samples, states, varying, gaps):
    rng = np.random.default_rng(seed)
    model = random_ring(rng, states, *[samples] * varying)
    y = rng.normal(size=(samples, model.measurements))
    y = with_gaps(rng, y) if gaps else y
    assert_allclose(smooth_cyclic(model, y).x, dense_ring(model, y), rtol=0, atol=1e-12)


@given(SEEDS, st.integers(1, 60))
def test_circulant_against_a_dense_solve(seed, samples):
    model = random_ring(rng := np.random.default_rng(seed), 1)
    y = rng.normal(size=(samples, model.measurements))
    found = smooth_circulant(model, y)
    assert found.method == "circulant"
    assert_allclose(found.x, dense_ring(model, y), rtol=0, atol=1e-12)


@BOTH
@pytest.mark.parametrize("stiffness", [1, 1e6])
def test_a_long_ring_against_the_fourier_transform(smooth, stiffness):
    y = np.random.default_rng(0).normal(size=50_000)
    response = 1 + 4 * stiffness * np.sin(np.pi * np.fft.rfftfreq(len(y))) ** 2
    found = smooth(ReciprocalModel(2 * stiffness, stiffness, 1, 1), y)
    assert_allclose(found.x[:, 0], np.fft.irfft(np.fft.rfft(y) / response), rtol=0, atol=1e-10)


def test_a_random_walk_with_a_known_destination_is_a_straight_line_to_it():
    n = 11
    M0, Mplus = np.full((n, 1, 1), 2.0), np.ones((n, 1, 1))
    M0[[0, -1]], Mplus[-1] = 1, 0
    y = np.full(n, np.nan)
    y[[0, -1]] = 3, 8
    found = smooth_cyclic(ReciprocalModel(M0, Mplus, 1, 1e-12), y)
    assert_allclose(found.x[:, 0], np.linspace(3, 8, n), atol=1e-10)


def test_a_track_with_a_known_destination_agrees_with_rts_and_arrives():
    rng = np.random.default_rng(0)
    t = rng.uniform(0.5, 2, 60).cumsum()
    truth = 100 * np.sin(t / 30)
    y, R = truth + rng.normal(0, 2, 60), np.full((60, 1, 1), 4.0)
    y[35:], R[-1] = np.nan, 1e-6
    model = ReciprocalModel(*track_blocks(t, 0.01), [1, 0], R)
    adrift = smooth_cyclic(model, y).x[:, 0]
    y[-1] = truth[-1]
    x = smooth_cyclic(model, y).x
    assert_allclose(x, smooth_rts(Model.kinematic([[0, 0.01]], 1), y, t, R=R).x, atol=1e-7)
    assert x[-1, 0] == pytest.approx(truth[-1], abs=1e-4)
    assert np.abs(x[:, 0] - truth).max() < np.abs(adrift - truth).max() / 5


@pytest.mark.parametrize(
    ("model", "y", "reason"),
    [
        (ReciprocalModel(3, 1, 1, 1), [1, np.nan, 2, 5], "missing samples"),
        (ReciprocalModel(3, 0, [[0], [1]], 1), [[np.nan, 1]] * 3, "missing"),
        (ReciprocalModel(3, -2, 1, 1), [1, 2, 3, 4, 5], "not above 2·|Mplus|"),
        (ReciprocalModel(3, 1, [1, 2], 1), [1, 2, 3], "several states"),
        (ReciprocalModel([[[3]], [[4]], [[5]]], 1, 1, 1), [1, 2, 3], "changes from sample"),
    ],
)
def test_circulant_falls_back_openly(model, y, reason):
    found = smooth_circulant(model, y)
    assert found.method == "cyclic"
    assert reason in found.fallback
    assert_allclose(found.x, dense_ring(model, y), atol=1e-12)


@BOTH
@pytest.mark.parametrize(
    ("M0", "Mplus", "y"), [(1, 2, np.ones(9)), (0.6, 0.3, np.full(1000, np.nan)), (0, 0.5, [1.0])]
)
def test_a_matrix_that_is_not_positive_definite_says_so(smooth, M0, Mplus, y):
    with pytest.raises(BadInput, match="not positive definite"):
        smooth(ReciprocalModel(M0, Mplus, 1, 1), y)


def test_stacks_must_match_each_other_and_the_samples():
    with pytest.raises(ConfigError, match="Mplus: has 2 matrices, and another part has 3"):
        ReciprocalModel(np.full((3, 1, 1), 3), np.ones((2, 1, 1)), 1, 1)
    with pytest.raises(BadInput, match="blocks for 3 samples, not 4"):
        smooth_cyclic(ReciprocalModel(np.full((3, 1, 1), 3), 1, 1, 1), np.ones(4))
