"""The stage's batches of messages, its doubts, and its saved state."""

import pickle
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sigstream_pipelines import BadInput, Block, Pipeline
from support.readings import THERMOMETER, room
from support.stages import RecordingMeter, joined, run

TABLES = [
    {"model": "level"},
    {"model": "level", "gate": 3, "wrap": {"a": 50}},
    {"model": "trend", "gate": 3, "process_std": 0.1},
    {"model": "constant-velocity", "gate": 3, "std_field": "s"},
    {"model": "gps", "gate": 4, "measurement_std": 1e5},
    {"model": "level", "engine": "systolic", "wrap": 50, "std_field": "s"},
    {"F": 0.9, "H": [1, 2], "Q": 1, "R": [1, 0], "P0": 1, "gate": 3},
]


def pipeline(keys, fields=("a", "b"), meter=None, kind="kalman"):
    return Pipeline([{"type": kind, **keys}], fields, meter=meter)


def unruly(seed, width, count=60):
    """Spikes, gaps, runs of nonsense, jumps, and stamps that go back a little or a lot."""
    rng = np.random.default_rng(seed)
    offsets = np.repeat(rng.choice([0, 0, 0, 20, -40], (count // 6, width)), 6, axis=0)
    y = (offsets + rng.standard_t(2, (count, width))).clip(-80, 80)
    t = rng.choice([-30, -1, 0, 1, 20], count, p=[0.03, 0.04, 0.04, 0.86, 0.03]).cumsum()
    return Block.of(np.where(rng.random(y.shape) < 0.1, np.nan, y), t)


def plain(messages):
    return [[(event.kind, event.fields) for event in events] for events in messages]


@given(st.sampled_from(TABLES), st.integers(0, 999), st.none() | st.lists(st.integers(0, 60)))
def test_a_batch_gives_the_very_messages_and_metrics_of_one_call_each(keys, seed, cuts):
    ends = list(range(1, 61)) if cuts is None else [*sorted(cuts), 60]
    meters = RecordingMeter(), RecordingMeter()
    whole, single = (pipeline(keys, meter=meter) for meter in meters)
    block, state, expected = unruly(seed, len(whole.fields)), None, []
    for start, stop in pairwise([0, *ends]):
        chain = single.start(state)
        expected.append(chain.process(block[start:stop]))
        state = chain.save()
    chain = whole.start()
    np.testing.assert_equal(plain(chain.process_each(block, ends)), plain(expected))
    np.testing.assert_equal(chain.save(), state)
    sums = [
        {name: sum(values) for name, values in meter.values.items() if "kalman" in name}
        for meter in meters
    ]
    assert sums[0] == pytest.approx(sums[1])


@settings(max_examples=40)
@given(st.sampled_from(TABLES[:5]), st.integers(0, 999), st.sets(st.integers(1, 59)))
def test_the_smoother_does_not_depend_on_cuts_or_restarts_either(keys, seed, cuts):
    stages = pipeline(keys | {"window": 13, "overlap": seed % 7}, kind="smooth")
    block = unruly(seed, len(stages.fields))
    whole, pieces = run(stages, block), run(stages, block, cuts, restart=True)
    np.testing.assert_equal(plain([pieces]), plain([whole]))
    np.testing.assert_equal(joined(whole, "smoothed", "t"), block.t)


def warnings_of(events):
    return [event.fields["reason"] for event in events if event.kind == "error"]


@pytest.mark.parametrize("more", [{}, {"gate": None}, {"gate": None, "engine": "systolic"}])
def test_a_model_that_claims_too_much_is_flagged_warned_of_once_and_forgiven(more):
    keys = {key: value for key, value in (THERMOMETER | more).items() if value is not None}
    meter, noisy = RecordingMeter(), np.random.default_rng(1).normal(19.5, 1.2, 300)
    stages = pipeline(keys, meter=meter)
    chain, block = stages.start(), Block.of(np.transpose([room(900), [*noisy, *room(600)]]))
    assert not warnings_of(chain.process(block[:90]))
    [reason] = warnings_of(chain.process(block[90:200]))
    assert "innovations of b" in reason
    assert "sigstream fit kalman" in reason
    chain = stages.start(chain.save())
    assert chain.glance()[0][1]["doubtful"] == 1
    assert not warnings_of(chain.process(block[200:]))
    assert "doubtful" not in chain.glance()[0][1]
    assert 200 < sum(meter.values["kalman_doubtful_samples"]) < 500


def test_a_model_that_claims_too_little_is_flagged_and_logged():
    meter = RecordingMeter()
    chain = pipeline({"model": "level", "measurement_std": 3}, ["a"], meter).start()
    assert not warnings_of(chain.process(Block.of(room(300))))
    assert chain.glance()[0][1]["doubtful"] == 1
    assert ["smaller than the model claims" in text for text in meter.warnings] == [True]


def test_a_calm_stretch_is_not_doubted_unless_it_lasts():
    chain, y = pipeline(THERMOMETER, ["a"]).start(), np.array(room(3000))
    y[300:] = 19.5 + (y[300:] - 19.5) / 20
    chain.process(Block.of(y)[:1300])
    assert "doubtful" not in chain.glance()[0][1]
    chain.process(Block.of(y)[1300:])
    assert chain.glance()[0][1]["doubtful"] == 1


@pytest.mark.parametrize("kind", ["right", "wild", "coarse", "gps"])
def test_a_model_that_fits_is_never_doubted(kind):
    rng, meter, keys = np.random.default_rng(0), RecordingMeter(), THERMOMETER
    y = rng.normal(19.5, 0.3, (3000, 2))
    if kind == "wild":
        y[rng.random(y.shape) < 0.05] = -127
    elif kind == "coarse":
        y[:] = 19.5
    elif kind == "gps":
        keys, y = {"model": "gps", "process_std": 0.01}, 1e-3 + (y - 19.5) / 0.3 * 5 / 111_000
    pipeline(keys, meter=meter).start().process(Block.of(y))
    assert "kalman_doubtful_samples" not in meter.values


OTHERS = [
    ({"model": "level"}, ["a"], "kalman"),
    ({"model": "level"}, ["a", "b"], "kalman"),
    ({"model": "trend"}, ["a"], "kalman"),
    ({"F": 1, "H": [1, 1], "Q": 1, "R": 1}, ["a", "b"], "kalman"),
    ({"F": 0.5, "H": 1, "Q": 1, "R": 1}, ["a"], "kalman"),
    ({"model": "level", "engine": "systolic"}, ["a"], "kalman"),
    ({"model": "trend", "engine": "systolic"}, ["a"], "kalman"),
    ({"model": "level", "window": 2}, ["a"], "smooth"),
    ({"model": "level", "window": 2}, ["a", "b"], "smooth"),
    ({"model": "trend", "window": 2}, ["a"], "smooth"),
]


@pytest.mark.parametrize("saver", range(len(OTHERS)))
def test_another_models_state_is_refused(saver):
    stages = [pipeline(keys, fields, kind=kind) for keys, fields, kind in OTHERS]
    chain = stages[saver].start()
    chain.process(Block.of(np.ones((5, len(stages[saver].fields)))))
    for other in stages[:saver] + stages[saver + 1 :]:
        with pytest.raises(BadInput, match="the saved state doesn't fit"):
            other.start(chain.save())


def test_a_released_state_goes_on_in_the_middle_of_a_jump():
    state = {
        "now": 11.0, "previous": 11.0, "samples": 12.0, "gated": 2.0, "restarts": 0.0, "count": 9.0,
        "log_variances": -19.0, "squares": 8.0, "streaks": [2.0], "form": "information",
        "triangle": np.array([0.0, 0.01]), "anchor": np.array([19.5]), "x": np.array([19.5]),
        "std": np.array([0.1]),
    }  # fmt: skip
    chain = pipeline(THERMOMETER, ["a"]).start({"stages": [state]})
    [event] = chain.process(Block.of([35, 35], [12, 13]))
    assert event.fields["gated"] == [True, False]
    assert event.fields["x"][:, 0] == pytest.approx([19.5, 35])
    assert chain.save()["stages"][0].keys() >= state.keys()


def test_a_state_that_has_no_count_of_repeats_goes_on():
    stages, block = pipeline(THERMOMETER), Block.of(np.transpose([room(30), room(30, 5, seed=1)]))
    chain = stages.start()
    chain.process(block[:20])
    [state] = chain.save()["stages"]
    books = state["books"]
    older = stages.start({"stages": [state | {"books": books[:9] + books[10:-1]}]})
    assert older.save()["stages"][0]["books"] == pytest.approx(
        [*books[:9], 1, *books[10:-1], 1], nan_ok=True
    )
    np.testing.assert_equal(plain([older.process(block[20:])]), plain([chain.process(block[20:])]))


def test_a_config_that_has_been_used_still_pickles():
    stages = pipeline(THERMOMETER)
    stages.warm_up()
    step = pickle.loads(pickle.dumps(stages.steps[0]))
    assert step.config.create(step.context).process(Block.of([[1, 2]])).events[0].fields["x"].size


def test_a_plain_stage_loads_neither_the_arrays_nor_the_smoother():
    code = (
        "import sys; from sigstream_pipelines import Pipeline;"
        "Pipeline([{'type': 'kalman', 'model': 'level'}]); print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "kalman.stage" in loaded
    assert not [name for name in ("hardware.systolic", "smoother", "kalman.fit") if name in loaded]
