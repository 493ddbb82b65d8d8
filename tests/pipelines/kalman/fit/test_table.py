import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sigstream_pipelines import BadInput, Block, ConfigError, Pipeline
from sigstream_pipelines.kalman import Model
from sigstream_pipelines.kalman.fit import fit_table
from support.kalman import simulate
from support.kalman_data import nile


def fit(values, t=None, names=("value",), **keys):
    table = fit_table(Block.of(values, t), {"type": "kalman", **keys}, names)
    Pipeline([json.loads(json.dumps(table))], names)
    return table


@pytest.mark.parametrize("unit", [1, 1e-12, 1e9])
@pytest.mark.parametrize("keys", [{"model": "level"}, {"F": 1, "H": 1}])
def test_nile(data, keys, unit):
    table = fit(nile(data) * unit, **keys)
    assert_allclose([table["Q"], table["R"]], np.array([1469.1, 15099]) * unit**2, rtol=1e-3)


def drive(rng, t, process_std, measurement_std):
    """Noisy positions of something whose velocity is a random walk."""
    dt = np.diff(t, prepend=0)
    kicks = rng.normal(0, process_std * dt**0.5)
    moves = (kicks.cumsum() - kicks / 2) * dt + rng.normal(0, process_std * (dt**3 / 12) ** 0.5)
    return rng.normal(moves.cumsum(), measurement_std)


def test_each_field_gets_its_own_levels_at_irregular_times():
    rng = np.random.default_rng(0)
    t = rng.exponential(0.5, 3000).cumsum()
    y = np.column_stack([drive(rng, t, 0.3, 2), drive(rng, t, 50, 10)])
    y[rng.random(y.shape) < 0.1] = np.nan
    table = fit(y, t, ("a", "b"), model="constant-velocity", process_std=1, measurement_std=1)
    assert_allclose([table["process_std"], table["measurement_std"]], [[0.3, 50], [2, 10]], 0.1)


def test_gps_levels_are_in_metres_and_a_gate_leaves_jumps_out():
    rng = np.random.default_rng(0)
    t = np.arange(1.0, 1001)
    fixes = np.column_stack([drive(rng, t, 0.5, 4), drive(rng, t, 0.5, 4)]) / [110_574, 111_319]
    fixes[100::200] += 0.01
    table = fit(fixes, t, ("lat", "lon"), model="gps", gate=5)
    assert_allclose(np.sqrt([table["Q"], table["R"]]), [0.5, 4], rtol=0.1)


def test_matrices_keep_their_zeros():
    parts = {"F": [[1.5, -0.8], [1, 0]], "H": [1, 0]}
    y = simulate(np.random.default_rng(0), Model(**parts, Q=[4, 0], R=9, P0=1), 3000)
    table = fit(y, **parts, Q=[1, 0], R=1)
    assert_allclose([*table["Q"], table["R"]], [4, 0, 9], rtol=0.15)


def test_a_level_that_is_given_alone_is_held():
    y = np.random.default_rng(0).normal(0, 3, 2000).cumsum()
    table = fit(y, model="level", measurement_std=0)
    assert table["measurement_std"] == 0
    assert table["Q"] == pytest.approx(np.mean(np.diff(y) ** 2), rel=1e-4)


@pytest.mark.parametrize(
    ("values", "t", "words"),
    [
        ([5] * 50, None, "value never changes"),
        ([np.nan] * 50, None, "fewer than two values"),
        ([1, 3, 2], None, "too short"),
        (range(50), [7] * 50, "time never goes forward"),
    ],
)
def test_a_recording_that_cannot_tell_says_why(values, t, words):
    with pytest.raises(BadInput, match=words):
        fit(values, t, model="level")


def test_a_wrong_table_names_its_key():
    with pytest.raises(ConfigError, match="H: missing"):
        fit(range(50), F=1)
