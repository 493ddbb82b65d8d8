import tomllib

import numpy as np
import pytest

from support.command import refusal, sigstream


def record(path, **columns):
    rows = (",".join(map(str, row)) for row in zip(*columns.values(), strict=True))
    path.write_text("\n".join([",".join(columns), *rows]))


def fitted(folder, *words):
    """The printed pipeline, which is also saved as fitted.toml."""
    outcome = sigstream("fit", *words)
    assert outcome.status == 0, outcome.err
    (folder / "fitted.toml").write_text(outcome.out)
    [pipeline] = tomllib.loads(outcome.out)["pipelines"].values()
    return pipeline


@pytest.fixture
def walk(folder):
    """walk.csv: a level that wanders with Q = 1 a second, read every 4 s with R = 25."""
    random = np.random.default_rng(0)
    level = random.normal(0, 2, 2000).cumsum()
    record(folder / "walk.csv", t=4 * np.arange(2000), volume=random.normal(level, 5))


@pytest.fixture
def conditions(folder):
    random = np.random.default_rng(0)
    record(folder / "rough.csv", volume=random.normal(0, 3, 1000))
    record(folder / "smooth.csv", volume=random.normal(0, 1, 1000))


def test_the_nile_gives_its_known_variances(folder, data):
    [stage] = fitted(folder, "kalman", data / "kalman" / "nile.csv", "--fields", "volume")["stages"]
    assert (stage["Q"], stage["R"]) == pytest.approx((1469.1, 15099), rel=1e-3)


def test_what_it_prints_runs_as_a_config(folder, walk):
    [stage] = fitted(folder, "kalman", "walk.csv", "--fields", "volume", "--time", "t")["stages"]
    assert (stage["Q"], stage["R"]) == pytest.approx((1, 25), rel=0.2)
    assert sigstream("run", "fitted.toml", "walk.csv").messages[-1]["t"] == [7996]


def test_it_says_what_it_left_out_and_chose_and_prints_a_gate(folder):
    heading = np.random.default_rng(0).normal(0, 2, 300) % 360
    heading[[0, 150]] = 85, 200
    record(folder / "compass.csv", value=heading)
    outcome = sigstream("fit", "kalman", "compass.csv", "--model", "auto", "--wrap", "360")
    [stage] = tomllib.loads(outcome.out)["pipelines"]["fitted"]["stages"]
    assert (stage["model"], stage["gate"], stage["wrap"]) == ("level", 5, 360)
    assert stage["R"] == pytest.approx(4, rel=0.2)
    assert "left out 2 of 300 samples as wild: 85 at sample 1, 200 at sample 151" in outcome.err


def test_readings_may_state_their_noise(folder):
    random = np.random.default_rng(0)
    acc = random.choice([0.1, 30], 1000)
    record(
        folder / "stated.csv", value=random.normal(random.normal(0, 1, 1000).cumsum(), acc), acc=acc
    )
    [stage] = fitted(folder, "kalman", "stated.csv", "--std-field", "acc")["stages"]
    assert (stage["std_field"], stage["Q"]) == ("acc", pytest.approx(1, rel=0.2))


def test_of_several_streams_the_longest_is_fitted(folder):
    names = np.tile(["a", "b", "b"], 200)
    noisy = np.random.default_rng(0).normal(0, np.where(names == "a", 30, 2))
    record(folder / "mixed.csv", id=names, value=noisy)
    config = '[pipelines.p]\ninput = "x"\nstream_by = "id"\nstages = [{type = "kalman"}]\n'
    (folder / "mixed.toml").write_text(config)
    outcome = sigstream("fit", "kalman", "mixed.csv", "--config", "mixed.toml")
    assert "2 streams; fitting the longest, b" in outcome.err
    [stage] = tomllib.loads(outcome.out)["pipelines"]["p"]["stages"]
    assert stage["R"] == pytest.approx(4, rel=0.2)


def test_a_gpx_file_needs_no_options(folder, data):
    pipeline = fitted(folder, "kalman", data / "tracks" / "cerknicko-jezero.gpx")
    assert (pipeline["time"], pipeline["stages"][0]["model"]) == ("time", "gps")


def test_a_configs_stage_may_lack_its_noise_and_its_secrets_stay_out(folder, walk):
    river = (folder / "river.toml").read_text().replace("Q = 1469.1\nR = 15099\n", "")
    (folder / "draft.toml").write_text(river + '[mqtt]\nurl = "mqtt://ann:hunter2@broker"\n')
    pipeline = fitted(folder, "kalman", "walk.csv", "--config", "draft.toml")
    [stage] = pipeline["stages"]
    assert (pipeline["input"], stage["F"]) == ("gauges/+/flow", 1)
    assert np.ravel([stage["Q"], stage["R"]]) == pytest.approx([4, 25], rel=0.2)
    assert "hunter2" not in (folder / "fitted.toml").read_text()


@pytest.mark.parametrize("method", ["zakai", "quadratic", "network"])
def test_a_fitted_detector_tells_the_conditions_apart(folder, conditions, method):
    fitted(folder, "detect", "rough.csv", "smooth.csv", "--fields", "volume", "--method", method)
    for name in ("rough", "smooth"):
        decisions = sigstream("run", "fitted.toml", f"{name}.csv").of_kind("decision")
        assert np.mean([message["decision"] == name for message in decisions]) > 0.9


def test_a_detector_is_fitted_to_its_source_and_keeps_its_choices(folder, conditions):
    detect = '[[pipelines.river.stages]]\ntype = "detect"\nsource = "innovation"\nmiss = 0.2\n'
    (folder / "draft.toml").write_text((folder / "river.toml").read_text() + detect)
    words = ("rough.csv", "smooth.csv", "--config", "draft.toml", "--names", 'a "b",c')
    kalman, detector = fitted(folder, "detect", *words)["stages"]
    assert (kalman["R"], detector["source"], detector["miss"]) == (15099, "innovation", 0.2)
    decisions = sigstream("run", "fitted.toml", "rough.csv").of_kind("decision")
    assert np.mean([message["decision"] == 'a "b"' for message in decisions]) > 0.7


def test_mistakes_name_the_cause(folder):
    volume = ("--fields", "volume")
    assert "did you mean 'volume'" in refusal("fit", "kalman", "flow.csv")
    assert "did you mean 'trend'" in refusal("fit", "kalman", "flow.csv", *volume, "--model=trnd")
    twice = ("fit", "detect", "flow.csv", "flow.csv", *volume)
    assert "two different names" in refusal(*twice)
    assert "has 4 complete samples" in refusal(*twice, "--names", "a,b")
