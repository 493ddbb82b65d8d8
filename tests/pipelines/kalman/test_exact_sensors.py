"""Exact sensors whose recursion amplifies rounding errors, unless something holds them down."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sigstream_pipelines.kalman import KalmanFilter, Model, smooth
from support.kalman import assert_same, random_parts, simulate, textbook

# x₁' = x₁/2 + e + 3·(the e before). Finding each e from x₁ alone triples an error at every step.
F, Q = np.array([[0.5, 1], [0, 0]]), np.array([[1, 3], [3, 9]])


@pytest.mark.parametrize("P0", [None, 0.0, 4.0])
@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_a_spare_exact_sensor_holds_rounding_down(unit, P0):
    H = np.array([[1, 0], [0.3, 0.7]])
    x = simulate(np.random.default_rng(0), Model(F, np.eye(2), Q, 0, P0=P0), 2000, missing=0)
    model = Model(F, H * [[1], [unit]], Q, 0, P0=P0)
    y = x @ model.H.T
    for found in KalmanFilter(model).filter(y), smooth(model, y):
        assert_allclose(found.x, x, atol=1e-12)
        assert found.std.max() < 1e-60
    # The spare readings add nothing to the likelihood, which is that of each e.
    e = x[1:, 1] / 3
    first = KalmanFilter(model).filter(y[:1]).loglik
    assert found.loglik - first == pytest.approx(-np.sum(np.log(2 * np.pi) + e**2) / 2, rel=1e-12)


@pytest.mark.parametrize("seed", [22, 62, 134, 158, 169, 289])
def test_random_models_with_unstable_first_sensors(seed):
    rng = np.random.default_rng(seed)
    parts = random_parts(rng, "QR")
    model = Model(**parts | ({"P0": None} if seed % 3 == 1 else {}))
    y = simulate(rng, model, 60, missing=0.2 * (seed % 2))
    filtered, smoothed = textbook(model, y)
    assert_same(KalmanFilter(model).filter(y), filtered)
    assert_same(smooth(model, y), smoothed)


def test_exact_readings_hold_an_unstable_state_that_has_no_noise():
    model = Model(3, 1, 0, 0, state_offset=-0.2)  # 0.1 is its fixed point, but for rounding.
    assert_allclose(KalmanFilter(model).filter(np.full(500, 0.1)).x, 0.1, rtol=1e-14)


def test_an_error_that_no_reading_can_hold_down_shows_in_std():
    model = Model(F, [1, 0], Q, 0, P0=0)
    x = simulate(np.random.default_rng(0), Model(F, np.eye(2), Q, 0, P0=0), 80, missing=0)
    y = x[:, :1]
    # Even 600 digits are lost here, to the rounding of the readings themselves.
    assert np.abs(textbook(model, y)[0].x - x).max() > 1e10
    for found in smooth(model, y), KalmanFilter(model).filter(y):
        assert (np.abs(found.x - x) < 5 * found.std + 1e-6).all()
    assert found.std[:10].max() < 1e-60
    assert found.std[-1, 1] == pytest.approx(8**0.5)  # The Riccati equation's stable solution.


def test_a_variance_that_decays_is_not_taken_for_an_error_that_grows():
    model = Model(F, [1, 0], [[1, 0.5], [0.5, 0.25]], 0, P0=1)
    found = KalmanFilter(model).filter(simulate(np.random.default_rng(0), model, 1000, missing=0))
    assert found.std[200:].max() < 1e-50


@pytest.mark.parametrize("H", [[1, 0], [[1, 0], [0.3, 0.7]]])
def test_traces_of_rounding_survive_a_restart_bit_for_bit(H):
    model = Model(F, H, Q, 0, P0=0)
    y = simulate(np.random.default_rng(0), model, 60, missing=0)
    stream, steps = KalmanFilter(model), []
    for sample in y:
        state, stream = stream.save(), KalmanFilter(model)
        stream.restore(state)
        steps.append(stream.step(sample).x)
    assert_array_equal(steps, KalmanFilter(model).filter(y).x)
