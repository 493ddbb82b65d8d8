import json

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from sigstream_pipelines import BadInput, Block, ConfigError, Pipeline
from sigstream_pipelines.detection import fit_table
from sigstream_pipelines.detection.fitting import choice, recordings
from sigstream_pipelines.detection.fitting.regression import fit_autoregression
from sigstream_pipelines.detection.fitting.tables import evidence
from sigstream_pipelines.detection.fitting.trial import run_trial
from sigstream_pipelines.detection.networks import training
from support.noises import noise
from support.stages import joined, run

NAMES = ("worn", "sound")
LAW = {"mean": [1, 2], "weights": [[0.5, 0.1, -0.2, 0], [0, 0.3, 0.1, 0.1]]}
LAW |= {"scale": [[1, 0.5], [0.5, 2]]}


def table_of(h1, h2, channels=(0, 1)):
    laws = {"channels": channels, "h1": h1, "h2": h2}
    return {"type": "detect", "method": "autoregression", "dt": 1, "h1": {}, "h2": {}} | {
        "autoregression": laws
    }


def simulated(law, count):
    weights, y = np.array(law["weights"]), np.zeros((count + 2, 2))
    shocks = stats.multivariate_t([0, 0], law["scale"], 8, seed=0).rvs(count)
    for row, shock in enumerate(shocks, 2):
        y[row] = weights @ np.append(y[row - 1], y[row - 2]) + shock
    return y[2:] + law["mean"]


def chosen(h1, h2, **keys):
    return choice.choose(recordings.checked(Block.of(h1), Block.of(h2), NAMES), **keys)


def test_the_evidence_is_the_ratio_of_students_densities_with_missing_values_integrated_out():
    y, other = simulated(LAW, 30), {"mean": [1, 2], "scale": [[2, 0], [0, 2]]}
    y[-1, 0] = np.nan
    predicted = np.hstack((y[1:-1] - [1, 2], y[:-2] - [1, 2])) @ np.transpose(LAW["weights"])
    h1 = stats.multivariate_t([1, 2], LAW["scale"], 8).logpdf(y[2:-1] - predicted[:-1])
    h2 = stats.multivariate_t([1, 2], other["scale"], 8).logpdf(y[2:-1])
    last = stats.t.logpdf(y[-1, 1], 8, [2 + predicted[-1, 1], 2], 2**0.5)
    expected = np.concatenate(([0, 0], h1 - h2, [last[0] - last[1]])).clip(-4, 4)
    np.testing.assert_allclose(evidence(table_of(LAW, other), y)[0], expected, atol=1e-12)


def test_an_autoregression_is_recovered_through_gaps_and_glitches():
    y = simulated(LAW, 20_000)
    y[::500, 0], y[5_000:5_100] = -127, np.nan
    found = fit_autoregression(y, y, (0, 1), 2)["h1"]
    for key, value in LAW.items():
        np.testing.assert_allclose(found[key], value, atol=0.05)


def test_a_trial_counts_the_delay_and_scales_down_evidence_that_is_counted_many_times():
    sure = np.ones(1_000)
    assert run_trial(sure, -sure, np.exp(5.5), 100) == (0.05, 1, 0, 2_000)
    honest = np.random.default_rng(0).normal(0.125, 0.5, (2, 20_000)) * [[1], [-1]]
    assert run_trial(*honest, 1_000, 500).scale == 1
    assert run_trial(*np.repeat(honest[:, :2_500], 8, axis=1), 1_000, 500).scale <= 0.5


def test_a_plain_difference_of_level_is_found_among_channels_that_wander():
    def recording(level, seed):
        wandering = noise("correlated, 0.995", 2_000, seed)
        return np.column_stack(
            (wandering, level + noise("Gaussian", 2_000, seed + 9), np.ones(2_000))
        )

    found = chosen(recording(1.5, 0), recording(0, 1))
    assert found.family == choice.Family("autoregression", (1,), 0)
    assert json.loads(json.dumps(found.table)) == found.table
    turns = np.stack([recording(level, 2).reshape(-1, found.stretch, 3) for level in (1.5, 0)], 1)
    pipeline = Pipeline([found.table | {"false_alarm_interval": 1_000}], ["a", "b", "c"])
    times = joined(run(pipeline, Block.of(turns.reshape(-1, 3))), "decision", "t")
    assert len(times) == 16
    assert times.mean() / found.stretch - 7.5 == pytest.approx(found.trial.error, rel=0.3)


def test_conditions_that_differ_only_in_their_spectra_get_lags():
    h1, h2 = (lfilter([1], [1, 0, 0, 0, a], noise("Gaussian", 3_000, 3)) for a in (0.6, -0.6))
    table = fit_table(Block.of(h1), Block.of(h2), NAMES, "autoregression")
    assert len(table["autoregression"]["h1"]["weights"][0]) == 4


def test_a_slow_family_is_chosen_where_no_autoregression_helps(monkeypatch):
    # Both have the mean 0, the variance 1 and no memory, but one is skewed up and one down.
    h1, h2 = (np.random.default_rng(0).exponential(size=(2, 1_600, 2)) - 1) * [[[1]], [[-1]]]
    monkeypatch.setattr(training, "_STEPS", 1_000)
    found = chosen(h1, h2)
    assert found.table["method"] == "network"
    assert found.trial.error < 0.25


def test_one_condition_twice_is_refused():
    h1, h2 = noise("Gaussian", 1_000).reshape(2, -1)
    for method in ("auto", "autoregression"):
        with pytest.raises(BadInput, match="can't be told apart"):
            fit_table(Block.of(h1), Block.of(h2), NAMES, method)


@pytest.mark.parametrize(
    ("law", "channels", "key", "message"),
    [
        (LAW | {"scale": [[1, 2], [2, 1]]}, (0, 1), "h1.scale", "positive definite"),
        (LAW | {"scale": [[1]]}, (0, 1), "h1.scale", "for each entry of `mean`"),
        (LAW | {"weights": [[1], [1]]}, (0, 1), "h1.weights", "all channels at each lag"),
        (LAW, (0,), "h1.mean", "each of `channels`"),
        (LAW, (0, 2), "channels", "the signal read has 2"),
    ],
)
def test_a_table_whose_arrays_do_not_fit_is_refused(law, channels, key, message):
    with pytest.raises(ConfigError, match=message) as caught:
        Pipeline([table_of(law, LAW, channels)], ["a", "b"])
    assert caught.value.key == f"stages[0].autoregression.{key}"
