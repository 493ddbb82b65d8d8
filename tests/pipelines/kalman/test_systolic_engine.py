import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sigstream_hardware.systolic.kalman import KALMAN_CELLS
from sigstream_pipelines import Block, ConfigError, Pipeline
from sigstream_pipelines.kalman import KalmanFilter, Model, emulate
from sigstream_pipelines.kalman.systolic import engine as systolic
from support.kalman import assert_same, random_parts, simulate, textbook
from support.kalman_data import ill_conditioned, ordinary_update
from support.stages import RecordingMeter, run

cells = st.sampled_from(KALMAN_CELLS)
generators = st.integers(0, 2**32).map(np.random.default_rng)
SYSTOLIC = {"type": "kalman", "engine": "systolic"}


@given(generators, cells, st.sampled_from(["", "F"]), st.booleans())
def test_the_arrays_agree_with_the_cpu(rng, cell, singular, diffuse):
    model = Model(**random_parts(rng, singular) | ({"P0": None} if diffuse else {}))
    y = simulate(rng, model, 40)
    expected = KalmanFilter(model).filter(y)
    if np.isnan(expected.x[-1]).any():
        with pytest.raises(ConfigError, match="never determine"):
            emulate(model, y)
    else:
        assert_same(emulate(model, y, cell=cell), expected)


@given(generators, cells, st.integers(1, 3), st.sampled_from([1e-3, 1, 1e3]))
def test_they_agree_on_steps_of_any_length(rng, cell, order, pace):
    model = Model.kinematic([np.eye(order)[-1]] * 2, [1, 4])
    t, y = pace * rng.choice([-0.5, 0, 0.3, 1, 7], 60).cumsum(), rng.normal(100, 1, (60, 2))
    assert_same(emulate(model, y, t, cell=cell), KalmanFilter(model).filter(y, t))


def test_they_agree_on_a_gps_track():
    block = Block.of(48 + np.random.default_rng(0).normal(0, 1e-4, (200, 2)).cumsum(axis=0))
    cpu, arrays = (
        run(Pipeline([SYSTOLIC | {"model": "gps", "engine": engine}]), block)[0].fields
        for engine in ("cpu", "systolic")
    )
    for field in ("x", "std", "loglik"):
        assert_allclose(arrays[field], cpu[field], 1e-9, 1e-9)


def test_a_long_block_is_split_into_jobs_and_an_overflow_starts_afresh(monkeypatch):
    model, y = Model(10, 1, 1, 1), [1, 2, *[np.nan] * 200, 7, 60]
    monkeypatch.setattr(systolic, "JOB_NUMBERS", 1000)
    assert_same(emulate(model, y), KalmanFilter(model).filter(y))


@pytest.mark.parametrize("cell", KALMAN_CELLS)
def test_single_precision_survives_what_the_ordinary_filter_does_not(cell):
    model, y = ill_conditioned(2.0**-13)
    expected, found = textbook(model, y)[0], emulate(model, y, cell=cell, mantissa_bits=24)
    assert_allclose([found.x, found.std], [expected.x, expected.std], rtol=3e-3)
    assert_array_equal(found.x, found.x.astype(np.float32))
    assert np.allclose(ordinary_update(model, y, np.float64)[1], expected.std**2, rtol=1e-6)
    assert not np.allclose(ordinary_update(model, y, np.float32)[1], expected.std**2, rtol=0.1)


class Elsewhere(ThreadPoolExecutor):
    """Runs only what survives pickling, as a worker on another machine would."""

    jobs = 0

    def submit(self, job):
        self.jobs += 1
        return super().submit(lambda: pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(job))())))


def test_blocks_go_to_a_worker_and_their_cost_to_the_meter():
    table, meter = SYSTOLIC | {"F": 1, "H": 1, "Q": 1, "R": 1, "P0": 1}, RecordingMeter()
    block = Block.of(np.arange(300.0))
    with Elsewhere(1) as workers:
        events = run(Pipeline([table], meter=meter, executor=workers), block, cuts=[50, 150])
    assert workers.jobs == 3
    assert_array_equal(events[-1].fields["x"], run(Pipeline([table]), block)[0].fields["x"][150:])
    _, short, long = meter.values["systolic_clocks"]
    assert long - short == 50 * 4
    assert meter.values["systolic_operations"][2] == 1.5 * meter.values["systolic_operations"][1]
    assert all(0.2 < use < 0.6 for use in meter.values["systolic_cell_use_ratio"])


def plan(**keys):
    step = Pipeline([{"type": "kalman", **keys}], ["x", "y"]).steps[0]
    return step.config.plan(step.context, 0.001)


def test_the_plan_counts_clocks_operations_and_cells():
    rows = plan(model="constant-velocity")
    assert rows["clocks a result"].startswith("14,")
    assert rows["clock rate needed"] == "14,000 Hz"
    assert rows["systolic cells"] == "103: 31 for QR and 72 for whitening"
    assert rows["operations a result"].endswith(", 6 square roots")  # All in the Cholesky arrays.
    assert "gate" in plan(model="level", gate=5)["systolic arrays"]


def test_a_trace_covers_every_array():
    stream = io.StringIO()
    emulate(Model(1, 1, 1, 1), [1, 2, 3], vcd=stream)
    for array in ("qr", "process_cholesky", "process_inverse", "sensor_product"):
        assert f"$scope module {array} $end" in stream.getvalue()


TWO = {"F": [[1, 1], [0, 1]], "H": [1, 0], "Q": 1, "R": 1}


@pytest.mark.parametrize(
    ("keys", "key", "words"),
    [
        (TWO | {"Q": [0, 1]}, "Q", "Cholesky.*positive definite"),
        (TWO | {"R": 0}, "R", "Cholesky.*positive definite"),
        (TWO | {"P0": 0}, "P0", "positive definite"),
        (TWO | {"H": [0, 1]}, "P0", "never determine"),
        (TWO | {"gate": 4}, "gate", "already in the array"),
        (TWO | {"cell": "gram-schmidt-1"}, "cell", "no cell"),
        (TWO | {"mantissa_bits": 64}, "mantissa_bits", "from 8 to 53"),
        (TWO | {"Q": [[1, 0.999], [0.999, 1]], "mantissa_bits": 8}, "mantissa_bits", "rounded"),
        ({"model": "trend", "process_std": [1, 0]}, "process_std", "positive definite"),
        ({"model": "level", "measurement_std": 0}, "measurement_std", "positive definite"),
        ({"F": np.eye(40), "H": np.ones(40), "Q": 1, "R": 1}, "engine", "at most 32"),
    ],
)
def test_a_model_that_the_arrays_cannot_take_is_refused_with_the_reason(keys, key, words):
    with pytest.raises(ConfigError, match=words) as caught:
        Pipeline([SYSTOLIC | keys])
    assert caught.value.key == f"stages[0].{key}"
