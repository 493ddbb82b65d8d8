import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sigstream_pipelines import BadInput, Block, ConfigError, Context, Pipeline
from sigstream_pipelines.kalman.stage import KalmanConfig

EXAMPLE = Path(__file__).parents[3] / "examples/gps-tracker"
# Metres in a degree north and east at 60° of latitude, from the published tables for WGS 84.
DEGREE = np.array([111_412.3, 55_800.0])


def process(values, t=None, names=("lat", "lon"), **keys):
    output = KalmanConfig(**keys).create(Context(names)).process(Block.of(values, t))
    return output.events[0].fields, output.signals["innovation"].values


def wrapped(degrees):
    return (degrees + 180) % 360 - 180


def track(longitude):
    """Half a minute at 3 m/s north and 4 m/s east, as metres and as fixes."""
    rng = np.random.default_rng(0)
    t = rng.uniform(0.1, 1, 60).cumsum()
    metres = np.outer(t - 15, [3, 4]) + rng.normal(0, 5, (60, 2))
    return t, metres, wrapped(metres / DEGREE + [60, longitude])


@pytest.mark.parametrize("longitude", [10, 180, 0])
def test_a_short_track_is_filtered_as_on_a_flat_map(longitude):
    t, metres, fixes = track(longitude)
    found, innovation = process(fixes, t, model="gps")
    flat, flat_innovation = process(metres, t, model="constant-velocity", measurement_std=5)
    assert found["names"] == ("lat", "lon", "north_velocity", "east_velocity")
    assert np.nanmax(np.abs(found["x"][:, 1])) <= 180
    position = wrapped(found["x"][:, :2] - [60, longitude]) * DEGREE
    assert_allclose(position, flat["x"][:, ::2], atol=5e-3)
    assert_allclose(found["x"][:, 2:], flat["x"][:, 1::2], atol=5e-3)
    assert_allclose(found["std"] * [*DEGREE, 1, 1], flat["std"][:, [0, 2, 1, 3]], rtol=1e-4)
    assert_allclose(innovation * DEGREE, flat_innovation, atol=5e-3)
    assert found["loglik"] == pytest.approx(flat["loglik"], abs=0.01)


def test_a_track_over_the_pole_turns_south():
    metres = np.arange(-100.0, 101, 10)
    fixes = np.column_stack([90 - np.abs(metres) / 111_694, np.where(metres < 0, 20, -160)])
    x = process(fixes, model="gps")[0]["x"]
    assert_allclose(x[[5, -1]], [[*fixes[5], 10, 0], [*fixes[-1], -10, 0]], atol=1e-4)


@pytest.mark.parametrize("bad", [[0, 0], [60.002, 180], [60, np.nan], [np.nan, 180]])
def test_a_jump_or_half_a_fix_counts_as_no_fix(bad):
    t, _, fixes = track(180)
    fixes[30] = np.nan
    expected, _ = process(fixes, t, model="gps", gate=5)
    fixes[30] = bad
    assert_array_equal(process(fixes, t, model="gps", gate=5)[0]["x"], expected["x"])


def test_swapped_or_miscounted_fields_are_refused():
    with pytest.raises(BadInput, match="latitude first"):
        process([[151.2, -33.9]], model="gps")
    with pytest.raises(ConfigError, match="two fields"):
        Pipeline([{"type": "kalman", "model": "gps"}], ["lat", "lon", "altitude"])


def test_the_example_crosses_the_date_line_and_ignores_its_bad_fix():
    program = Path(sys.executable).with_name("sigstream")
    command = [program, "run", "config.toml", "ferry.csv"]
    lines = subprocess.run(
        command, cwd=EXAMPLE, capture_output=True, check=True
    ).stdout.splitlines()
    x = np.array([row for line in lines for row in json.loads(line)["x"]], dtype=float)
    assert x[0, 1] > 179.9
    assert x[-1, 1] < -179.9
    assert np.abs(x[:, 0] + 16.8).max() < 0.02
    assert_allclose(np.hypot(x[10:, 2], x[10:, 3]), 8, atol=1.5)
