"""Levels that a recording hardly determines."""

import numpy as np
import pytest

from sigstream_pipelines import Block
from sigstream_pipelines.kalman import KalmanFilter, Model
from sigstream_pipelines.kalman.fit import fit_recording
from support.kalman_data import nile


def fit(values, **keys):
    return fit_recording(Block.of(values), {"model": "level", **keys}, ["value"])


def information(count, Q, R):
    """Fisher's on log Q and log R, from the dense covariance of a level's changes."""
    eye = np.eye(count - 1)
    parts = Q * eye, R * (2 * eye - np.eye(count - 1, k=1) - np.eye(count - 1, k=-1))
    shares = [np.linalg.solve(sum(parts), part) for part in parts]
    return np.array([[np.trace(a @ b) / 2 for a in shares] for b in shares])


def steady(seed):
    return np.random.default_rng(seed).normal(19.5, 0.2, 500)


@pytest.mark.parametrize("keys", [{}, {"model": None, "F": 1, "H": 1}])
def test_a_level_that_never_moved_gets_the_least_pace_that_would_show(keys):
    table, notes = fit(steady(0), **keys)
    assert information(500, table["Q"], table["R"])[0, 0] == pytest.approx(0.5, rel=0.01)
    assert notes == [
        "value: the process noise is too small for this recording to show, and is set generously"
    ]


def test_so_the_filter_goes_on_listening():
    table = fit(steady(0)).table
    later = np.concatenate([*map(steady, range(20)), steady(20) + 0.5])
    found = KalmanFilter(Model(1, 1, table["Q"], table["R"])).filter(later)
    assert abs(found.x[-1, 0] - 20) < 3 * found.std[-1, 0] < 0.1


@pytest.mark.parametrize("seed", range(6))
def test_nor_do_wild_rows_bring_its_pace_down_to_nothing(seed):
    y = steady(seed)
    y[np.random.default_rng(seed).choice(500, 25, replace=False)] = -127
    found, least = fit(y).table, fit(steady(0)).table
    assert found["Q"] / found["R"] > 0.9 * least["Q"] / least["R"]


def test_a_level_is_not_lifted_beyond_what_the_recording_allows():
    y = np.sin(np.arange(500) / 10)
    table = fit(y).table
    exact, lifted = (KalmanFilter(Model(1, 1, table["Q"], R)).filter(y) for R in (0, table["R"]))
    assert exact.loglik - lifted.loglik == pytest.approx(2, abs=0.01)


def test_a_held_level_stays_at_zero():
    assert fit(steady(0), Q=0).table["Q"] == 0


def test_the_nile_says_how_loosely_it_holds_its_pace(data):
    table, [note] = fit(nile(data))
    error = np.linalg.inv(information(100, table["Q"], table["R"]))[0, 0] ** 0.5
    assert f"the process noise may be off by a factor of {np.exp(error):.1f}," in note
