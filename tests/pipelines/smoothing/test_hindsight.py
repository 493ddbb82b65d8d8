"""`rts` on sensors that lie. The smoother sees what came next, so it needn't hedge."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sigstream_pipelines import Block, Pipeline
from sigstream_pipelines.kalman import Model, smooth
from support.readings import THERMOMETER, TRACKER, metres_off, road, room, through
from support.stages import joined, run


def smoothed(keys, values, t=None, **more):
    return through(keys, values, t, kind="smooth", **more)


@pytest.mark.parametrize("name", ["level", "constant-velocity"])
def test_what_proves_wild_counts_as_missing(name):
    keys, y = THERMOMETER | {"model": name}, np.array(room(60))
    y[0], y[20:26], y[40], y[59] = 85, -127, 30, 0
    wild = np.abs(y - 19.5) > 5
    found, expected = smoothed(keys, y), smoothed(keys, np.where(wild, np.nan, y))
    assert found["gated"] == wild.tolist()
    assert_array_equal(found["x"], expected["x"])
    assert_array_equal(found["std"][:-1], expected["std"][:-1])  # The last may yet be a jump.


def test_a_real_jump_stays_sharp_and_the_other_field_whole():
    y = np.transpose([room(30) + room(30, 35), room(60, seed=1)])
    found = smoothed(THERMOMETER, y, fields=["a", "b"])
    halves = [smoothed(THERMOMETER, half)["x"] for half in np.split(y[:, 0], 2)]
    assert_allclose(found["x"][:, :1], np.vstack(halves), rtol=1e-12)
    assert_allclose(found["x"][:, 1:], smoothed(THERMOMETER, y[:, 1])["x"], rtol=1e-12)
    assert not any(found["gated"])


@pytest.mark.parametrize("start", range(14, 22))
def test_an_overlap_sees_through_nonsense_at_a_windows_edge(start):
    y = np.array(room(60))
    y[start : start + 6] = -127
    stages = Pipeline([{"type": "smooth", "window": 20, "overlap": 8, **THERMOMETER}])
    assert_allclose(joined(run(stages, Block.of(y)), "smoothed", "x"), 19.5, atol=0.5)


def test_stored_fixes_are_put_in_their_places():
    t = np.r_[0:40, 100:105, 40:100, 105:120]
    fixes, order = road(t)[0], np.argsort(t)
    found = smoothed(TRACKER, fixes, t)
    assert_array_equal(found["x"][order], smoothed(TRACKER, fixes[order], t[order])["x"])
    assert np.flatnonzero(found["late"]).tolist() == list(range(45, 105))


def test_fixes_from_before_the_window_drag_nothing_back():
    t = np.r_[0:40, 100:110, 40:100, 110:130]
    (fixes, truth), stages = road(t), Pipeline([{"type": "smooth", "window": 50, **TRACKER}])
    x = joined(run(stages, Block.of(fixes, t)), "smoothed", "x")
    assert (
        metres_off(x, truth[np.where(t < np.maximum.accumulate(t), 49, np.arange(130))]).max() < 10
    )


def test_a_clock_that_is_set_back_costs_no_reading():
    t = np.arange(60.0)
    y, model = 3 * t + np.array(room(60)), Model.kinematic([[0, 0.01]], 0.09)
    found = smooth(model, y, t - 3600 * (t >= 30))
    assert found.late is None
    assert_allclose(found.x, smooth(model, y, t).x, rtol=1e-12)


@pytest.mark.parametrize("count", [2, 6])
def test_std_covers_a_contest_that_the_window_ends_in(count):
    found = smoothed(THERMOMETER, room(20) + room(count, 35, seed=1))
    x, std = found["x"][:, 0], found["std"][:, 0]
    assert (np.abs(x - [[19.5], [35]]) < 3 * std)[:, 20:].all()
    assert std[:20].max() < 0.1
