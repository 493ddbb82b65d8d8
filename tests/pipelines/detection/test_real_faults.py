"""The scores on real faults, by the benchmark's own scorers."""

import importlib.util
from pathlib import Path

import numpy as np
import pytest

from sigstream_pipelines.detection import fit_table

_path = Path(__file__).parents[3] / "benchmarks/detection/scores.py"
_spec = importlib.util.spec_from_file_location("scores", _path)
scores = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(scores)


def test_anomaly_beats_artime_on_nab(data):
    series = scores.nab(data)
    assert round(scores.nab_score(series, [one.artime for one in series]), 1) == 75.4
    found = [[row for row, _ in scores.decisions({"method": "anomaly"}, s.block)] for s in series]
    assert scores.nab_score(series, found) > 75.4


def test_baseline_on_skab(data):
    fault_free, runs = scores.skab(data)
    table = {"method": "baseline", "learn": 400}
    flagged = np.concatenate([scores.rows_in("abnormal", table, run.block)[400:] for run in runs])
    f1, false = scores.f1_and_false_share(flagged, np.concatenate([r.truth[400:] for r in runs]))
    assert f1 >= 0.83
    assert false <= 0.25
    assert (
        scores.rows_in("abnormal", {"method": "baseline"}, fault_free.block)[2_000:].mean() <= 0.03
    )


@pytest.mark.parametrize(("name", "most"), [("room", 0.03), ("valve", 0.15), ("bearing", 0.03)])
def test_two_recordings(data, name, most):
    h1, h2, later = scores.conditions(data, name)
    table = fit_table(h1, h2, ("h1", "h2"), "autoregression") | {"false_alarm_interval": 1_000}
    said = np.concatenate([scores.rows_in("h1", table, run.block) for run in later])
    assert scores.balanced_error(said, np.concatenate([run.truth for run in later])) <= most
