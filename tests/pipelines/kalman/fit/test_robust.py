"""Fitting dirty recordings, choosing a model, and what the fit says."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sigstream_pipelines import BadInput, Block, Pipeline
from sigstream_pipelines.kalman.fit import fit_recording
from support.kalman_data import columns, nile, walk
from support.readings import road


def fit(values, t=None, names=("value",), **keys):
    found = fit_recording(Block.of(values, t), {"model": "level", **keys}, names)
    Pipeline([found.table], names)
    return found


def levels(found):
    return np.append(found.table["Q"], found.table["R"])


def wandering(count=1000, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(19.5 + rng.normal(0, 0.05, count).cumsum(), 0.18)


RNG = np.random.default_rng(1)
SCATTERED = RNG.choice(1000, 50, replace=False)
LIES = {
    "the first": ([0], 85),
    "the second": ([1], 85),
    "the last": ([999], -127),
    "a few": ([3, 400, 401, 870], -127),
    "one in twenty": (SCATTERED, RNG.uniform(-1e3, 1e3, 50)),
    "one in twenty, barely wild": (SCATTERED, wandering()[SCATTERED] + RNG.choice([-2, 2], 50)),
    "a run at the start": (range(50), 85),
    "a run in the middle": (range(500, 550), -127),
    "a run at the end": (range(950, 1000), -127),
    "runs at both ends and between": (np.r_[0:8, 30:38, 60:68, 940:948, 965:973, 992:1000], -127),
    "garbage": (range(500, 530), RNG.normal(0, 1e6, 30)),
}


@pytest.mark.parametrize("name", LIES)
def test_wild_rows_hardly_move_the_levels_and_are_reported(name):
    y, (rows, values) = wandering(), LIES[name]
    clean = fit(y)
    y[list(rows)] = values
    found = fit(y)
    assert_allclose(levels(found), levels(clean), rtol=0.2)
    assert (clean.notes, "gate" in clean.table, found.table["gate"]) == ([], False, 5)
    assert f"left out {len(rows)} of 1,000 samples as wild" in found.notes[0]
    assert f"at sample {min(rows) + 1:,}" in found.notes[0]


@pytest.mark.parametrize(
    "keys", [{"gate": 6}, {"model": "constant-velocity"}, {"model": None, "F": 1, "H": 1}]
)
def test_so_it_is_with_a_gate_and_for_other_models(keys):
    y = wandering()
    clean = fit(y, **keys)
    y[SCATTERED], y[0] = -127, 85
    found = fit(y, **keys)
    assert_allclose(levels(found), levels(clean), rtol=0.2)
    assert found.table["gate"] == keys.get("gate", 5)


def test_the_nile_with_wild_years(data):
    y = nile(data)
    y[[0, 35, 60, 61, 99]] = 9999, 0, -9999, -9999, 1e6
    missing = np.where(y == nile(data), y, np.nan)
    assert_allclose(levels(fit(y)), levels(fit(missing)), rtol=1e-3)


def test_a_real_jump_is_neither_noise_nor_wild():
    found = fit(wandering() + 15 * (np.arange(1000) >= 600))
    assert_allclose(levels(found), levels(fit(wandering())), rtol=0.05)
    assert found.notes == ["value: left out the jump at sample 601"]


def test_the_last_digit_of_a_coarse_sensor_is_not_wild():
    y = 19.5 + 0.5 * (np.random.default_rng(0).random(1000) < 0.02)
    clean = fit(y)
    y[500] = -127
    assert "gate" not in clean.table
    assert fit(y).table["R"] == pytest.approx(clean.table["R"], rel=0.01)


def test_a_coarse_sensors_code_at_the_start_does_not_make_the_real_readings_wild():
    y = (2 * wandering(400)).round() / 2
    y[np.r_[0:5, 40:45, 80:85, 395:400]] = 85
    wild, advice = fit(y).notes
    assert "left out 20 of 400 samples as wild: 85 at sample 1" in wild
    assert "5 wild samples came in a row" in advice
    assert fit(y, gate_patience=5).notes == [wild]


def test_many_wild_values_may_be_real_bursts_which_a_wide_gate_keeps():
    y = wandering() + 30 * (np.arange(1000) % 20 // 3 == 2)
    assert "15% of the values seem wild" in fit(y).notes[1]
    assert fit(y, gate=1000).table["Q"] > 10


@pytest.mark.parametrize("keys", [{}, {"model": None, "F": 1, "H": 1}])
@pytest.mark.parametrize("value", [0, wandering()[299]], ids=["off", "stuck"])
def test_a_sensor_that_stands_still_is_fitted_on_the_rest(keys, value):
    y = wandering()
    y[300:], y[500] = value, np.nan
    found = fit(y, **keys)
    assert_allclose(levels(found), levels(fit(y[:300], **keys)), rtol=0.01)
    [note] = [note for note in found.notes if "standing still" in note]
    assert note.endswith(f": {value:g} from sample {301 if value else 302}")


@pytest.mark.parametrize("rest", [300, 120])
@pytest.mark.parametrize("lies", [LIES["one in twenty"][1], -127], ids=["spikes", "code"])
def test_wild_values_do_not_hide_that_it_stands_still(rest, lies):
    y = wandering()
    y[rest:] = 0
    clean = fit(y)
    y[SCATTERED] = lies
    assert_allclose(np.sqrt(levels(fit(y)) / levels(clean)), 1, atol=0.2)


def test_one_field_standing_still_leaves_the_other_whole():
    y = np.transpose([wandering(), wandering(seed=1)])
    y[300:, 0] = y[299, 0]
    both = fit(y, names=("a", "b"), model=None, F=np.eye(2).tolist(), H=np.eye(2).tolist())
    alone = levels(fit(y[:300, 0])), levels(fit(y[:, 1]))
    assert_allclose([both.table["Q"], both.table["R"]], np.transpose(alone), rtol=0.01)


def test_a_coarse_sensor_that_holds_its_value_is_not_standing_still():
    y = np.random.default_rng(0).normal(np.linspace(19, 21, 2000), 0.02)
    assert not [note for note in fit((2 * y).round() / 2).notes if "still" in note]


def test_gps_without_its_empty_stale_and_stored_fixes():
    t = np.r_[0:200, 260:270, 200:260, 270:400]
    fixes, names = road(t)[0], ("lat", "lon")
    fixes[:3], fixes[3] = 0, (47, 15)
    found = fit(fixes, t, names, model="auto")
    assert (found.table["model"], found.table["R"]) == ("gps", pytest.approx(25, rel=0.15))
    assert "1 of 400 samples as wild: 47 15 at sample 4" in found.notes[1]
    assert "60 of 400 samples as late" in found.notes[2]
    assert not [note for note in found.notes if "white" in note]


@pytest.mark.parametrize("seed", range(4))
def test_a_real_flights_manoeuvres_are_not_taken_for_wild_fixes(data, seed):
    table = columns(data / "tracks/UAV_Rot.csv")
    fixes, t = np.transpose([table["latitude"], table["longitude"]]), table["timestamp"]
    clean = fit(fixes, t, ("lat", "lon"), model="gps").table["Q"]
    rng = np.random.default_rng(seed)
    rows = rng.random(len(t)) < 0.05
    fixes[rows] += rng.normal(0, 1e-3, (rows.sum(), 2)) if seed % 2 else np.nan
    assert clean == pytest.approx(0.74, rel=0.2)  # The likeliest with nothing left out.
    assert fit(fixes, t, ("lat", "lon"), model="gps").table["Q"] == pytest.approx(clean, rel=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_nor_are_a_real_walks_and_its_pace_stays_put(data, seed):
    (fixes, t), names = walk(data), ("lat", "lon")
    clean = fit(fixes, t, names, model="gps")
    assert int(clean.notes[0].split("left out ")[1].split()[0]) < 12
    rng = np.random.default_rng(seed)
    fixes[rng.choice(296, 14, replace=False)] += rng.normal(0, 0.01, (14, 2))
    found = fit(fixes, t, names, model="gps")
    assert found.table["Q"] ** 0.5 == pytest.approx(clean.table["Q"] ** 0.5, rel=0.2)


def test_sharp_changes_that_are_not_wild_count_for_little_and_are_reported():
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(size=400).cumsum(), 0.5)
    found = fit(y + 12 * (np.arange(400) // 100))
    assert found.table["Q"] ** 0.5 == pytest.approx(1, rel=0.2)
    assert found.notes == [
        "value: gave little weight to the sharp change at sample 101, 201, 301",
        "value: the measurement noise may be off by a factor of 1.6, as a standard deviation;"
        " a longer recording would narrow that",
    ]


def test_angles():
    y = wandering() * 20
    assert_allclose(levels(fit(y % 360, wrap=360)), levels(fit(y)), rtol=1e-3)


def test_readings_that_state_their_noise_leave_only_the_process_to_fit():
    rng = np.random.default_rng(0)
    stated = rng.choice([0.1, 30], 2000)
    y = rng.normal(rng.normal(0, 0.5, 2000).cumsum(), stated)
    table = fit(np.transpose([y, stated]), std_field="s").table
    assert ("R" in table, table["Q"]) == (False, pytest.approx(0.25, rel=0.15))


@pytest.mark.parametrize(
    ("name", "kicks"),
    [
        ("level", [0.3]),
        ("trend", [1, 0.05]),
        ("constant-velocity", [0, 0.1]),
        ("constant-acceleration", [0, 0, 0.05]),
    ],
)
def test_auto_finds_the_model_that_made_the_recording(name, kicks):
    rng, x = np.random.default_rng(0), np.zeros(600)
    for kick in kicks[::-1]:
        x = (x + rng.normal(0, kick, 600)).cumsum()
    y = rng.normal(x, 0.5)
    y[[0, 300]] += 5000
    found = fit(y, model="auto")
    assert (found.table["model"], found.notes[0]) == (name, f"chose the model {name!r}")
    assert not [note for note in found.notes if "warning" in note]


def test_a_model_that_misses_something_is_warned_of():
    swaying = wandering() + np.sin(np.arange(1000) / 2)
    assert "not white" in fit(swaying).notes[-1]
    assert "times the size" in fit(wandering(), measurement_std=2).notes[1]
    assert "only rough" in fit(wandering(20)).notes[-1]


@settings(max_examples=40)
@given(
    st.lists(
        st.sampled_from([np.nan, 0, 1, 1e-200, 85, -1e99, 1e200]) | st.floats(19, 20), max_size=25
    ),
    st.sampled_from([1, 0, -1, 1e-30, 1e17]),
)
def test_any_short_recording_gives_a_table_that_runs_or_a_plain_refusal(values, step):
    try:
        found = fit(values, step * np.arange(len(values)), model="auto")
    except BadInput as error:
        causes = ("too short", "never", "fewer than two", "beyond", "too large or too small")
        assert any(cause in str(error) for cause in causes)  # noqa: PT017
    else:
        assert np.isfinite(levels(found)).all()
