"""What `anomaly` and `baseline` have in common."""

import numpy as np
import pytest

from sigstream.streams.state_codec import pack_state
from sigstream_pipelines import Block, ConfigError, Pipeline
from support.noises import noise
from support.stages import RecordingMeter, joined, run

METHODS = {"anomaly": {}, "baseline": {"learn": 300}}
either = pytest.mark.parametrize("method", METHODS)


def monitor(method, fields=None, meter=None, **keys):
    table = {"type": "detect", "method": method} | METHODS[method] | keys
    return Pipeline([table], fields, meter=meter)


@either
def test_a_decision_names_the_field_among_missing_values(method):
    values = noise("Gaussian", 15_000).reshape(-1, 3) * [1, 1e-3, 1e3]
    values[np.random.default_rng(1).random(values.shape) < 0.3] = np.nan
    values[4_800:, 1] += 0.01
    meter = RecordingMeter()
    pipeline = monitor(method, ["a", "b", "c"], meter, false_alarm_interval=20_000, trace=True)
    trace, *_, last = (event.fields for event in run(pipeline, Block.of(values)))
    name = {"anomaly": "anomaly", "baseline": "abnormal"}[method]
    assert (last["decision"], last["field"]) == (name, "b")
    assert 4_800 <= last["t"] < 4_830
    assert 1 <= last["samples"] <= last["t"] - 4_790
    assert last["llr"] == trace["llr"][int(last["t"])] >= np.log(20_000)
    assert trace["names"] == ["a", "b", "c"]
    assert np.nanargmax(trace["x"][int(last["t"])]) == 1
    assert meter.values[f"detect_{name}_decisions"] == [1]


@either
def test_the_interval_is_in_seconds_by_dt_rate_or_time_and_otherwise_in_samples(method):
    values = noise("Gaussian", 3_000)
    ticks = np.arange(3_000)

    def threshold(block, **keys):
        stream = monitor(method, **keys).start()
        stream.process(block)
        return stream.glance()[0][1]["upper"]

    wanted = threshold(Block.of(values), false_alarm_interval=5_000)
    assert wanted == pytest.approx(np.log(5_000 * {"anomaly": 1, "baseline": 8}[method]))
    for block, keys in (
        (Block.of(values), {"dt": 0.1}),
        (Block.of(values, rate=10), {}),
        (Block.of(values, 1.7e9 + ticks // 10), {}),  # A clock of whole seconds.
        (Block.of(values, ticks / 10 + 1e6 * (ticks > 2_000)), {}),  # An outage.
    ):
        assert threshold(block, false_alarm_interval=500, **keys) == pytest.approx(wanted, abs=0.02)


@either
def test_later_samples_change_nothing_earlier_and_the_state_stays_small(method):
    block = Block.of(noise("Cauchy", 30_000), rate=1 / 300)
    pipeline = monitor(method, trace=True)
    whole, start = (joined(run(pipeline, part), "trace", "llr") for part in (block, block[:777]))
    np.testing.assert_array_equal(whole[:777], start)
    stream = pipeline.start()
    stream.process(block)
    assert len(pack_state(stream.save())) < 32_000


@pytest.mark.parametrize(
    ("table", "key", "message"),
    [
        ({}, "dt", 'method = "anomaly"'),
        ({"method": "anomaly", "learn": 500}, "learn", 'set method = "baseline"'),
        ({"method": "anomaly", "miss": 0.1}, "miss", "is not used with"),
        ({"method": "baseline", "h1": {"name": "worn"}}, "h1", "is not used with"),
        ({"method": "baseline", "learn": 5}, "learn", "50"),
        ({"method": "baseline", "learn": 10**9}, "learn", "200000"),
        ({"method": "baseline", "normal": [{"field": "a"}]}, "normal[0].readings", "required"),
    ],
)
def test_mistakes_name_the_key_and_the_cause(table, key, message):
    with pytest.raises(ConfigError) as caught:
        Pipeline([{"type": "detect"} | table])
    assert caught.value.key == f"stages[0].{key}"
    assert message in caught.value.problem
