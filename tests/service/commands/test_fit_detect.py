import tomllib

import numpy as np
import pytest

from support.command import refusal, sigstream
from support.noises import noise

FIELDS = ("--fields", "flow,heat")


@pytest.fixture
def recordings(folder):
    for seed, (name, flow) in enumerate({"open": 30, "later": 30, "shut": 27}.items()):
        values = noise("Gaussian", 1_200, seed).reshape(-1, 2) + np.array([flow, 60])
        np.savetxt(folder / f"{name}.csv", values, delimiter=",", header="flow,heat", comments="")


def fit(folder, *words):
    """The stage's table, and what was said. The config is saved as fitted.toml."""
    outcome = sigstream("fit", "detect", *words)
    assert outcome.status == 0, outcome.err
    (folder / "fitted.toml").write_text(outcome.out)
    [pipeline] = tomllib.loads(outcome.out)["pipelines"].values()
    return pipeline["stages"][0], outcome.err


def decisions(name):
    return sigstream("run", "fitted.toml", f"{name}.csv").of_kind("decision")


def test_one_recording_gives_a_baseline(folder, recordings):
    stage, said = fit(folder, "open.csv", *FIELDS)
    assert (stage["method"], "warning" in said) == ("baseline", False)
    assert [message["decision"] for message in decisions("later")] == ["normal"]
    assert [(m["decision"], m["field"]) for m in decisions("shut")] == [("abnormal", "flow")]


def test_a_recording_that_drifts_is_called_too_short(folder):
    np.savetxt(
        folder / "warming.csv",
        np.arange(300) / 10 + noise("Gaussian", 300),
        header="value",
        comments="",
    )
    assert "looks too short: 'value' kept drifting" in fit(folder, "warming.csv")[1]


def test_two_recordings_are_fitted_by_the_best_family_and_the_choice_is_told(folder, recordings):
    draft = '[pipelines.p]\ninput = "p/+"\nstages = [{type = "detect", false_alarm_interval = 5e3}]'
    (folder / "draft.toml").write_text(draft)
    stage, said = fit(folder, "shut.csv", "open.csv", *FIELDS, "--config", "draft.toml")
    assert stage["autoregression"]["channels"] == [0]
    assert "chose autoregression on flow, with no lags\nexpect an error of " in said
    assert "false_alarm_interval = 5000" in said
    assert [message["decision"] for message in decisions("later")] == ["open"]


def test_mistakes_name_the_cause(folder, recordings):
    one, two = ("fit", "detect", "open.csv", *FIELDS), ("fit", "detect", "shut.csv", "open.csv")
    assert "for two recordings" in refusal(*one, "--method", "zakai")
    assert "did you mean 'auto'" in refusal(*two, *FIELDS, "--method", "atuo")
