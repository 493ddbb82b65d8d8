"""Draws the pictures of the Kalman and systolic pages: `python -m benchmarks.kalman.pictures`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from sigstream_hardware.systolic.signals import TAGS
from sigstream_pipelines.kalman import KalmanFilter, Model
from sigstream_pipelines.kalman.systolic.design import Design
from sigstream_pipelines.kalman.systolic.plan import measure

IMAGES = Path(__file__).resolve().parents[2] / "docs/images"
COLOURS = {
    "strip1": ("#0072b2", "first strip"),
    "solve": ("#009e73", "identity"),
    "strip2": ("#e69f00", "second strip"),
    "measure": ("#cc79a7", "measurements"),
    "idle": ("#e4e4e4", "idle"),
}


def filtering():
    rng = np.random.default_rng(4)
    t = np.arange(0.0, 120)
    truth = 20 + 3 * np.sin(t / 14) + 12 * (t >= 90)
    y = rng.normal(truth, 0.6)
    y[20], y[45:62] = 33, np.nan
    found = KalmanFilter(Model.kinematic([[0, 0.03**2]], 0.6**2), gate=5).filter(y, t)
    x, std = found.x[:, 0], found.std[:, 0]
    figure = Figure((8, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.fill_between(t, x - 2 * std, x + 2 * std, color="#cfe3f1", label="± 2 std")
    axes.plot(t, truth, "--", color="grey", linewidth=1, label="truth")
    axes.plot(t, y, ".", color="black", markersize=3, label="readings")
    axes.plot(t, x, color="#0072b2", label="estimate")
    for x_text, y_text, text in (
        (22, 32.6, "refused"),
        (47, 24, "missing"),
        (70, 31, "a lasting jump"),
    ):
        axes.text(x_text, y_text, text)
    axes.set(xlabel="seconds", ylabel="value")
    axes.legend(loc="upper left", ncols=2, borderaxespad=0, frameon=False)
    figure.savefig(IMAGES / "kalman.png", dpi=100)


def wavefront(n=4, m=2):
    model = Model(np.eye(n), np.eye(m, n), 1, 1)
    trace = measure(model, Design(), samples=5, trace=True).trace
    cells = [(index, *at) for index, (array, *at) in enumerate(trace.cells) if array == "qr"]
    start = np.argmax(trace.tag[:, cells[0][0]] > 0) + 2 * (3 * n + m)
    figure = Figure((9, 4.2), layout="constrained")
    for offset, axes in zip(range(0, 16, 2), figure.subplots(2, 4).flat, strict=True):
        clock = start + offset
        for index, row, column in cells:
            tag = TAGS[int(trace.tag[clock, index])]
            relays = n <= column < 2 * n and tag != "strip1"
            colour = COLOURS["idle" if relays else tag][0]
            axes.add_patch(Rectangle((column, -row), 0.85, 0.85, color=colour, linewidth=0))
        axes.set(xlim=(0, 2 * n + 1), ylim=(-n, 1), aspect="equal", title=f"clock {offset}")
        axes.set_axis_off()
    legend = [Patch(color=colour, label=label) for colour, label in COLOURS.values()]
    figure.legend(handles=legend, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(IMAGES / "systolic-wavefront.png", dpi=100)


if __name__ == "__main__":
    filtering()
    wavefront()
