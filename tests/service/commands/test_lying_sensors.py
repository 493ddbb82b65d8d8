"""Sensors that lie, from a file to the printed messages, where reading and filtering must agree."""

import json

import numpy as np
import pytest

from support.command import sigstream
from support.readings import room

THERMOMETER = 'model = "level", measurement_std = 0.3, process_std = 0.01, gate = 5'


def run(folder, readings, pipeline="", stage=f'type = "kalman", {THERMOMETER}'):
    (folder / "lies.toml").write_text(
        f'[pipelines.p]\ninput = "x"\n{pipeline}\nstages = [{{{stage}}}]\n'
    )
    (folder / "lies.jsonl").write_text("\n".join(map(json.dumps, readings)))
    outcome = sigstream("run", "lies.toml", "lies.jsonl")
    assert outcome.status == 0, outcome.err
    return outcome


def values(outcome):
    return [row[0] for message in outcome.messages for row in message["x"]]


@pytest.mark.parametrize("kind", ["kalman", "smooth"])
@pytest.mark.parametrize("key", ["invalid = [85, -127]", "valid = [-40, 80]"])
def test_a_known_error_code_never_moves_the_estimate(folder, key, kind):
    readings = [{"value": value} for value in [19.5] * 20 + [-127] * 6 + [19.5]]
    outcome = run(folder, readings, key, f'type = "{kind}", {THERMOMETER}')
    assert values(outcome) == pytest.approx([19.5] * 27)


def test_a_sensor_that_sends_only_on_change_is_marked_and_with_repeats_followed(folder):
    readings = [{"t": t, "value": value} for t, value in [(0, 20), (1, 20.1), (2, 35), (60, None)]]
    once = run(folder, readings, 'time = "t"')
    assert [message["gated"] for message in once.messages] == [[False], [False], [True], [False]]
    assert values(once)[-1] == pytest.approx(20.05, abs=0.01)
    assert values(run(folder, readings, 'time = "t"\nrepeat_s = 10'))[-1] == pytest.approx(35)


@pytest.mark.parametrize("repeat_s", [2, 10])
def test_a_repeated_reading_is_not_taken_for_an_error_code(folder, repeat_s):
    series = [*enumerate([*room(10), 500]), (10 + 4.5 * repeat_s, None)]
    readings = [{"t": t, "value": value} for t, value in series]
    found = values(run(folder, readings, f'time = "t"\nrepeat_s = {repeat_s}'))
    assert found[13:] == pytest.approx([500] * 3)


def test_a_tracker_with_no_fix_a_poor_one_and_a_stored_one(folder):
    fixes = [{"t": t, "lat": 48.2, "lon": 16.4, "acc": 5} for t in range(12)]
    fixes[0] |= {"lat": 0, "lon": 0}
    fixes[8] |= {"lat": 48.21, "acc": 1500}
    fixes[10] |= {"t": 3, "lat": 48.19}
    del fixes[5]["acc"]
    outcome = run(folder, fixes, 'time = "t"', 'type = "kalman", model = "gps", std_field = "acc"')
    assert values(outcome) == [None, *[pytest.approx(48.2, abs=1e-6)] * 11]
    assert [message.get("late") for message in outcome.messages] == [None] * 10 + [[True], None]


def test_a_model_that_claims_too_much_is_warned_of_once(folder):
    readings = [{"value": value} for value in np.random.default_rng(0).normal(20, 3, 400)]
    outcome = run(folder, readings)
    assert (len(outcome.messages), outcome.err.count("sigstream fit kalman")) == (400, 1)
