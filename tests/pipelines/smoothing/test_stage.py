"""The `smooth` stage: windows, overlap, fallbacks, saved state and config mistakes."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sigstream_pipelines import BadInput, Block, ConfigError, Limits, Pipeline
from sigstream_pipelines.kalman import Model
from sigstream_pipelines.smoothing import ArmaModel, ReciprocalModel, smooth_rts
from support.smoothing import PAPER, dense_arma, dense_ring, with_gaps
from support.stages import RecordingMeter, joined, run

RING = {"M0": 2.1, "Mplus": 1, "H": 1, "R": 2}
KEYS = {
    "rts": {"model": "constant-velocity"},
    "fft": PAPER,
    "ntt": PAPER,
    "cyclic": RING,
    "circulant": RING,
}
EACH = pytest.mark.parametrize("method", KEYS)


def pipeline(method, fields=None, meter=None, executor=None, limits=None, **keys):
    table = {"type": "smooth", "method": method, **KEYS.get(method, {}), **keys}
    given = {key: value for key, value in table.items() if value is not None}
    return Pipeline([given], fields, meter=meter, executor=executor, limits=limits)


def walk(samples, seed=0):
    return np.random.default_rng(seed).normal(size=samples).cumsum()


def estimates(events):
    return joined(events, "smoothed", "x")


@EACH
@settings(max_examples=20)
@given(st.data(), st.integers(1, 30), st.integers(1, 12), st.integers(0, 14), st.booleans())
def test_each_sample_gets_one_row_however_the_input_is_cut(
    method, draws, samples, window, overlap, gaps
):
    values = walk(samples)
    block = Block.of(with_gaps(np.random.default_rng(0), values, 0.05) if gaps else values)
    stages = pipeline(method, window=window, overlap=overlap)
    whole = run(stages, block)
    assert_array_equal(joined(whole, "smoothed", "t"), block.t)
    sizes = [min(window, samples - at) for at in range(0, samples, window)]
    assert [len(event.fields["x"]) for event in whole] == sizes
    cuts = draws.draw(st.lists(st.integers(0, samples), max_size=5))
    pieces = run(stages, block, cuts, restart=True)
    np.testing.assert_equal([event.fields for event in pieces], [event.fields for event in whole])


@pytest.mark.parametrize("method", ["fft", "ntt", "cyclic", "circulant"])
def test_without_overlap_each_window_is_its_own_problem(method):
    z = walk(25)
    events = run(pipeline(method, window=12), Block.of(z))
    for event, part in zip(events, np.split(z, [12, 24]), strict=True):
        if KEYS[method] is RING:
            expected = dense_ring(ReciprocalModel(**RING), part)
        else:
            expected = dense_arma(ArmaModel(**PAPER), part)[0][1:]
        assert_allclose(event.fields["x"], expected, atol=1e-10)
        assert np.isnan(event.fields["std"]).all()
        said = [event.fields[key] for key in ("names", "method", "fallback")]
        assert said == [("value",), method, None]


def test_rts_remembers_all_the_past():
    z, t = walk(30), np.abs(walk(30, 1)).cumsum()
    events = run(pipeline("rts", window=10, overlap=3), Block.of(z, t))
    for event, at in zip(events, (0, 10, 20), strict=True):
        expected = smooth_rts(Model.kinematic([[0, 1]], 1), z[: at + 13], t[: at + 13])
        assert_allclose(event.fields["x"], expected.x[at : at + 10], atol=1e-10)
        assert_allclose(event.fields["std"], expected.std[at : at + 10], atol=1e-10)


@EACH
def test_overlap_leaves_no_seams(method):
    block, inside = Block.of(walk(200)), slice(40, -40)  # A ring's two ends are tied together.
    one_window = estimates(run(pipeline(method, window=200), block))[inside]
    butted, lapped = (
        estimates(run(pipeline(method, window=50, overlap=overlap), block))[inside]
        for overlap in (0, 40)
    )
    assert np.abs(butted - one_window).max() > 0.1
    assert np.abs(lapped - one_window).max() < 1e-8


@pytest.mark.parametrize(
    ("method", "other"), [("fft", "rts"), ("ntt", "rts"), ("circulant", "cyclic")]
)
def test_a_fallback_is_said_and_counted(method, other):
    z, meter = walk(30), RecordingMeter()
    z[14] = np.nan
    events = run(pipeline(method, window=10, meter=meter), Block.of(z))
    said = [(event.fields["method"], event.fields["fallback"]) for event in events]
    assert said == [(method, None), (other, "the window has missing samples"), (method, None)]
    assert np.isfinite(estimates(events)).all()
    assert (sum(meter.values["smooth_windows"]), sum(meter.values["smooth_fallbacks"])) == (3, 1)
    assert "missing samples" in meter.warnings[0]


def test_a_window_with_no_solution_gives_null_rows_and_the_reason():
    first, second = run(pipeline("cyclic", window=4, M0=2), Block.of([np.nan] * 4 + [1.0] * 4))
    assert (first.fields["method"], first.fields["x"].shape) == ("none", (4, 1))
    assert "not positive definite" in first.fields["fallback"]
    assert np.isnan(first.fields["x"]).all()
    assert_allclose(second.fields["x"], 1)


def test_blocks_for_each_sample_and_a_part_window():
    keys = {**RING, "R": [[[1]], [[2]], [[3]], [[4]]]}
    events = run(pipeline("cyclic", window=4, **keys), Block.of([1, 2, 3, 4, 5, 6]))
    parts = [dense_ring(ReciprocalModel(**keys), y) for y in ([1, 2, 3, 4], [5, 6, np.nan, np.nan])]
    assert_allclose(estimates(events), np.vstack(parts)[:6])


@EACH
def test_a_wild_value_is_refused_at_once_and_spoils_no_window(method):
    stages, block = pipeline(method, window=8), Block.of(walk(8))
    chain = stages.start()
    chain.process(block[:3])
    with pytest.raises(BadInput, match="beyond"):
        chain.process(Block.of([1e200]))
    assert chain.glance() == [("smooth", {"waiting": 3})]
    assert_array_equal(estimates(chain.process(block[3:])), estimates(run(stages, block)))


def test_gps_fixes_are_checked_on_arrival_and_smoothed_in_degrees():
    stages = pipeline("rts", model="gps", window=5)
    stages.warm_up()
    chain, fixes = stages.start(), np.linspace((48, 11), (48.001, 11.001), 5)
    with pytest.raises(BadInput, match="no place on Earth"):
        chain.process(Block.of([[148, 11]]))
    [event] = chain.process(Block.of(fixes))
    assert event.fields["names"][:2] == ("lat", "lon")
    assert_allclose(event.fields["x"][:, :2], fixes, rtol=0, atol=1e-7)


def test_the_next_stage_reads_the_smoothed_signal():
    smooth = {"type": "smooth", "method": "cyclic", "window": 4, **RING}
    stages = Pipeline([smooth, {**smooth, "window": 10, "source": "smooth"}])
    stages.warm_up()
    *firsts, second = run(stages, Block.of(walk(10)))
    assert_allclose(second.fields["x"], dense_ring(ReciprocalModel(**RING), estimates(firsts)))


def test_a_wrong_worker_is_counted_and_changes_no_bit():
    class Faulty(ThreadPoolExecutor):
        def submit(self, function, *arguments):
            return super().submit(lambda: function(*arguments) + 1)

    block, meter = Block.of(walk(20)), RecordingMeter()
    with Faulty() as executor:
        events = run(pipeline("ntt", meter=meter, executor=executor), block)
    assert_array_equal(estimates(events), estimates(run(pipeline("ntt"), block)))
    assert meter.values["rns_wrong_answers"] == [1]
    assert "spare channel" in meter.warnings[0]


def test_the_plan_counts_the_channels_that_a_window_uses():
    channels = []

    class Counting(ThreadPoolExecutor):
        def submit(self, function, problem, batch):
            channels.append(len(batch))
            return super().submit(function, problem, batch)

    with Counting() as executor:
        stages = pipeline("ntt", window=63, executor=executor)
        stages.warm_up()
        run(stages, Block.of(np.ones(63)))
    rows = stages.steps[0].config.plan(stages.steps[0].context, None)
    assert rows["RNS channels"].startswith(f"{sum(channels) + 1} with the spare")
    assert "65537 by shifts" in rows["RNS channels"]
    assert rows["jobs"].startswith(f"{len(channels)} a window")


def test_the_exact_window_limit_is_a_setting():
    assert pipeline("ntt", window=4096).steps
    assert pipeline("ntt", window=5000, limits=Limits(exact_window=5000)).steps
    for keys in ({"window": 4097}, {"window": 4000, "overlap": 49}):
        with pytest.raises(ConfigError, match=r"window: .* limits\.exact_window = 4,096"):
            pipeline("ntt", **keys)


@pytest.mark.parametrize(
    ("method", "keys", "key", "words"),
    [
        ("nt", {}, "method", "did you mean 'ntt'"),
        ("rts", {"window": 0}, "window", "greater than or equal to 1"),
        ("rts", {"A": 1}, "A", "set method to 'fft' or 'ntt'"),
        ("fft", {"Q": 1}, "Q", "set method to 'rts'"),
        ("fft", {"scale_bits": 20}, "scale_bits", "set method to 'ntt'"),
        ("ntt", {"scale_bits": 0}, "scale_bits", "from 4 to 256"),
        ("fft", {"K": None}, "K", "missing; 'fft' needs A, C, K, R"),
        ("fft", {"K": 0}, "K", "positive definite"),
        ("ntt", {"R": -1}, "R", "negative variance"),
        ("ntt", {"Q0": [[1, 1], [1, 1]]}, "Q0", "positive definite"),
        ("fft", {"Q0": [1, 2, 3]}, "Q0", "should be 2×2"),
        ("fft", {"A": [[1, 2]]}, "A", "square"),
        ("fft", {"C": [[1, 2]]}, "C", "with 1 columns"),
        ("fft", {"fields": ["a", "b"]}, "C", "a row for each field read (a, b)"),
        ("fft", {"names": ["a", "b"]}, "names", "1 different names"),
        ("cyclic", {"Mplus": 2}, "Mplus", "not positive definite"),
        ("cyclic", {"R": 0}, "R", "positive definite"),
        ("cyclic", {"M0": [[3, 1], [0, 3]], "H": [1, 0]}, "M0", "symmetric"),
        ("cyclic", {"M0": [[3, 0], [0, 3]]}, "H", "a column for each state"),
        ("cyclic", {"R": [[[1]], [[2]]]}, "window", "should be 2"),
        ("cyclic", {"R": [[[1]], [[2]]], "window": 2, "overlap": 1}, "overlap", "remove it"),
        ("circulant", {"H": [1, 0]}, "method", "use 'cyclic'"),
    ],
)
def test_a_config_mistake_names_its_key(method, keys, key, words):
    with pytest.raises(ConfigError) as caught:
        pipeline(method, **keys)
    assert caught.value.key == f"stages[0].{key}"
    assert words in caught.value.problem


@pytest.mark.parametrize("method", ["rts", "fft", "ntt"])
def test_the_nile_as_r_smooths_it(method, data):
    volume = np.genfromtxt(data / "kalman" / "nile.csv", delimiter=",", names=True)["volume"]
    level = {"F": 1, "H": 1, "Q": 1469.1} if method == "rts" else {"A": 1, "C": 1, "K": 1469.1}
    stages = Pipeline([{"type": "smooth", "method": method, "R": 15099, **level}])
    [event] = run(stages, Block.of(volume))
    assert event.fields["method"] == method
    assert_allclose(event.fields["x"][[0, -1], 0], [1111.6683, 798.3703], rtol=0, atol=5e-5)
