import tracemalloc
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sigstream_pipelines import Block, ConfigError, Limits, Pipeline
from support.diffusions import CHAFF, PULSE, SHIP, Linear, radar_returns
from support.stages import RecordingMeter, joined, run

LOUD = Linear(-1, 3, 1, 0.5, 0.1)
COUPLED = Linear([[-1, 1], [-1, -1]], 3, [[1, 0]], 0.5, 0.1)
H1, H2 = LOUD.table(name="loud"), {"name": "quiet", "observe": 0, "noise": 1}
NETWORK = {"weights": [[1, 1], [-1, -1]], "biases": [-3, -3]}
NETWORK |= {"output_weights": [9, 9], "output_bias": -3}
VARIANTS = {
    "split": {},
    "monitor": {"false_alarm_interval": 2},
    "series": {"h1": COUPLED.table(grid=15)},
    "direct": {"solver": "direct", "scheme": "kushner"},
    "multigrid": {"h1": COUPLED.table(grid=23), "solver": "multigrid", "scheme": "kushner"},
    "machine": {"h1": H1 | {"grid": 15}, "solver": "machine", "scheme": "kushner"}
    | {"machine": {"asynchronous": True}, "tolerance": 1e-4},
    "quadratic": {"method": "quadratic", "window": 7},
    "network": {"method": "network", "window": 2, "network": NETWORK},
}


def detect(fields=None, limits=None, meter=None, **keys):
    table = {"type": "detect", "dt": 0.1, "h1": H1, "h2": H2} | keys
    return Pipeline([table], fields, limits=limits, meter=meter)


@cache
def undisturbed(variant):
    samples = np.concatenate((LOUD.simulate(30, 1) + 2, np.resize([1.0, -1.0], (30, 1))))
    samples[[5, 33]] = np.nan
    pipeline, block = detect(trace=True, **VARIANTS[variant]), Block.of(samples)
    return pipeline, block, run(pipeline, block)


@pytest.mark.parametrize("variant", VARIANTS)
@settings(max_examples=8)
@given(cuts=st.lists(st.integers(0, 60), max_size=6), restart=st.booleans())
def test_results_do_not_depend_on_cuts_or_restarts(variant, cuts, restart):
    pipeline, block, whole = undisturbed(variant)
    pieces = run(pipeline, block, cuts, restart)
    assert len(set(joined(whole, "decision", "decision"))) == 2
    for kind, fields in (("decision", "t decision llr samples"), ("trace", "t llr x")):
        for field in fields.split():
            np.testing.assert_array_equal(joined(pieces, kind, field), joined(whole, kind, field))


def test_events_metrics_and_glance():
    meter = RecordingMeter()
    stream = detect(h1={"name": "high", "observe": 1, "noise": 1}, meter=meter).start()
    (event,) = stream.process(Block.of([2.5, 2.5, 2.5, 1.0], t=[10, 11, 12, 13]))
    assert event.kind == "decision"
    assert event.fields == {"t": 12, "decision": "high", "llr": pytest.approx(6), "samples": 3}
    glance = {"llr": 0.5, "upper": np.log(99), "lower": -np.log(99)}
    assert stream.glance()[0][1] == pytest.approx(glance)
    assert meter.values == {
        "detect_h1_decisions": [1],
        "detect_decision_samples": [3],
        "detect_edge_probability": [0],
    }


def test_the_trace_has_the_scaled_ratio_and_the_posterior_means():
    samples = LOUD.simulate(20, 2)
    pipeline = detect(trace=True, evidence_scale=0.5, false_alarm=1e-99)
    trace = run(pipeline, Block.of(samples))[0].fields
    loglik, means = LOUD.kalman(samples)
    white = -(samples[:, 0] ** 2 + np.log(2 * np.pi)) / 2
    assert trace["names"] == ["h1.x"]
    np.testing.assert_allclose(trace["llr"], np.cumsum(loglik - white) / 2, atol=1e-3)
    np.testing.assert_allclose(trace["x"], means, atol=1e-3)


@pytest.mark.parametrize("target", ["ship", "chaff"])
def test_ship_against_chaff(target):
    block = Block.of(radar_returns(target, 5_000, 0)[0])
    said = joined(run(detect(dt=PULSE, h1=SHIP, h2=CHAFF), block), "decision", "decision")
    assert len(said) > 30
    assert np.mean(said == target) > 0.95


def test_only_the_favoured_hypothesis_raises_the_edge_alarm():
    meter = RecordingMeter()
    stream = detect(h2=H1 | {"name": "high", "observe": "x + 30"}, meter=meter).start()
    stream.process(Block.of(np.full(20, 30.0)))
    assert meter.values["detect_edge_probability"][-1] < 1e-9
    assert not meter.warnings
    stream.process(Block.of(np.full(20, 45.0)))
    assert meter.values["detect_edge_probability"][-1] > 0.5
    assert "h2 has reached the edge" in meter.warnings[0]


def test_a_new_stream_allocates_its_density_and_no_factors():
    pipeline = detect(h1=H1 | {"grid": 301})
    pipeline.warm_up()
    tracemalloc.start()
    streams = [pipeline.start() for _ in range(20)]
    used = tracemalloc.get_traced_memory()[0] / len(streams)
    tracemalloc.stop()
    assert used < 3 * 301 * 8


@pytest.mark.parametrize(
    ("h1", "limit"),
    [
        (H1 | {"grid": 10**12}, 2_000_000),
        (COUPLED.table(grid=1_415), 2_000_000),
        (Linear(-np.eye(8), 1, np.ones(8), 1, 0.1).table(), 2_000_000),
        (H1 | {"drift": ["-x1"] * 5_000}, 2_000_000),
        (H1, 100),
    ],
    ids=["one axis", "two axes", "8 states", "5,000 states", "a lower limit"],
)
def test_a_grid_past_the_limit_is_refused_before_it_is_allocated(h1, limit):
    detect()
    tracemalloc.start()
    with pytest.raises(ConfigError, match=r"limits\.grid_points"):
        detect(h1=h1, limits=Limits(grid_points=limit))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


@pytest.mark.parametrize(
    ("keys", "key", "message"),
    [
        ({"h1": H1 | {"drift": "-2x"}}, "h1.drift", "operator such as"),
        ({"h1": H1 | {"drift": ["-x1", "-y"]}}, "h1.drift[1]", "unknown name 'y'"),
        ({"h1": H1 | {"drift": True}}, "h1.drift", "a number, or a formula"),
        ({"h1": H1 | {"drift": 0}}, "h1.domain", "no stationary density"),
        ({"h1": H1 | {"drift": "x"}}, "h1.domain", "no stationary density"),
        ({"h1": H1 | {"diffusion": 0}}, "h1.domain", "`diffusion` above 0"),
        ({"h1": H1 | {"diffusion": [1, 1]}}, "h1.diffusion", "has 2 entries"),
        ({"h1": H1 | {"observe": "log(x)"}}, "h1.observe", "undefined or too large at x = -11"),
        ({"h1": H1 | {"noise": "x"}}, "h1.noise", "above 0"),
        ({"h1": H1 | {"prior": "-1"}}, "h1.prior", "negative"),
        ({"h1": H1 | {"prior": 0}}, "h1.prior", "is 0 all over"),
        ({"h1": H1 | {"domain": [1, 0]}}, "h1.domain", "low below high"),
        ({"h1": H1 | {"domain": 3}}, "h1.domain", "[low, high]"),
        ({"h1": H1 | {"domain": [0, 1e-200]}}, "h1.domain", "too fast"),
        ({"h1": H1 | {"difusion": 1}}, "h1.difusion", "did you mean 'diffusion'"),
        ({"h1": H1 | {"observe": ["x", "x"]}}, "h1.observe", "the signal read has 1 (value)"),
        ({"h2": {"observe": "x", "noise": 1}}, "h2.drift", "add `drift`"),
        ({"h2": {"name": "bare"}}, "h2.observe", "required"),
        ({"h2": H1}, "h2.name", "h1's name too"),
        ({"miss": 0.6, "false_alarm": 0.5}, "miss", "sum to below 1"),
        ({"false_alarm_interval": 0.01}, "false_alarm_interval", "in seconds"),
        ({"solver": "lu"}, "solver", "'direct'"),
        ({"machine": {"asynch": True}}, "machine.asynch", "'asynchronous'"),
        ({"method": "network"}, "network", "sigstream fit"),
        ({"method": "network", "network": NETWORK}, "network.weights", "`window` (32)"),
        ({"method": "network", "network": NETWORK | {"biases": [1]}}, "network.biases", "2 entr"),
        ({"network": NETWORK}, "network", "not used"),
        ({"method": "quadratic", "h1": SHIP}, "h1.observe", "linear"),
        ({"method": "quadratic", "h1": H1 | {"drift": "x"}}, "h1.drift", "stable"),
        (
            {"solver": "direct", "h1": Linear(-np.eye(5), 1, np.ones(5), 1, 1).table()},
            "h1.grid",
            "would not fit",
        ),
    ],
)
def test_mistakes_name_the_key_and_the_cause(keys, key, message):
    with pytest.raises(ConfigError) as caught:
        detect(**keys)
    assert caught.value.key == f"stages[0].{key}"
    assert message in caught.value.problem


def test_an_unknown_constant_is_learned_on_a_given_domain():
    constant = {"drift": 0, "diffusion": 0, "observe": "x", "noise": 1, "domain": [0, 10]}
    samples = np.random.default_rng(0).normal(4, 1, 100)
    trace = run(detect(h1=constant, trace=True), Block.of(samples))[0].fields
    assert trace["x"][-1, 0] == pytest.approx(samples.mean(), abs=1e-6)


def test_plan_counts_the_machines_steps_against_the_deadline():
    step = detect(h1=COUPLED.table(grid=15), scheme="kushner").steps[0]
    rows = step.config.plan(step.context, None)
    assert rows["h1 grid"].startswith("15 × 15 points")
    assert rows["h1 on the multigrid machine"].startswith(f"{15**2 + 7**2 + 3**2 + 1} processors")
    assert "meets the deadline of 100 ms" in rows["multigrid machine"]
    assert "misses" in step.config.plan(step.context, 1e-6)["multigrid machine"]
