"""`rts`, `fft` and `ntt` on ARMA models, against the dense normal equations."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sigstream_hardware.rns import PerturbedCirculant, solve_exactly
from sigstream_pipelines import BadInput, ConfigError
from sigstream_pipelines.smoothing import ArmaModel, ntt, smooth_fft, smooth_ntt, smooth_rts
from support.smoothing import (
    PAPER,
    PAPER_Z,
    arma_equations,
    dense_arma,
    dense_circulant,
    random_arma,
    solve_rationally,
    with_gaps,
)

PAPER_U = [2.1546, 0.1491, -2.1185, -3.4756, -3.6027, -2.8861]  # u₁ … u₆, as pykalman has them.
SEEDS = st.integers(0, 2**32)
BOTH = pytest.mark.parametrize("smooth", [smooth_fft, smooth_ntt])


def every_u(found):
    return np.vstack((found.before, found.x))


def by_rts(model, z):
    return smooth_rts(model.state_space, z).x[:, -model.channels :]


@BOTH
def test_the_papers_part_1_corrected(smooth):
    found = smooth(ArmaModel(**PAPER), PAPER_Z)
    assert_allclose(found.x[1:7, 0], PAPER_U, atol=5e-5)
    assert found.fallback is None


def test_the_papers_circulant_and_its_corners():
    scaled = ntt.ScaledSystem(ArmaModel(**PAPER), 9, 60)
    band, psi = (
        part / scaled.system.band[2].item() * 4.89
        for part in (scaled.system.band, scaled.system.psi)
    )
    assert_allclose(band.astype(float).ravel(), [0.8, -2.7, 4.89, -2.7, 0.8], rtol=1e-15)
    assert_allclose(psi[2:, :2].astype(float), [[0.8, 0], [-2.7, 0.8]], rtol=1e-15)


def test_the_papers_part_1_corrected_in_its_own_form():
    """It eliminates u₋₁, u₀, u₇ and u₈. Its printed Ψ and z̃ are wrong at both ends."""
    matrix, rhs = arma_equations(ArmaModel(**PAPER), PAPER_Z)
    ends, inside = [0, 1, 8, 9], slice(2, 8)
    weights = matrix[inside, ends] @ np.linalg.inv(matrix[np.ix_(ends, ends)])
    H = np.array([np.roll([4.89, -2.7, 0.8, 0, 0.8, -2.7], k) for k in range(6)])
    psi = (H - matrix[inside, inside] + weights @ matrix[ends, inside])[:, [0, 1, 4, 5]]
    z = rhs[inside] - weights @ rhs[ends]
    corrected_psi = [
        [17308, -5376, 8000, -27000],
        [-5376, 2048, 0, 8000],
        [8000, 0, 3200, -6000],
        [-27000, 8000, -6000, 17650],
    ]
    corrected_z = [47894, -10211, -25365, -37380, -27143, -42338]
    assert np.rint(1e4 * psi[[0, 1, 4, 5]]).tolist() == corrected_psi
    assert np.rint(1e4 * z).tolist() == corrected_z
    system = PerturbedCirculant([8000, -27000, 48900, -27000, 8000], corrected_psi, 6)
    assert_allclose(solve_exactly(system, corrected_z).floats(), PAPER_U, atol=2e-4)


@BOTH
@settings(max_examples=40)
@given(SEEDS, st.integers(1, 40))
def test_against_a_dense_solve_boundary_included(smooth, seed, samples):
    model = random_arma(rng := np.random.default_rng(seed))
    z = rng.normal(size=(samples, model.measurements))
    found = smooth(model, z)
    assert (found.method, found.fallback) == (smooth.__name__[-3:], None)
    assert_allclose(every_u(found), dense_arma(model, z)[0], rtol=0, atol=1e-10)


@settings(max_examples=40)
@given(SEEDS, st.integers(1, 30))
def test_rts_against_a_dense_solve_with_gaps(seed, samples):
    model = random_arma(rng := np.random.default_rng(seed))
    z = with_gaps(rng, rng.normal(size=(samples, model.measurements)))
    found = smooth_rts(model.state_space, z)
    for ours, dense in zip((found.x, found.std), dense_arma(model, z), strict=True):
        assert_allclose(ours[:, -model.channels :], dense[-samples:], rtol=0, atol=1e-10)


@settings(max_examples=25)
@given(SEEDS, st.integers(1, 12), st.integers(1, 2))
def test_ntt_gives_the_models_own_fractions_when_nothing_needs_rounding(seed, samples, m):
    rng = np.random.default_rng(seed)
    A, C = rng.integers(-8, 9, (2, 2, m, m)) / 8
    K, R, Q0 = (2.0 ** rng.integers(-6, 6, size) for size in (m, m, 2 * m))
    model, z = ArmaModel(A, C, K, R, Q0), rng.normal(size=(samples, m))
    expected = solve_rationally(*arma_equations(model, z, exact=True))[0].reshape(-1, m)
    found = smooth_ntt(model, z, fractions=True)
    assert (found.fractions == expected[1:]).all()
    assert (every_u(found) == expected.astype(float)).all()


@settings(max_examples=15)
@given(SEEDS, st.integers(1, 5), st.integers(12, 70))
def test_ntt_solves_the_scaled_system_exactly(seed, samples, bits):
    model = random_arma(rng := np.random.default_rng(seed))
    z = rng.normal(size=(samples, model.measurements))
    scaled = ntt.ScaledSystem(model, samples, bits)
    rhs, exponents = scaled.right_side(z)
    x = solve_rationally(dense_circulant(scaled.system), rhs.ravel())[0].reshape(rhs.shape)
    expected = x[-samples:] * [Fraction(2) ** int(exponent) for exponent in exponents]
    assert (smooth_ntt(model, z, scale_bits=bits, fractions=True).fractions == expected).all()
    assert np.abs(scaled.system.band).max() <= 2**bits


def test_a_larger_scale_comes_closer():
    model = ArmaModel(**PAPER)
    expected = dense_arma(model, PAPER_Z)[0][1:]
    for bits in (10, 20, 30, 40):
        error = np.abs(smooth_ntt(model, PAPER_Z, scale_bits=bits).x - expected).max()
        assert 2.0 ** -(bits + 2) < error < 2.0 ** -(bits - 8)


@BOTH
@pytest.mark.parametrize(
    ("keys", "level"),
    [
        (PAPER, 0),
        ({"A": 1, "C": 1, "K": 1469.1, "R": 15099}, 1000),
        ({"A": [2, -1], "C": 1, "K": 1 / 129_600, "R": 1}, 100),
        ({"A": 0.999, "C": 0.3, "K": 1e-7, "R": 0.01, "Q0": 1e6}, 20),
    ],
)
def test_ordinary_results_are_within_1e_8_of_rts(smooth, keys, level):
    model = ArmaModel(**keys)
    z = level + np.random.default_rng(1).normal(size=509).cumsum()
    found = smooth(model, z)
    assert found.fallback is None
    assert_allclose(found.x, by_rts(model, z), rtol=0, atol=1e-8)


@BOTH
@pytest.mark.parametrize("units", [(1e-30, 1e-30), (1e40, 1e40), (1e-9, 1e9)])
def test_units_make_no_difference(smooth, units):
    A, z = np.array([[0.9, 0.2], [-0.1, 0.7]]), np.random.default_rng(2).normal(size=(30, 2))
    squares = np.square(units)
    rescaled = ArmaModel(A * np.divide.outer(units, units), np.eye(2), squares, squares, squares)
    found = smooth(rescaled, z * units)
    assert found.fallback is None
    assert_allclose(found.x / units, dense_arma(ArmaModel(A, np.eye(2), 1, 1, 1), z)[0], atol=1e-11)


def test_ntt_is_right_where_floating_point_is_not():
    model = ArmaModel([3, -3, 1], 1, 1e-18, 1)
    z = np.random.default_rng(3).normal(size=24)
    expected = solve_rationally(*arma_equations(model, z, exact=True))[0].astype(float)
    assert_allclose(every_u(smooth_ntt(model, z))[:, 0], expected, rtol=0, atol=1e-12)
    assert np.abs(np.linalg.lstsq(*arma_equations(model, z))[0] - expected).max() > 0.01
    assert "ill-conditioned" in smooth_fft(model, z).fallback


@pytest.mark.parametrize(
    "keys",
    [
        {"A": [1.1, -1.37], "C": [-1, -1.71], "K": 0.5, "R": 1e-30, "Q0": 0.13},
        {"A": [1e-8, 1e-30], "C": -0.09, "K": 0.19, "R": 1},
        {"A": [0.47, 1e8, 1], "C": -0.1, "K": 1, "R": 1e-8},
    ],
)
def test_fft_notices_when_rounding_has_erased_part_of_the_model(keys):
    for samples in range(7, 15):
        z = np.random.default_rng(samples).normal(size=samples)
        assert smooth_fft(ArmaModel(**keys), z).method == "rts"


@BOTH
def test_missing_samples_fall_back_openly(smooth):
    model, z = ArmaModel(**PAPER), with_gaps(np.random.default_rng(0), PAPER_Z)
    found, (x, std) = smooth(model, z), dense_arma(model, z)
    assert (found.method, found.fallback) == ("rts", "the window has missing samples")
    assert_allclose(every_u(found), x, atol=1e-12)
    assert_allclose(found.std, std[1:], atol=1e-12)


@BOTH
def test_a_window_too_short_for_a_model_without_a_prior_falls_back(smooth):
    found = smooth(ArmaModel([3, -3, 1], 1, 1, 1), [4.0, 5.0])
    assert (found.method, found.fallback[:23]) == ("rts", "the window is too short")
    assert_allclose(found.x[:, 0], [4, 5])


@BOTH
def test_a_singular_circulant_falls_back(smooth):
    model = ArmaModel(1, [1, -1], 1, 1, Q0=1)  # A random walk, of which only the steps are seen.
    found = smooth(model, PAPER_Z)
    assert found.method == "rts"
    assert "circulant" in found.fallback
    assert_allclose(every_u(found), dense_arma(model, PAPER_Z)[0], atol=1e-12)


def test_a_system_past_the_largest_scale_falls_back():
    assert "ill-conditioned" in smooth_ntt(ArmaModel(1, 1, 1e-80, 1), PAPER_Z).fallback


@BOTH
def test_zeros_stay_zeros(smooth):
    found = smooth(ArmaModel(**PAPER), np.zeros(10))
    assert (found.x.tolist(), found.fallback) == ([[0.0]] * 10, None)


def test_fractions_are_refused_rather_than_faked():
    with pytest.raises(BadInput, match=r"no exact fractions.*missing"):
        smooth_ntt(ArmaModel(**PAPER), [1, np.nan, 3], fractions=True)


@BOTH
@pytest.mark.parametrize("z", [[], [[1, 2]], [1, np.inf], [np.nan, -1e300], ["a"], 5])
def test_bad_samples_are_refused(smooth, z):
    with pytest.raises(BadInput, match=r"samples should|beyond"):
        smooth(ArmaModel(**PAPER), z)


def test_a_bad_scale_is_refused():
    with pytest.raises(ConfigError, match="scale_bits: should be a whole number from 4 to 256"):
        smooth_ntt(ArmaModel(**PAPER), PAPER_Z, scale_bits=1000)
