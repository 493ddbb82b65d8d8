"""The filter and the smoother against the textbook's, worked in 600 digits."""

import copy
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sigstream_pipelines import BadInput, ConfigError
from sigstream_pipelines.kalman import Estimates, KalmanFilter, Model, smooth
from support.kalman import assert_same, random_covariance, random_parts, simulate, textbook
from support.kalman_data import ill_conditioned, ordinary_update

generators = st.integers(0, 2**32).map(np.random.default_rng)
singular = st.sets(st.sampled_from("FQRP"))


def assert_textbook(model, y, **varying):
    filtered, smoothed = textbook(model, y, **varying)
    assert_same(KalmanFilter(model).filter(y, **varying), filtered)
    assert_same(smooth(model, y, **varying), smoothed)


def with_start(rng, parts, start):
    """The parts with a given prior, with none, or with one for only some of the states."""
    unknown = rng.random(len(parts["F"])) < {"given": 0, "partly": 0.5, "diffuse": 1}[start]
    P0 = parts["P0"] * np.outer(~unknown, ~unknown) + np.diag(np.where(unknown, np.inf, 0))
    return parts | {"P0": P0}


starts = st.sampled_from(["given", "partly", "diffuse"])


@settings(max_examples=150)
@given(generators, singular, starts)
def test_any_matrix_may_be_singular(rng, letters, start):
    model = Model(**with_start(rng, random_parts(rng, letters), start))
    assert_textbook(model, simulate(rng, model, 10))


@settings(max_examples=50)
@given(generators, starts)
def test_every_part_may_vary_in_time(rng, start):
    model = Model(**with_start(rng, random_parts(rng), start))
    n, m, count = model.states, model.measurements, 10
    assert_textbook(
        model,
        simulate(rng, model, count),
        F=rng.normal(size=(count, n, n)),
        H=rng.normal(size=(count, m, n)),
        Q=np.array([random_covariance(rng, n, rng.random() < 0.2) for _ in range(count)]),
        R=np.array([random_covariance(rng, m, False) for _ in range(count)]),
        state_offset=rng.normal(size=(count, n)),
        measurement_offset=rng.normal(size=(count, m)),
    )


@given(generators, singular, starts)
def test_results_do_not_depend_on_the_units(rng, letters, start):
    parts = with_start(rng, random_parts(rng, letters), start)
    model = Model(**parts)
    y = simulate(rng, model, 10)
    a, b = 10.0 ** rng.uniform(-30, 30, model.states), 10.0 ** rng.uniform(-30, 30, y.shape[1])
    scales = {
        "F": np.outer(a, 1 / a), "H": np.outer(b, 1 / a), "Q": np.outer(a, a), "R": np.outer(b, b),
        "P0": np.outer(a, a), "x0": a, "state_offset": a, "measurement_offset": b,
    }  # fmt: skip
    scaled = Model(**{key: parts[key] * scale for key, scale in scales.items()})
    for method in (lambda model, y: KalmanFilter(model).filter(y), smooth):
        found, expected = method(scaled, y * b), method(model, y)
        rescaled = Estimates(found.x / a, found.std / a, found.innovation / b, expected.loglik)
        assert_same(rescaled, expected)


def turn(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def beside_a_constant(F):
    return np.pad(F, (1, 0)) + np.diag([1, 0, 0])


QUARTER, DECAY = beside_a_constant(turn(np.pi / 2)), beside_a_constant([[0.75, 0.25], [0.25, 0.75]])
# Each of these ruins an information filter that takes its equations as they come.
AWKWARD = {
    "a quarter turn, whose cosine is 6e-17": (QUARTER, [1, 1, 0], [1, 0, 0], 1),
    "the same with hardly any noise": (QUARTER, [1, 1, 0], 1e-30, 1),
    "a decay with no noise": (DECAY, [[1, 0, 0], [1, 1, 0]], 0, 1),
    "a moving average, measured exactly": ([[0.5, 1], [0, 0]], [1, 0], [[1, 0.5], [0.5, 0.25]], 0),
    "one that can't be inverted": ([[0.5, 1], [0, 0]], [1, 0], [[1, 2], [2, 4]], 0),
    "a sum whose terms are never seen": (np.eye(3), [[0.3, 0.7, 0], [0.3, 0.7, 1]], [1, 2, 3], 1),
}


@pytest.mark.parametrize("P0", [None, 4.0])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_models_stay_exact_for_long(name, P0):
    model = Model(*AWKWARD[name], P0=P0)
    y = simulate(np.random.default_rng(1), model, 150, missing=0)
    y[10::7] = np.nan
    assert_textbook(model, y)


@pytest.mark.parametrize("Q", [0, [1, 2, 3]])
def test_rounding_never_determines_what_is_not_measured(Q):
    model = Model(np.eye(3), [[0.3, 0.7, 0], [0.3, 0.7, 1]], Q, 1)
    found = KalmanFilter(model).filter(np.random.default_rng(0).normal(size=(50_000, 2)))
    assert np.isnan(found.x[:, :2]).all()
    assert np.isfinite(found.x[:, 2]).all()


def test_the_ill_conditioned_update():
    model, y = ill_conditioned(1e-8)
    expected = textbook(model, y)[0]
    found = KalmanFilter(model).filter(y)
    assert_allclose([found.x, found.std], [expected.x, expected.std], rtol=1e-6)
    assert not np.allclose(ordinary_update(model, y, np.float64)[1], expected.std**2, rtol=0.1)


@given(generators, singular, starts)
def test_steps_copies_and_restored_filters_match_a_block_bit_for_bit(rng, letters, start):
    model = Model(**with_start(rng, random_parts(rng, letters), start))
    y = simulate(rng, model, 9)
    whole, stream, steps = KalmanFilter(model).filter(y), KalmanFilter(model), []
    for k, sample in enumerate(y):
        if k == 3:
            stream = copy.deepcopy(stream)
        if k % 2:
            state, stream = stream.save(), KalmanFilter(model)
            stream.restore(state)
        steps.append(stream.step(sample, H=model.H) if k == 7 else stream.step(sample))
    for field in ("x", "std", "innovation"):
        assert_array_equal([getattr(step, field) for step in steps], getattr(whole, field))
    assert steps[-1].loglik == whole.loglik


@given(generators, singular, st.integers(0, 9))
def test_smoothing_goes_on_from_a_filter(rng, letters, cut):
    model = Model(**with_start(rng, random_parts(rng, letters), "diffuse"))
    y, stream = simulate(rng, model, 10), KalmanFilter(model)
    stream.filter(y[:cut])
    found, whole = smooth(model, y[cut:], start=stream.save()), smooth(model, y)
    assert_same(
        found, Estimates(whole.x[cut:], whole.std[cut:], whole.innovation[cut:], whole.loglik)
    )


def test_memory_does_not_grow_with_the_stream():
    stream, y = KalmanFilter(Model(1, 1, 1, 1)), np.ones(1000)
    stream.filter(y), stream.step(1.0)
    tracemalloc.start()
    for _ in range(500):
        stream.filter(y), stream.step(1.0)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 10_000


def test_an_unstable_model_that_overflows_starts_afresh():
    found = KalmanFilter(Model(10, 1, 1, 1)).filter([1, *[np.nan] * 400, 7])
    assert not np.isinf([found.x, found.std]).any()
    assert (found.x[-1, 0], found.std[-1, 0]) == (7, 1)
    assert np.isfinite(found.loglik)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda f: f.filter(np.ones((4, 3))), BadInput, r"shape \(samples, 2\)"),
        (lambda f: f.step(1.0), BadInput, r"shape \(samples, 2\)"),
        (lambda f: f.step([1, np.inf]), BadInput, "beyond"),
        (lambda f: f.filter([[1, 2], [1e200, 2]]), BadInput, "beyond"),
        (lambda f: f.filter(np.ones((4, 2)), F=np.ones((3, 1, 1))), ConfigError, "3 entries for 4"),
        (lambda f: f.filter(np.ones((4, 2)), R=-1), ConfigError, "R: .*semidefinite"),
        (lambda f: f.filter(np.ones((4, 2)), h=1), TypeError, "did you mean 'H'"),
    ],
)
def test_a_bad_call_says_why_and_changes_nothing(call, error, words):
    stream = KalmanFilter(Model(1, [1, 1], 1, 1))
    with pytest.raises(error, match=words):
        call(stream)
    assert stream.step([1, 3]).x == [2]


def test_a_model_cannot_be_changed_behind_its_filters():
    model = Model(1, 1, 1, 1)
    with pytest.raises(AttributeError, match="another Q"):
        model.Q = 2
    with pytest.raises(ValueError, match="read-only"):
        model.Q[0, 0] = 2


def test_no_samples_give_no_estimates():
    model = Model(np.eye(2), np.eye(2), 1, 1, P0=1)
    assert KalmanFilter(model).filter([]).x.shape == smooth(model, []).x.shape == (0, 2)


@pytest.mark.parametrize("n", [5, 8, 11])
def test_larger_models_fill_every_lane(n):
    rng = np.random.default_rng(n)
    F, H = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(4, n))
    model = Model(F, H, random_covariance(rng, n, False), random_covariance(rng, 4, False))
    assert_textbook(model, simulate(rng, model, 8, missing=0.1))


@pytest.mark.parametrize("Q", [1e-320, 1e-300, 1e-30, 1e-10, 1e10])
def test_four_rows_at_once_take_any_size_of_noise(Q):
    rng = np.random.default_rng(0)
    F, H = np.eye(5) + np.triu(rng.normal(size=(5, 5)), 1), rng.normal(size=(5, 5))
    model = Model(F, H, Q, [1, 1e-8, 1e8, 1, 1e-4], P0=1)
    assert_textbook(model, simulate(rng, model, 8, missing=0.1))


def test_four_rows_at_once_survive_the_ill_conditioned_update():
    H = np.ones((4, 4)) + 1e-8 * np.diag([0, 1, 2, 3])
    model = Model(np.eye(4), H, 1, 1e-16, P0=1)
    y = simulate(np.random.default_rng(0), model, 3, missing=0)
    expected, found = textbook(model, y)[0], KalmanFilter(model).filter(y)
    assert_allclose([found.x, found.std], [expected.x, expected.std], rtol=1e-6, atol=1e-7)
