import numpy as np
import pytest

from sigstream.offline.plots.curves import MOST_POINTS, Curve, Curves
from sigstream.offline.plots.figure import draw
from sigstream.offline.tap import TAP
from sigstream_pipelines import Block, Event
from support.command import refusal, sigstream


def drawn(*events, audio=False):
    """Each panel's labelled curves, by the panel's label; and the label of the time axis."""
    curves = Curves(audio)
    for kind, fields in events:
        curves.add(Event(kind, fields))
    figure = draw(curves, "title", "unit")
    panels = {
        axes.get_ylabel(): {
            line.get_label(): list(line.get_ydata())
            for line in axes.lines
            if not line.get_label().startswith("_")
        }
        for axes in figure.axes
    }
    return panels, figure.axes[-1].get_xlabel()


def test_the_plot_is_written_and_the_output_is_the_same(folder):
    name = r"$\no{such$"  # Matplotlib would take this for mathematics.
    (folder / "odd.toml").write_text(
        (folder / "river.toml").read_text().replace('"volume"', f"'{name}'")
    )
    (folder / "odd.csv").write_text(f"{name}\n1\nnan\n3\n")
    plotted = sigstream("run", "odd.toml", "odd.csv", "--plot", "flow.SVG")
    assert (plotted.status, plotted.out) == (0, sigstream("run", "odd.toml", "odd.csv").out)
    assert name in (folder / "flow.SVG").read_text()


def test_a_wrong_destination_is_refused_before_the_run(folder):
    for path, cause in (("a.txt", "should end in .png"), ("gone/a.png", "no folder gone")):
        assert cause in refusal("run", "river.toml", "gone.csv", "--plot", path)


def test_inputs_estimates_and_decisions_each_find_their_panel():
    t = [1.7e9, 1.8e9]
    states = {"t": t, "names": ["a", "b"], "x": [[1, 2], [3, 4]]}
    panels, time_axis = drawn(
        (TAP, {"names": ("a",), "block": Block.of([5, 6], t)}),
        ("estimate", {**states, "std": np.ones((2, 2))}),
        ("smoothed", {**states, "std": np.full((2, 2), np.nan)}),
        ("trace", {"t": t, "llr": [-1, -7]}),
        ("decision", {"t": t[1], "decision": "calm", "llr": -7.0}),
        ("error", {"reason": "none of the plot's business"}),
    )
    assert panels == {
        "a": {"input": [5, 6], "estimate ± 2σ": [1, 3], "smoothed": [1, 3]},
        "b": {"estimate ± 2σ": [2, 4], "smoothed": [2, 4]},
        "log-likelihood ratio": {"so far": [-1, -7], "calm": [-7]},
    }
    assert time_axis == "time (UTC)"


def test_audio_is_drawn_as_levels():
    mic = Block.of(np.full(320, 3276.8), rate=8000, dtype="int16")
    cleaned = {"samples": np.full(320, 327.68), "rate": 8000, "dtype": "int16", "erle_db": 20.0}
    panels, time_axis = drawn(
        (TAP, {"names": ("mic",), "block": mic}), ("audio", cleaned), audio=True
    )
    assert panels == {
        "level (dB of full scale)": {
            "mic": pytest.approx([-20, -20]),
            "cleaned": pytest.approx([-40, -40]),
        },
        "ERLE (dB)": {"ERLE": [20]},
    }
    assert time_axis == "unit"


def test_a_long_trace_is_thinned_evenly():
    curve, t = Curve(), np.arange(3.0 * MOST_POINTS)
    for part in np.array_split(t, 1777):
        curve.add(part, -part)
    np.testing.assert_array_equal(curve.columns, [t[::4], -t[::4]])


def test_surprises_and_abnormal_spells_are_marked_on_the_field_that_weighed_most():
    curves = Curves(audio=False)
    curves.add(Event(TAP, {"names": ("a", "b"), "block": Block.of(np.zeros((10, 2)))}))
    said = (1, "normal", "a"), (3, "abnormal", "b"), (5, "normal", "a"), (7, "anomaly", "a")
    for t, decision, field in said:
        curves.add(Event("decision", {"t": t, "decision": decision, "llr": 2.0, "field": field}))
    a, b, statistic = draw(curves, "title", "unit").axes
    (line,), (shade,) = a.collections, b.collections
    assert (line.get_label(), line.get_segments()[0][0, 0]) == ("anomaly", 7)
    x, height = shade.get_paths()[0].vertices.T
    assert (shade.get_label(), x[height > 0].min(), x[height > 0].max()) == ("abnormal", 3, 5)
    markers = {line.get_label(): line.get_marker() for line in statistic.lines[1:]}
    assert markers == {"normal": "v", "abnormal": "^", "anomaly": "^"}
