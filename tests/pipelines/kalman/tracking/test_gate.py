"""Bad starts, real jumps and runs of nonsense."""

from itertools import groupby

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sigstream_pipelines import Block, Pipeline
from sigstream_pipelines.kalman import KalmanFilter, Model
from support.readings import THERMOMETER, TRACKER, metres_off, road, room, through
from support.stages import RecordingMeter, joined, run

NAN = np.nan
SPIKES = [300, -50, 80, 1000, -400, -5]
AS_MATRICES = {"F": 1, "H": 1, "Q": 1e-4, "R": 0.09, "gate": 5}
LEVELS = pytest.mark.parametrize(
    "keys", [THERMOMETER, AS_MATRICES, THERMOMETER | {"process_std": 0}, AS_MATRICES | {"Q": 0}]
)


def first_state(keys, values, **more):
    found = through(keys, values, **more)
    return found["x"][:, 0], found["std"][:, 0], np.array(found["gated"])


@LEVELS
@pytest.mark.parametrize("missing", [0, 10])
def test_a_power_on_value_is_outvoted_at_once(keys, missing):
    x, std, gated = (
        each[missing:] for each in first_state(keys, [NAN] * missing + [85, 19.5, 19.6, 19.4, 19.5])
    )
    assert_allclose(x, [85, 85, 19.55, 19.5, 19.5], atol=1e-3)
    assert abs(x[1] - 19.5) < 3 * std[1]
    assert (std[2:] < 0.3).all()
    assert gated.tolist() == [False, True, False, False, False]


@pytest.mark.parametrize("wild", [0, 1, 2])
@pytest.mark.parametrize("name", ["trend", "constant-velocity"])
def test_a_wild_reading_among_the_first_teaches_no_lasting_slope(name, wild):
    y = room(12)
    y[wild] = 85
    x, std, _ = first_state(THERMOMETER | {"model": name}, y)
    assert_allclose(x[max(2, wild + 2) :], 19.5, atol=1)
    assert (np.abs(x - 19.5) < 3 * std)[2:].all()
    assert std[-1] < 0.3


def test_a_stale_first_fix_is_outvoted():
    fixes, truth = road(np.arange(20))
    fixes[0] = 47.0, 15.0
    assert metres_off(through(TRACKER | {"gate": 5}, fixes)["x"], truth)[2:].max() < 20


def test_the_power_on_value_is_not_remembered():
    x, _, gated = first_state(THERMOMETER, [85, *room(6), 85, 19.5])
    assert_allclose(x[2:], 19.5, atol=0.4)
    assert gated[7]


@LEVELS
@pytest.mark.parametrize(
    "nonsense", [[-127] * 6, [-127] * 60, [-127] * 9 + [85] * 9, [3e4, -50, 700, 0, 1e30, 99, -9e3]]
)
def test_after_a_run_of_nonsense_the_old_track_is_still_there(keys, nonsense):
    before, after = room(20), room(5, seed=1)
    x, std, gated = first_state(keys, before + nonsense + after)
    clean, clean_std, _ = first_state(keys, before + [NAN] * len(nonsense) + after)
    assert_allclose(x[-5:], clean[-5:], rtol=1e-12)
    assert_allclose(std[-4:], clean_std[-4:], rtol=1e-12)
    assert not gated[-5:].any()
    assert (np.abs(x - 19.5) < 3 * std)[20:26].all()


def test_nonsense_that_comes_again_is_refused_again():
    x, _, gated = first_state(THERMOMETER, [*[19.5] * 20, *[-127] * 6, 19.5, -127, 19.5, -127])
    assert_allclose(x[26:], 19.5, atol=0.2)
    assert gated[26:].tolist() == [False, True, False, True]


@LEVELS
@pytest.mark.parametrize("length", [4, 6, 30])
@pytest.mark.parametrize("digits", [1, 9])
def test_a_noisy_sensors_error_code_is_no_jump(keys, length, digits):
    y = np.round(room(25) + [-127] * length + room(5, seed=1), digits)
    x, std, gated = first_state(keys, y)
    assert_array_equal(x, first_state(keys, np.where(y < 0, NAN, y))[0])
    assert_array_equal(gated, y < 0)
    assert (x + 127 < 3 * std)[gated].all()


def test_a_trackers_error_code_stays_out_while_the_gate_widens():
    t = np.r_[0:33, 3000:3010]
    fixes, truth = road(t)
    fixes[30:36] = fixes[0]
    fixes[30:36, 0] += 0.1
    found = through(TRACKER | {"gate": 5}, fixes, t)
    assert np.flatnonzero(found["gated"]).tolist() == list(range(30, 36))
    assert metres_off(found["x"], truth)[37:].max() < 20


def test_a_code_that_a_stream_began_with_does_not_come_back_as_its_old_track():
    x, _, _ = first_state(THERMOMETER, [*[85] * 6, *room(25), 85, *room(3), *[85] * 6])
    assert_allclose(x[9:], 19.5, atol=0.4)


@pytest.mark.parametrize(
    ("before", "after", "refusals"),
    [
        (room(50), room(40, 500), 3),
        (room(50), [35] * 40, 3),
        (room(50, 700), [0] * 40, 3),
        ([19.5] * 50, [500] * 40, 3),
        (np.round(room(50)), [500] * 40, 3),
        (room(50), [500] * 5 + room(35, 500), 5),
        (room(50), [500] * 40, 30),
    ],
    ids=["noisy", "near", "to rest", "steady", "coarse", "thawing", "pegged"],
)
def test_only_a_far_and_frozen_value_waits_longer_and_not_for_ever(before, after, refusals):
    x, _, gated = first_state(THERMOMETER, [*before, *after])
    assert np.flatnonzero(gated).tolist() == list(range(50, 50 + refusals))
    assert x[50 + refusals] == pytest.approx(after[-1], abs=1)


@pytest.mark.parametrize("patience", [1, 3, 10])
@LEVELS
def test_a_patience_that_is_set_holds_for_a_pegged_sensor_too(keys, patience):
    x, _, gated = first_state(keys | {"gate_patience": patience}, room(50) + [500] * 40)
    assert np.flatnonzero(gated).tolist() == list(range(50, 50 + patience))
    assert x[50 + patience] == pytest.approx(500)


def test_and_so_does_the_bare_filters():
    found = KalmanFilter(Model(1, 1, 1e-4, 0.09), gate=5).filter(room(50) + [500] * 40)
    assert np.flatnonzero(found.gated).tolist() == [50, 51, 52]


@LEVELS
def test_spikes_on_both_sides_are_no_jump(keys):
    x, _, gated = first_state(keys, [*room(20), *SPIKES, *room(5, seed=1)])
    assert_allclose(x[20:], 19.5, atol=0.2)
    assert np.flatnonzero(gated).tolist() == list(range(20, 26))


@pytest.mark.parametrize("change", [room(4, 35), [30, 40, 60, 100]], ids=["jump", "ramp"])
def test_a_spike_on_the_other_side_does_not_start_the_patience_again(change):
    x, _, _ = first_state(THERMOMETER, [*room(20), *change[:2], -300, *change[2:]])
    assert x[-1] == pytest.approx(change[-1], abs=1)


def test_an_angle_that_jumps_by_half_a_turn_is_taken_up_in_time():
    y = [20.0, 19.9, 20.1] * 10 + [199.8, 200.2, 199.7, 200.3]
    x, _, _ = first_state(THERMOMETER | {"wrap": 360}, y)
    assert x[-1] == pytest.approx(200, abs=0.1)


@pytest.mark.parametrize(("lie", "refusals"), [([-127] * 40, 30), (SPIKES, 6)])
def test_nonsense_waits_as_long_after_a_restart(lie, refusals):
    y, keys = room(20) + lie, AS_MATRICES | {"Q": 0.3}
    whole = through(keys, y)
    pieces = run(Pipeline([{"type": "kalman", **keys}]), Block.of(y), range(1, len(y)), True)
    assert_array_equal(joined(pieces, "estimate", "x"), whole["x"])
    assert sum(whole["gated"]) == refusals


def test_a_moving_track_is_still_there_too():
    fixes, truth = road(np.arange(60))
    fixes[30:40] = road(np.zeros(10))[0] - 30
    found = through(TRACKER | {"gate": 5}, fixes)
    assert metres_off(found["x"], truth)[40:].max() < 12
    assert_allclose(found["x"][40, 2:], [7.8, 10.4], atol=1.5)
    assert (np.abs(found["x"][:, :2] - truth) < 3 * found["std"][:, :2])[30:37].all()


@pytest.mark.parametrize("patience", [1, 3, 10])
@pytest.mark.parametrize("keys", [THERMOMETER, AS_MATRICES | {"x0": 20, "P0": 1}])
def test_a_real_jump_is_taken_up_and_std_covers_it_meanwhile(keys, patience):
    meter, y = RecordingMeter(), room(40) + room(40, 35, seed=1)
    x, std, gated = first_state(keys | {"gate_patience": patience}, y, meter=meter)
    assert np.flatnonzero(gated).tolist() == list(range(40, 40 + patience))
    assert x[40 + patience] == pytest.approx(np.mean(y[40 : 41 + patience]), abs=0.01)
    assert (np.abs(x[40:] - 35) < 3 * std[40:]).all()
    assert (std[42 + 2 * patience :] < 0.3).all()
    assert meter.values["kalman_gated_samples"] == [patience]
    assert meter.values["kalman_restarts"] == [1]


@pytest.mark.parametrize("seed", range(5))
def test_a_jump_as_large_as_the_gate_is_taken_up_too(seed):
    x, _, _ = first_state(THERMOMETER, room(200) + room(15, 19.5 + 5.5 * 0.3, seed))
    assert x[-1] == pytest.approx(21.15, abs=0.35)


def test_a_track_that_was_left_long_ago_is_forgotten():
    x, _, gated = first_state(THERMOMETER, [*room(6), *room(100, 35), 19.5])
    assert (gated[-1], x[-1]) == (True, pytest.approx(35, abs=0.2))


@given(
    st.lists(st.sampled_from([NAN, 0, 0.1, 3, 50, -127, 1e9, 1e100]), min_size=1, max_size=40),
    st.sampled_from(["level", "trend", "constant-acceleration"]),
    st.integers(1, 4),
)
def test_patience_bounds_the_refusals_on_each_side_whatever_comes(values, name, patience):
    x, _, gated = first_state(THERMOMETER | {"model": name, "gate_patience": patience}, values)
    rows = np.column_stack((gated, values > x, values))[~np.isnan(values)]
    for refused, streak in groupby(rows.tolist(), lambda row: row[0]):
        _, above, values = np.transpose(list(streak))
        for side in values[above == 1], values[above == 0]:
            assert not refused or len(side) <= patience


@pytest.mark.parametrize(
    "keys",
    [
        THERMOMETER,
        THERMOMETER | {"model": "constant-velocity"},
        THERMOMETER | {"process_std": [0.01, 0]},
        {"F": np.eye(2), "H": np.eye(2), "Q": 1e-4, "R": 0.09, "gate": 5},
        {"F": np.eye(2), "H": np.eye(2), "Q": [1e-4, 0], "R": 0.09, "P0": 1e4, "gate": 5},
    ],
)
def test_one_fields_trouble_leaves_the_others_alone(keys):
    steady = room(60, 50, seed=2)
    troubled = [85, *room(19), *[-127] * 6, *room(10), *room(24, 35)]
    found = through(keys, np.transpose([troubled, steady]), fields=["a", "b"])
    calm = through(keys, np.transpose([room(60), steady]), fields=["a", "b"])
    own = slice(len(found["names"]) // 2, None)
    for key in ("x", "std"):
        assert_allclose(found[key][:, own], calm[key][:, own], rtol=1e-9)
    assert_allclose(found["x"][[5, 26, 59], 0], [19.5, 19.5, 35], atol=0.7)


@pytest.mark.parametrize("in_turn", [False, True])
def test_a_dead_sensor_does_not_unseat_a_track_that_its_twin_confirms(in_turn):
    y = np.transpose([room(20) + [-127] * 20, room(40, seed=1)])
    if in_turn:
        y[::2, 0] = y[1::2, 1] = NAN
    x, std, _ = first_state(AS_MATRICES | {"H": [1, 1]}, y, fields=["a", "b"])
    assert_allclose(x[5:], 19.5, atol=0.4)
    assert in_turn or std[-1] < 0.3


def test_twin_sensors_follow_a_jump_that_both_see():
    y = np.transpose([room(20) + room(6, 35), room(20, seed=1) + room(6, 35, seed=1)])
    x, _, _ = first_state(AS_MATRICES | {"H": [1, 1]}, y, fields=["a", "b"])
    assert_allclose(x[23:], 35, atol=0.4)


def test_a_sensor_that_sends_only_on_change_is_marked():
    x, std, gated = first_state(THERMOMETER, [20, 20.1, 35])
    assert gated.tolist() == [False, False, True]
    assert abs(x[2] - 35) < 3 * std[2]


def test_a_gate_changes_no_bit_of_a_clean_run():
    found, plain = (through(THERMOMETER | {"gate": gate}, room(300)) for gate in (5, None))
    assert found.pop("gated") == [False] * 300
    np.testing.assert_equal(found, plain)


def test_matrices_that_vary_may_tie_the_fields():
    rng, model = np.random.default_rng(0), Model(np.eye(2), np.eye(2), 0, 0.01)
    H = rng.normal(size=(40, 2, 2))
    y = (H @ np.repeat([[1, 2], [30, -20]], 20, axis=0)[:, :, np.newaxis])[..., 0]
    stream = KalmanFilter(model, gate=5)
    stream.filter(y[:22], H=H[:22])
    resumed = KalmanFilter(model, gate=5)
    resumed.restore(stream.save())
    found = stream.filter(y[22:], H=H[22:])
    assert_allclose(found.x[3:], [[30, -20]] * 15, rtol=1e-9)
    assert_array_equal(resumed.filter(y[22:], H=H[22:]).std, found.std)


def test_steps_tell_what_was_refused():
    stream = KalmanFilter(Model(1, 1, 1e-4, 0.09), gate=5)
    marks = [stream.step(value).gated for value in (19.5, 19.6, 85, 19.4)]
    assert [mark is not None and mark.tolist() for mark in marks] == [False, False, [True], False]
