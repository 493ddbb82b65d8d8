import json

import numpy as np
import pytest
from scipy import stats

from sigstream_pipelines import BadInput, Block, Pipeline
from sigstream_pipelines.detection import fit_baseline
from support.noises import NOISES, noise
from support.stages import joined, run

BASELINE = {"type": "detect", "method": "baseline"}


def said(values, table=BASELINE, fields=None, **keys):
    events = run(Pipeline([table | keys], fields), Block.of(values))
    return [(e.fields["t"], e.fields["decision"]) for e in events if e.kind == "decision"]


def warnings(events):
    return [event.fields["reason"] for event in events if event.kind == "error"]


def test_the_statistic_is_the_largest_of_pages_sums_of_students_ratios():
    normal = {"field": "value", "readings": 999, "mean": 5, "std": 2, "wander": 0, "error": 2}
    normal |= {"lags": [0.25, -0.25], "noise": 2}
    y = 5 + 2 * noise("Gaussian", 80) + 3 * (np.arange(80) > 60)
    found = joined(
        run(Pipeline([BASELINE | {"normal": [normal], "trace": True}]), Block.of(y)), "trace", "llr"
    )
    shifts, spreads = np.array([1.5, -1.5, 3, -3, 6, -6, 0, 0]), np.array([1] * 6 + [3, 0.1])
    centre, errors, sums, expected = 5, list(y[:16] - 5), np.zeros(8), [0] * 16
    for value in y[16:]:
        errors.append(value - centre)
        z = (errors[-1] - 0.25 * errors[-2] + 0.25 * errors[-3]) / 2
        ratios = stats.t.logpdf(z, 8, shifts, spreads) - stats.t.logpdf(z, 8)
        sums = (sums + np.minimum(ratios, np.where(shifts, 4, 1))).clip(0, 2 * np.log(8e5))
        expected.append(sums.max())
        if max(expected) < np.log(8e5):
            centre += 0.01 * errors[-1]
    assert max(expected) > np.log(8e5)
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("kind", NOISES)
def test_steady_noise_gives_no_more_false_alarms_than_twice_those_asked_for(kind):
    decisions = said(noise(kind, 202_000, seed=20), false_alarm_interval=20_000)
    assert decisions[0] == (1_999, "normal")
    assert sum(name == "abnormal" for _, name in decisions) <= 2 * 10


@pytest.mark.parametrize(
    ("kind", "fault", "within"),
    [
        ("Gaussian", lambda y: y + 2, 30),
        ("Gaussian", lambda y: y - 1e6, 30),
        ("Gaussian", lambda y: 3 * y, 100),
        ("Gaussian", lambda y: 0 * y, 40),
        ("Student, 3 degrees", lambda y: y + 5, 30),
        ("correlated, 0.95", lambda y: y + 6, 200),
        ("correlated, 0.995", lambda y: y + 10, 300),
        ("quantised", lambda y: y + 1, 40),
    ],
)
def test_a_fault_is_reported_when_it_comes_and_when_it_goes(kind, fault, within):
    values = noise(kind, 5_000, seed=1)
    values[3_000:4_000] = fault(values[3_000:4_000])
    times, names = zip(*said(values), strict=True)
    assert names == ("normal", "abnormal", "normal")
    assert 3_000 <= times[1] <= 3_000 + within
    assert 4_000 <= times[2] <= 4_000 + within


def test_a_steady_field_cannot_drift_away_unnoticed():
    drift = np.maximum(np.arange(12_000) - 2_000, 0) / 1_000
    (_, (at, name), *_) = said(noise("Gaussian", 12_000) + drift)
    assert name == "abnormal"
    assert 2 < drift[int(at)] < 4


def test_glitches_spoil_no_learning_and_raise_no_alarm():
    values = 20 + 0.1 * noise("Gaussian", 3_500)
    values[[0, 700, 2_500]], values[3_000:] = (85, -127, -127), values[3_000:] + 0.3
    (_, (at, name)) = said(values)
    assert (name, 3_000 <= at < 3_020) == ("abnormal", True)


def test_a_field_that_never_changed_is_abnormal_once_it_does():
    assert said(np.repeat([1.0, 0.0], 100), learn=50) == [(49, "normal"), (103, "abnormal")]


def test_a_learning_that_is_too_short_is_told_once_and_the_rest_is_watched():
    values = np.column_stack([np.arange(900) / 50, np.full(900, np.nan), np.zeros(900)])
    values += 0.1 * noise("Gaussian", 2_700).reshape(-1, 3)
    values[700:, 2] += 1
    events = run(
        Pipeline([BASELINE | {"learn": 400}], ["warming", "absent", "flow"]), Block.of(values)
    )
    (reason,) = warnings(events)
    assert "'absent' had fewer than 50 readings" in reason
    assert "'warming' kept drifting" in reason
    assert joined(events, "decision", "decision").tolist() == ["normal", "abnormal"]
    assert events[-1].fields["field"] == "flow"


def test_a_stream_with_only_drifting_fields_is_doubtful():
    stream = Pipeline([BASELINE | {"learn": 100}]).start()
    assert stream.glance()[0][1]["learning"] == 1
    stream.process(Block.of(np.arange(100)))
    glance = stream.glance()[0][1]
    assert (glance["learning"], glance["doubtful"], glance["lower"]) == (0, 1, glance["upper"] / 2)


def test_learning_again_takes_the_present_for_normal():
    stream, values = Pipeline([BASELINE | {"learn": 200}]).start(), noise("Gaussian", 400)
    before = stream.process(Block.of(np.append(values, values + 9)))
    stream.relearn()
    after = stream.process(Block.of(np.append(values + 9, values)))
    for events in (before, after):
        assert joined(events, "decision", "decision").tolist() == ["normal", "abnormal"]
        assert 400 <= events[-1].fields["t"] < 410


def test_a_fitted_table_is_plain_and_needs_no_learning():
    values = noise("Gaussian", 3_000).reshape(-1, 2) * [1, 10] + [5, 500]
    table = fit_baseline(Block.of(values[:1_000]), ["a", "b"])
    assert json.loads(json.dumps(table)) == table
    later = values[1_000:]
    assert said(later, table) == [(31, "normal")]
    assert said(later[:, ::-1], table, ["b", "a"]) == [(31, "normal")]
    assert [name for _, name in said(later + np.array([0, 30]), table)] == ["abnormal"]


@pytest.mark.parametrize(
    ("rows", "fields", "message"),
    [(20, ["a"], "'a' has fewer than 50"), (99, ["a", "b"], "has 1 channels")],
)
def test_recordings_that_cannot_support_a_baseline(rows, fields, message):
    with pytest.raises(BadInput, match=message):
        fit_baseline(Block.of(noise("Gaussian", rows)), fields)
