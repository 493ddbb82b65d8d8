"""Stored readings, swapped messages, and clocks that are set back or wrong for a moment."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from support.readings import THERMOMETER, TRACKER, metres_off, road, room, through
from support.stages import RecordingMeter

EPOCH = 1.7e9
VARIANTS = pytest.mark.parametrize("more", [{}, {"gate": 5}, {"engine": "systolic"}])
ARRIVALS = {
    "after one live fix": np.r_[0:40, 100, 40:100, 101:120],
    "after several": np.r_[0:40, 100:105, 40:100, 105:120],
    "newest first": np.r_[0:40, 100:103, 99:39:-1, 103:120],
    "between live ones": np.r_[0:40, 100, 40:70, 101, 70:100, 102:120],
    "from before the first": np.r_[100:120, 0:100, 120:130],
    "sent again": np.r_[0:100, 20:80, 100:120],
    "two swapped": np.r_[0:50, 51, 50, 52:60],
}


@VARIANTS
@pytest.mark.parametrize("name", ARRIVALS)
def test_stored_fixes_are_marked_and_change_nothing(name, more):
    t, meter = ARRIVALS[name], RecordingMeter()
    fixes, late = road(t)[0], t < np.maximum.accumulate(t)
    found = through(TRACKER | more, fixes, EPOCH + t, meter=meter)
    live = through(TRACKER | more, fixes[~late], EPOCH + t[~late])
    assert found["late"] == late.tolist()
    assert "late" not in live
    assert_array_equal(found["x"], live["x"][(~late).cumsum() - 1])
    assert_array_equal(found["t"], EPOCH + t)
    assert (found["loglik"], meter.values["kalman_late_samples"]) == (live["loglik"], [late.sum()])


def test_stored_levels_do_not_drag_the_present_back():
    t = np.r_[0:20, 500:510, 100:400, 510]
    y = np.where(t < 500, 10.0, 20.0)
    x = through(THERMOMETER | {"process_std": 0.3}, y, t)["x"][:, 0]
    assert_allclose(x[21:], 20, atol=0.01)


@VARIANTS
@pytest.mark.parametrize("seconds", [10, 50, 3600, EPOCH])
def test_a_clock_that_is_set_back_is_followed_and_teaches_no_false_velocity(seconds, more):
    t = np.arange(120.0)
    fixes = road(t)[0]
    found = through(TRACKER | more, fixes, EPOCH + t - seconds * (t >= 80))
    assert np.flatnonzero(found["late"]).tolist() == [80, 81, 82]
    fixes[80:83] = np.nan
    assert_allclose(found["x"][83:], through(TRACKER | more, fixes, t)["x"][83:], rtol=1e-6)


@pytest.mark.parametrize(("restart", "within"), [(0, 4), (1010, 32)])
def test_a_new_clock_is_followed_even_if_the_value_has_changed_too(restart, within):
    t = np.r_[1000:1100, restart : restart + 50]
    found = through(THERMOMETER, room(100) + room(50, 35), t)
    assert sum(found["late"]) == within - 1
    assert_allclose(found["x"][103 + within :, 0], 35, atol=0.4)


@pytest.mark.parametrize("gate", [None, 5])
@pytest.mark.parametrize("seconds", [60, 3600, 1e9])
def test_one_stamp_from_the_future_does_not_shut_the_stream_out(seconds, gate):
    t = np.arange(80.0)
    fixes, truth = road(t)
    found = through(TRACKER | {"gate": gate}, fixes, EPOCH + t + seconds * (t == 40))
    assert sum(found["late"]) == 3
    assert metres_off(found["x"], truth)[55:].max() < 15


def test_a_repeated_stamp_is_a_second_measurement():
    found = through({"model": "level"}, [1, 3], [7, 7])
    assert ("late" in found, found["x"][1, 0]) == (False, 2)


def test_matrices_take_a_step_a_sample_whatever_its_time():
    found, expected = (
        through({"F": 1, "H": 1, "Q": 1, "R": 1}, [1, 3, 2], t) for t in ([9, 5, 1], [1, 2, 3])
    )
    assert "late" not in found
    assert_array_equal(found["x"], expected["x"])
