import numpy as np
import pytest

from sigstream_pipelines import Block, Pipeline
from sigstream_pipelines.detection.learning import rarity
from support.noises import NOISES, noise
from support.stages import joined, run

DAY = 86_400


def anomaly(fields=None, **keys):
    return Pipeline([{"type": "detect", "method": "anomaly"} | keys], fields)


def alarms(values, t=None, **keys):
    return joined(run(anomaly(**keys), Block.of(values, t)), "decision", "t").tolist()


def slow_rarity(past, value):
    """Both rarities of the upper side, from sorted peaks. `past` has a row a block."""
    highs, lows = np.sort(past.max(axis=1))[::-1], np.sort(-past.min(axis=1))[::-1]
    n, k, half = len(past), min(16, len(past) // 2 - 1), (highs + lows) / 2
    up, down = (min(peaks[0], peaks[1] + 0.15 * half[1]) for peaks in (highs, lows))
    rank = (n + 1) / (1 + (highs >= value).sum())
    if value <= up:
        return rank, 0
    logs = np.log(highs[1 : k + 2] - highs[k + 1] + half[k + 1])
    hill = max(logs[0] - logs[-1] + (logs - logs[-1]).sum(), 0.1 * k)
    tail = (n + 1) / 2 * (1 + np.log(1 + (value - highs[1]) / half[1]) / hill) ** k
    return rank * (1 + (value - up) / (0.025 * (up + down) / 2)), tail


@pytest.mark.parametrize("blocks", [6, 40, 250])
def test_rarity_is_that_of_the_sorted_peaks_of_the_blocks_remembered(blocks):
    past = noise("Student, 3 degrees", blocks * 8).astype(np.float32).astype(float).reshape(-1, 8)
    summary, scratch = np.zeros(1, rarity.SUMMARY)[0], np.empty((2, rarity.SPACINGS + 2))
    for block in past:
        for summary["mean"] in block:
            rarity.note(summary)
        rarity.close_block(summary, scratch)
    past = past[-rarity.BLOCKS :]
    for summary["mean"] in (0.5, 2, -4, 9, -30, 1_000):
        value = summary["mean"]
        sides = np.add(slow_rarity(past, value), slow_rarity(-past, -value))
        assert rarity.rarity(summary, 0.0, 0.0) == pytest.approx(sides, rel=1e-6)


@pytest.mark.parametrize("kind", NOISES)
def test_steady_noise_gives_no_more_false_alarms_than_twice_those_asked_for(kind):
    values = noise(kind, 60_000, seed=20)
    assert 15 < len(alarms(values)) <= 2 * 60
    assert len(alarms(values, false_alarm_interval=10_000)) <= 2 * 6


def test_many_fields_with_heavy_tails_share_the_false_alarms():
    values = noise("Cauchy", 16 * 20_000).reshape(-1, 16)
    values[-1, 7] = 1e30
    found = alarms(values, fields=[*"abcdefghijklmnop"])
    assert len(found) <= 20
    assert found[-1] == 19_999


@pytest.mark.parametrize(
    ("fault", "within"),
    [
        (lambda y: y + 10 * (np.arange(len(y)) == 0), 0),
        (lambda y: y + 2, 60),
        (lambda y: 3 * y, 100),
        (lambda y: 0 * y, 200),
    ],
    ids=["spike", "shift", "noisier", "stuck"],
)
def test_each_kind_of_fault_gives_one_alarm(fault, within):
    values = noise("Gaussian", 7_300)
    values[7_000:] = fault(values[7_000:])
    (found,) = alarms(values, false_alarm_interval=4_000)
    assert 7_000 <= found <= 7_000 + within


@pytest.mark.parametrize("wild", [-127, 1e9, 1e300])
def test_a_wild_reading_first_or_later_hides_no_later_fault(wild):
    values = 20 + 0.1 * noise("Gaussian", 5_000)
    values[[0, 3_000]], values[4_000] = wild, 21.2
    assert alarms(values, false_alarm_interval=10_000) == [3_000, 4_000]


def test_a_thing_that_has_happened_twice_is_usual():
    values = noise("Gaussian", 6_000)
    values[[3_000, 4_000, 5_000]] = 20
    assert alarms(values, false_alarm_interval=10_000) == [3_000, 4_000]


def test_a_usual_value_at_an_unusual_time_of_day_needs_timestamps():
    t = np.arange(0, 14 * DAY, 600.0)
    values = 10 * (t % DAY >= DAY / 2) + 0.3 * noise("Gaussian", len(t))
    late = slice(12 * 144 + 72, 12 * 144 + 84)  # The machine starts two hours late.
    values[late] -= 10
    assert alarms(values, t, false_alarm_interval=30 * DAY) == [t[late][0]]
    assert alarms(values, false_alarm_interval=30 * 144) == []


@pytest.mark.parametrize(
    "values",
    [np.full(5_000, 0.1), 1e9 + 0.1 * np.arange(5_000), np.resize([0, 0, 1, 5.0], 5_000)],
    ids=["constant", "counter", "cycle"],
)
def test_a_signal_without_noise_surprises_only_when_it_changes(values):
    assert alarms(values, false_alarm_interval=5_000) == []
    assert alarms(np.append(values, values[-1] + 50), false_alarm_interval=5_000) == [5_000]


def test_the_units_make_no_difference():
    values = noise("log-normal", 8_000)
    found = alarms(values)
    assert len(found) > 3
    assert alarms(101_325 - 1e-3 * values) == alarms(1e20 * values) == found


def test_it_is_learning_until_it_has_a_past_and_again_when_told():
    stream, block = anomaly().start(), Block.of(np.append(noise("Gaussian", 3_000), 9))
    fresh = stream.glance()
    assert fresh[0][1] == {"llr": 0, "upper": np.log(1_000), "learning": 1}
    first = [event.fields for event in stream.process(block)]
    assert first
    assert stream.glance()[0][1]["learning"] == 0
    stream.relearn()
    assert stream.glance() == fresh
    assert [event.fields for event in stream.process(block)] == first
