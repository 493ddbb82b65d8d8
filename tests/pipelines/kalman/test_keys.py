"""`wrap` and `std_field`, in the filter on either engine and in the smoother."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sigstream_pipelines import ConfigError, Pipeline
from sigstream_pipelines.kalman import KalmanFilter, Model, smooth
from support.readings import THERMOMETER, TRACKER, metres_off, road, through

NAN = np.nan
STAGES = pytest.mark.parametrize(
    ("kind", "more"),
    [("kalman", {}), ("kalman", {"gate": 5}), ("kalman", {"engine": "systolic"}), ("smooth", {})],
)


def around(degrees):
    return (degrees + 180) % 360 - 180


@pytest.mark.parametrize("kind", ["kalman", "smooth"])
def test_headings_about_north_average_to_north(kind):
    keys = THERMOMETER | {"gate": None, "wrap": 360}
    x = through(keys, [356, 3, 358, 1], kind=kind)["x"][:, 0]
    assert ((x >= 0) & (x < 360)).all()
    assert x[-1] == pytest.approx(359.5, abs=0.01)


@STAGES
@pytest.mark.parametrize(
    "keys",
    [
        {"model": "constant-velocity", "measurement_std": 3},
        {"F": [[1, 1], [0, 1]], "H": [1, 0], "Q": [[0.3, 0.5], [0.5, 1]], "R": 9},
    ],
)
def test_a_spinning_angle_is_filtered_as_if_it_never_wrapped(keys, kind, more):
    y = np.random.default_rng(0).normal(350 + 25 * np.arange(60), 3)
    y[30:32] = NAN
    found = through(keys | more | {"wrap": 360}, around(y), kind=kind)
    expected = through(keys | more, y, kind=kind)
    assert_allclose(found["x"][:, 0], expected["x"][:, 0] % 360, atol=1e-8)
    assert_allclose(found["x"][:, 1], expected["x"][:, 1], atol=1e-8)
    assert_allclose(found["std"], expected["std"], rtol=1e-9)


def test_the_backward_filter_takes_angles_too():
    keys, y = {"F": 1, "H": 1, "Q": 0, "R": 9, "P0": 1e6, "wrap": 360}, [356, 3, 358, 1]
    singular = keys | {"F": np.eye(2), "H": [1, 0], "Q": [1e-9, 0]}
    assert_allclose(through(singular, y, kind="smooth")["x"][:, 0], 359.5, atol=0.01)


def test_a_table_names_the_angles_and_a_flipped_heading_is_refused():
    y = [[359, 359], [1, 1], [0, 359], [180, 1], [359, 359]]
    keys = THERMOMETER | {"measurement_std": [2, 500], "wrap": {"heading": 360}}
    found = through(keys, y, fields=["heading", "speed"])
    assert_allclose(found["x"][-1], [359.75, 215.8], atol=0.01)
    assert found["gated"] == [False, False, False, True, False]
    assert 45 < found["std"][3, 0] <= 91


@STAGES
def test_a_fix_that_says_it_is_poor_hardly_moves_the_track(kind, more):
    fixes, truth = road(np.arange(40))
    accuracy = np.full(40, 5.0)
    fixes[30, 0], accuracy[30] = fixes[30, 0] + 0.01, 1500
    keys = TRACKER | more | {"measurement_std": 50, "std_field": "acc"}
    found = through(keys, np.column_stack([fixes, accuracy]), kind=kind)
    assert metres_off(found["x"], truth)[25:].max() < 8
    assert not any(found.get("gated", ()))


@STAGES
@pytest.mark.parametrize("keys", [{"model": "trend"}, {"F": 0.9, "H": [1, 1], "Q": 1, "R": 1}])
def test_a_stated_std_is_that_samples_noise_and_a_useless_one_is_the_usual(keys, kind, more):
    y, stated = np.random.default_rng(0).normal(size=(8, 2)), [2, 3, NAN, 0, -1, 0.5, 9, 4]
    y[5, 0] = NAN
    R = np.multiply.outer([4, 9, 1, 1, 1, 0.25, 81, 16], np.eye(2))
    model = Model.kinematic(np.ones((2, 2)), 1) if "model" in keys else Model(**keys)
    method = (
        smooth if kind == "smooth" else lambda model, *a, **k: KalmanFilter(model).filter(*a, **k)
    )
    expected = method(model, y, np.arange(8), R=R)
    block = np.column_stack([y, stated])
    found = through(keys | more | {"std_field": "s"}, block, fields=["a", "b"], kind=kind)
    assert_allclose([found["x"], found["std"]], [expected.x, expected.std], rtol=1e-9)


@STAGES
def test_zero_zero_is_no_fix(kind, more):
    fixes = road(np.arange(10))[0]
    fixes[[0, 1, 6]] = NAN
    expected = through(TRACKER | more, fixes, kind=kind)
    assert_array_equal(through(TRACKER | more, np.nan_to_num(fixes), kind=kind)["x"], expected["x"])


@pytest.mark.parametrize(
    ("keys", "key", "words"),
    [
        ({"model": "level", "wrap": 0}, "wrap", "a period such as 360"),
        ({"model": "level", "wrap": {"a": "full"}}, "wrap", "a period such as 360"),
        ({"model": "level", "wrap": {"bb": 360}}, "wrap", "did you mean 'b'"),
        ({"model": "gps", "wrap": 360}, "wrap", "doesn't go with"),
        ({"F": 1, "H": [2, 1], "Q": 1, "R": 1, "wrap": 360}, "wrap", "a must read one state"),
        (
            {"F": 1, "H": [1, 1], "Q": 1, "R": [[2, 1], [1, 2]], "std_field": "s"},
            "std_field",
            "diag",
        ),
        ({"type": "smooth", "method": "fft", "wrap": 360}, "wrap", "set method to 'rts'"),
    ],
)
def test_a_mistake_names_its_key(keys, key, words):
    with pytest.raises(ConfigError, match=words) as caught:
        Pipeline([{"type": "kalman", **keys}], ["a", "b"])
    assert caught.value.key == f"stages[0].{key}"
