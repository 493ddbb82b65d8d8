"""The answers of R's KFAS, of Stata and of NIST."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sigstream_pipelines.kalman import KalmanFilter, Model, smooth
from support.kalman_data import NIST, by_filter, by_numpy, columns, digits, nile, regression


def stacked(table, *names):
    return np.column_stack([table[name] for name in names])


def test_nile(data):
    smoothed = smooth(Model(1, 1, 1469.1, 15099), nile(data))
    assert smoothed.loglik == pytest.approx(-632.5456, abs=5e-5)
    assert smoothed.x[[0, -1], 0] == pytest.approx([1111.6683, 798.3703], abs=5e-5)


def test_three_series_with_gaps(data):
    series = stacked(columns(data / "kalman/macrodata.csv"), "realgdp", "realcons", "realinv")
    y = np.diff(series, axis=0)
    y[0:50, 0] = y[19:70, 1] = y[39:90, 2] = y[119:130, 0] = y[119:130, 2] = np.nan
    kfas = columns(data / "kalman/results_smoothing_R.csv")
    model = Model(np.eye(3), np.eye(3), 1, 1, P0=1e6)
    filtered, smoothed = KalmanFilter(model).filter(y), smooth(model, y)
    assert filtered.loglik == pytest.approx(-205310.9767, abs=5e-5)
    assert_allclose(filtered.x, stacked(kfas, "a1", "a2", "a3"), atol=1e-8)
    assert_allclose(filtered.innovation, stacked(kfas, "v1", "v2", "v3"), atol=1e-8)
    assert_allclose(np.prod(filtered.std**2 + 1, axis=1), kfas["detP"], rtol=1e-8)
    assert_allclose(smoothed.x, stacked(kfas, "alphahat1", "alphahat2", "alphahat3"), atol=1e-6)
    assert_allclose(np.prod(smoothed.std**2, axis=1), kfas["detV"], rtol=1e-4)


def test_exact_diffuse_start_with_a_gap(data):
    name = "kalman/results_exact_initial_local_linear_trend_missing_R.csv"
    kfas, y = columns(data / name)[:10], [10.2394, np.nan, 6.123123, *[1] * 7]
    model = Model([[1, 1], [0, 1]], [1, 0], [8.253, 2.334], 1.993)
    filtered, smoothed = KalmanFilter(model).filter(y), smooth(model, y)
    expected = stacked(kfas, "att_1", "att_2")
    expected[0, 1] = expected[1] = np.nan  # KFAS prints its arbitrary start there.
    assert_allclose(filtered.x, expected, rtol=1e-12)
    assert_allclose(np.isnan(filtered.innovation[:, 0]), np.arange(10) < 3)
    assert_allclose(filtered.innovation[3:, 0], kfas["v_1"][3:], rtol=1e-12)
    assert_allclose(smoothed.x, stacked(kfas, "alphahat_1", "alphahat_2"), rtol=1e-12)
    assert_allclose(smoothed.std[:, 0] ** 2, kfas["sumVmu"], rtol=1e-12)
    # KFAS adds a constant for the diffuse samples, which depends on the units of the states.
    constant = -np.log(kfas["Finf_1"][[0, 2]]).sum() / 2
    assert filtered.loglik + constant == pytest.approx(kfas["llf"][0], rel=1e-12)


def test_companion_form_with_an_exact_sensor(data):
    stata = columns(data / "kalman/results_wpi1_ar3_stata.csv")
    y, stata = np.diff(stata["wpi"]), stata[1:]
    F, Q = np.eye(3, k=-1), np.diag([0.5307459, 0, 0])
    F[0] = 0.5270715, 0.0952613, 0.2580355
    stationary = np.linalg.solve(np.eye(9) - np.kron(F, F), Q.ravel()).reshape(3, 3)
    model = Model(F, [1, 0, 0], Q, 0, P0=stationary)
    filtered = KalmanFilter(model).filter(y).x
    assert_allclose(filtered, stacked(stata, "sf1", "sf2", "sf3"), atol=1e-5)
    assert_allclose(filtered[:-1] @ F.T, stacked(stata, "sp1", "sp2", "sp3")[1:], atol=1e-5)
    assert_allclose(smooth(model, y).x, stacked(stata, "sm1", "sm2", "sm3"), atol=1e-5)


@pytest.mark.parametrize("name", NIST)
def test_regressions_come_within_half_a_digit_of_numpys_qr(data, name):
    A, b, certified = regression(data, name)
    # One order of the rows gains or loses a digit by luck, and NumPy's luck is the processor's.
    orders = [np.random.default_rng(seed).permutation(len(b)) for seed in range(15)]
    ours, numpys = (
        np.median([digits(solve(A[rows], b[rows]), certified) for rows in orders])
        for solve in (by_filter, by_numpy)
    )
    assert ours >= numpys - 0.5
