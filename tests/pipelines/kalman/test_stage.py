import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sigstream_pipelines import BadInput, Block, ConfigError, Pipeline
from sigstream_pipelines.kalman import KalmanFilter, Model, smooth
from support.kalman import assert_same, textbook
from support.kalman_data import nile
from support.stages import RecordingMeter, joined, run

NAN = np.nan


def pipeline(fields=None, meter=None, **keys):
    return Pipeline([{"type": "kalman", **keys}], fields, meter=meter)


def estimate(values, t=None, fields=None, meter=None, **keys):
    (event,) = run(pipeline(fields, meter, **keys), Block.of(values, t))
    return event.fields


@pytest.mark.parametrize(
    "keys",
    [
        {"F": 1, "H": 1, "Q": 1469.1, "R": 15099},
        {"model": "level", "Q": 1469.1, "R": 15099},
        {"model": "level", "process_std": 1469.1**0.5, "measurement_std": 15099**0.5},
        {"F": 1, "H": 1, "Q": 1469.1, "R": 15099, "engine": "systolic"},
    ],
)
def test_nile(data, keys):
    found = estimate(nile(data), fields=["volume"], **keys)
    assert found["names"] == ("volume",)
    assert found["loglik"] == pytest.approx(-632.5456, abs=5e-5)
    assert found["x"][-1, 0] == pytest.approx(798.3703, abs=5e-5)


def continuous_steps(rates, t):
    """F and Q of a chain of integrators, by a power series and Gauss's quadrature."""
    shift, (nodes, weights) = np.eye(len(rates), k=1), np.polynomial.legendre.leggauss(4)

    def F(dt):
        return np.eye(len(rates)) + shift * dt + shift @ shift * dt**2 / 2

    def Q(dt):
        terms = [F(s) @ np.diag(rates) @ F(s).T for s in (nodes + 1) * dt / 2]
        return np.tensordot(weights * dt / 2, terms, 1)

    gaps = np.diff(t, prepend=t[0])
    return {"F": np.array([F(dt) for dt in gaps]), "Q": np.array([Q(dt) for dt in gaps])}


@pytest.mark.parametrize("pace", [1e-3, 1, 1e3])
@pytest.mark.parametrize(
    ("name", "std", "rates"),
    [
        ("level", 2, [4]),
        ("trend", [2, 3], [4, 9]),
        ("trend", [2, 0], [4, 0]),
        ("constant-velocity", 2, [0, 4]),
        ("constant-acceleration", 2, [0, 0, 4]),
    ],
)
def test_named_models_follow_irregular_and_repeated_timestamps(name, std, rates, pace):
    rng = np.random.default_rng(0)
    t = 1.7e9 + pace * np.cumsum(rng.exponential(size=30) * (rng.random(30) > 0.2))
    y = np.where(rng.random((30, 1)) < 0.2, NAN, rng.normal(50, 3, (30, 1)))
    model = Model.kinematic([rates], 9)
    filtered, smoothed = textbook(model, y, **continuous_steps(rates, t))
    found = estimate(y, t, model=name, process_std=std, measurement_std=3)
    assert_allclose([found["x"], found["std"]], [filtered.x, filtered.std], 1e-9, 1e-9)
    assert_same(KalmanFilter(model).filter(y, t), filtered)
    assert_same(smooth(model, y, t), smoothed)


@pytest.mark.parametrize("rates", [[0, 1], [0, 0, 1]])
@pytest.mark.parametrize(
    "t",
    [
        [0, 1, 2, 3, 864_000, 864_001, 864_002, 864_003],  # Days of silence.
        [0, 1, 2, 3, 1.7e9, 1.7e9 + 1, 1.7e9 + 2, 1.7e9 + 3],  # A clock that gets the date.
        [0.3, 0.1 + 0.2, 1, 2, 3, 4, 5, 6],  # Two stamps that differ by rounding.
    ],
)
def test_a_very_long_or_very_short_step_leaves_no_lasting_error(t, rates):
    model, y = Model.kinematic([rates], 1), np.random.default_rng(0).normal(100, 3, (8, 1))
    filtered, smoothed = textbook(model, y, **continuous_steps(rates, t))
    found = KalmanFilter(model).filter(y, t)
    # While a rate from two stamps 5e-17 s apart stands at 1e16, its rounding shows in the others.
    assert_allclose([found.x[3:], found.std[3:]], [filtered.x[3:], filtered.std[3:]], 1e-9, 1e-9)
    found = smooth(model, y, t)
    assert_allclose([found.x, found.std], [smoothed.x, smoothed.std], 1e-9, 1e-9)


def test_fields_are_independent_and_each_may_be_missing():
    y = np.array([[1, 10, NAN], [2, NAN, NAN], [4, 12, 7], [NAN, 15, 8], [5, 14, 6]])
    found = estimate(y, fields=["a", "b", "c"], model="trend", measurement_std=[1, 2, 3])
    assert found["names"] == ("a", "a_slope", "b", "b_slope", "c", "c_slope")
    for i in range(3):
        alone = estimate(y[:, i], model="trend", measurement_std=i + 1)
        assert_allclose(found["x"][:, 2 * i : 2 * i + 2], alone["x"], 1e-12)


def test_a_later_stage_reads_the_innovations():
    level = {"type": "kalman", "F": 1, "H": 1, "Q": 0, "R": 1}
    echo = {"type": "kalman", "F": 0, "H": 1, "Q": 1, "R": 0, "source": "innovation"}
    _, second = run(Pipeline([level, echo]), Block.of([2, 4, 9]))
    assert_allclose(second.fields["x"][:, 0], [NAN, 2, 6])


GATED = {"model": "level", "process_std": 0.1, "gate": 5}


def test_the_gate_refuses_a_wild_value_and_keeps_its_neighbour():
    meter, y = RecordingMeter(), np.random.default_rng(0).normal(size=(20, 2))
    y[10, 0] = NAN
    expected = estimate(y, fields=["a", "b"], **GATED)
    y[10, 0] = 1e6
    found = estimate(y, fields=["a", "b"], meter=meter, **GATED)
    assert_array_equal(found["x"], expected["x"])
    assert found["loglik"] == expected["loglik"]
    assert meter.values["kalman_gated_samples"] == [1]


@pytest.mark.parametrize("prior", [{}, {"x0": 0, "P0": 1}])
def test_a_jump_that_lasts_is_followed(prior):
    meter, y = RecordingMeter(), [0] * 10 + [500, 500, NAN, 500, 500, 500]
    x = estimate(y, meter=meter, **GATED, **prior)["x"][:, 0]
    assert_allclose(x, [0] * 14 + [500] * 2, atol=1e-3)
    assert (meter.values["kalman_gated_samples"], meter.values["kalman_restarts"]) == ([3], [1])


def test_the_innovations_of_a_true_model_measure_one_standard_deviation():
    meter, rng = RecordingMeter(), np.random.default_rng(0)
    estimate(rng.normal(size=5000).cumsum() + rng.normal(size=5000), meter=meter, model="level")
    assert meter.values["kalman_innovation_sigmas"] == [pytest.approx(1, abs=0.03)]


TABLES = [
    {"model": "constant-acceleration", "gate": 3, "gate_patience": 1},
    {"model": "gps", "gate": 4},
    {"F": [[0.5, 1], [0, 0]], "H": [[1, 0], [1, 1]], "Q": [[1, 2], [2, 4]], "R": [0, 1]},
    {"model": "trend", "engine": "systolic", "cell": "givens", "mantissa_bits": 24},
    {"model": "gps", "engine": "systolic"},
    {"F": 0.9, "H": [1, 2], "Q": 1, "R": [[2, 1], [1, 2]], "P0": 1, "engine": "systolic"},
]


@given(st.sampled_from(TABLES), st.integers(0, 999), st.sets(st.integers(1, 29)), st.booleans())
def test_results_do_not_depend_on_cuts_or_restarts(keys, seed, cuts, restart):
    rng = np.random.default_rng(seed)
    y = np.where(rng.random((30, 2)) < 0.15, NAN, rng.standard_t(2, (30, 2)).clip(-80, 80))
    block, stages = Block.of(y, rng.integers(-1, 4, 30).cumsum()), pipeline(["a", "b"], **keys)
    whole, pieces = run(stages, block), run(stages, block, cuts, restart)
    for field in ("t", "x", "std"):
        assert_array_equal(joined(pieces, "estimate", field), joined(whole, "estimate", field))
    assert pieces[-1].fields["loglik"] == whole[-1].fields["loglik"]


@pytest.mark.parametrize("engine", ["cpu", "systolic"])
def test_a_refused_block_changes_nothing(engine):
    chain = pipeline(model="level", engine=engine).start()
    assert chain.glance() == [("kalman", {})]
    chain.process(Block.of([3.0]))
    with pytest.raises(BadInput, match="beyond"):
        chain.process(Block.of([5, 1e300], t=[1, 2]))
    with pytest.raises(BadInput, match="reads 1 fields, not 2"):
        chain.process(Block.of([[5, 6]]))
    with pytest.raises(BadInput, match="1 timestamps for 2 samples"):
        chain.process(Block.of([5, 6], t=[1]))
    assert chain.glance() == [("kalman", {"x": 3, "std": 1})]


def test_a_stream_takes_little_memory():
    stages, block = pipeline(model="gps", gate=5), Block.of([[50, 8], [50, 8]])
    stages.warm_up()
    tracemalloc.start()
    chains = [stages.start() for _ in range(200)]
    assert all(chain.process(block) for chain in chains)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held / len(chains) < 3000


def test_only_small_models_on_the_cpu_are_light():
    def light(fields=None, **keys):
        return pipeline(fields, **keys).steps[0].config.light

    assert light(model="gps")
    assert not light(model="gps", engine="systolic")
    assert not light([f"f{i}" for i in range(30)], model="level")


TWO = {"F": [[1, 1], [0, 1]], "H": [1, 0], "Q": 1, "R": 1}


@pytest.mark.parametrize(
    ("keys", "key", "words"),
    [
        ({}, "F", "missing.*or a `model`"),
        (TWO | {"F": [[1, 2, 3], [4, 5, 6]]}, "F", "square.*not 2×3"),
        (TWO | {"F": [[1, 2], [3]]}, "F", "rows of equal length"),
        (TWO | {"F": "identity"}, "F", "should be a number"),
        (TWO | {"H": 1}, "H", "should be 1×2.*not a single number"),
        (TWO | {"H": np.eye(2).tolist()}, "H", "should be 1×2.*each field read: value"),
        (TWO | {"Q": [[1, 0.5], [0.4, 1]]}, "Q", "symmetric"),
        (TWO | {"Q": [[1, 2], [2, 1]]}, "Q", "positive semidefinite"),
        (TWO | {"R": -1}, "R", "positive semidefinite"),
        (TWO | {"R": float("nan")}, "R", "finite"),
        (TWO | {"P0": [1, 2, 3]}, "P0", "should be 2×2"),
        (TWO | {"x0": [1, 2, 3]}, "x0", "length 2"),
        (TWO | {"names": ["x", "x"]}, "names", "2 different names"),
        (TWO | {"process_std": 1}, "process_std", "needs a `model`"),
        (TWO | {"model": "level"}, "F", "doesn't go with"),
        (TWO | {"gate": 0}, "gate", "greater than 0"),
        (TWO | {"mantissa_bits": 24}, "mantissa_bits", "add engine"),
        ({"model": "constant_velocity"}, "model", "did you mean 'constant-velocity'"),
        ({"model": "level", "R": 1, "measurement_std": 1}, "measurement_std", "only one"),
        ({"model": "level", "process_std": -1}, "process_std", "from 0"),
        ({"model": "trend", "process_std": [1, 2, 3]}, "process_std", "a pair"),
        ({"model": "gps", "x0": 0}, "x0", "doesn't go with"),
    ],
)
def test_a_mistake_names_its_key(keys, key, words):
    with pytest.raises(ConfigError, match=words) as caught:
        pipeline(**keys)
    assert caught.value.key == f"stages[0].{key}"
