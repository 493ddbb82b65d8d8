import math
from itertools import pairwise

import numpy as np
import pytest

from sigstream_pipelines import Block, Pipeline
from sigstream_pipelines.detection import Decision, SequentialTest
from support.diffusions import Linear
from support.trials import first_decisions, fixed_length_errors, running_ratios

SLOW, QUICK = Linear(-1, 2**0.5, 1, 0.5, 0.1), Linear(-3, 6**0.5, 1, 0.5, 0.1)
TABLE = {"type": "detect", "dt": 0.1, "h1": SLOW.table(), "h2": QUICK.table()}


def test_walds_thresholds_and_the_restart():
    test = SequentialTest(false_alarm=0.01, miss=0.2)
    assert test.thresholds == pytest.approx((math.log(0.2 / 0.99), math.log(0.8 / 0.01)))
    path, decisions = test.process([2, 2, 1, -1, -1, 0.5])
    assert path.tolist() == [2, 4, 5, -1, -2, 0.5]
    assert decisions == [Decision(2, True, 5, 3), Decision(4, False, -2, 2)]


def test_a_monitor_reports_changes_only_and_banks_nothing():
    test = SequentialTest(0.1, 0.1, samples_between_false_alarms=math.exp(5))
    _, decisions = test.process([-3, -50, -50, 3, -1, 3.5, 50, -4, -4])
    assert decisions == [Decision(0, False, -3, 1), Decision(5, True, 5.5, 3), (8, False, -8, 2)]


def test_2000_trials_keep_the_error_rates_and_beat_a_fixed_length():
    pipeline = Pipeline([TABLE | {"false_alarm": 0.03, "miss": 0.08}])
    paths = [model.paths(1_000, seed, 2_000) for seed, model in enumerate((SLOW, QUICK))]
    (said1, took1), (said2, took2) = (first_decisions(pipeline, p) for p in paths)
    misses, false_alarms = np.mean(said1 != 1), np.mean(said2 != -1)
    assert 0.02 < misses <= 0.08
    assert 0.005 < false_alarms <= 0.03
    # The best test of a fixed length does worse, even with a fifth more samples.
    length = int(1.2 * max(took1.mean(), took2.mean()))
    ratios = [running_ratios(TABLE, p[:, :length]) for p in paths]
    assert fixed_length_errors(*ratios, false_alarms).min() > misses


def test_false_changes_are_no_more_frequent_than_asked_and_real_ones_are_found():
    pipeline = Pipeline([TABLE | {"false_alarm_interval": 20}])
    stream = pipeline.start()
    said = [
        event.fields["decision"] for event in stream.process(Block.of(QUICK.simulate(60_000, 0)))
    ]
    assert 0 < said.count("h1") <= 60_000 * 0.1 / 20
    assert all(a != b for a, b in pairwise(said))
    assert said[-1] == "h2"
    assert stream.process(Block.of(SLOW.simulate(400, 1)))[0].fields["decision"] == "h1"
