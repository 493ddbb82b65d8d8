"""Draws docs/images/smoothing.png: a track with a known destination, and seams between windows.

python -m benchmarks.smoothing.pictures
"""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sigstream_pipelines import Block, Pipeline
from sigstream_pipelines.smoothing import ReciprocalModel, smooth_cyclic
from support.smoothing import track_blocks
from support.stages import joined, run

TARGET = Path(__file__).parents[2] / "docs" / "images" / "smoothing.png"
GREY, BLUE, ORANGE = "#999999", "#0072b2", "#e69f00"


def destination(axes: Axes, rng: np.random.Generator) -> None:
    t = rng.uniform(0.5, 2, 90).cumsum()
    truth = np.column_stack((8 * t, 300 * np.sin(t / 45)))
    fixes, R = truth + rng.normal(0, 10, truth.shape), np.full((len(t), 1, 1), 100.0)
    fixes[50:], R[-1] = np.nan, 1e-4
    M0, Mplus = (np.kron(np.eye(2), blocks) for blocks in track_blocks(t, 0.1))
    model = ReciprocalModel(M0, Mplus, np.eye(4)[::2], R * np.eye(2))
    axes.plot(*fixes.T, ".", color=GREY, markersize=4, label="fixes, until the signal is lost")
    axes.plot(*truth.T, ":", color="black", linewidth=1, label="true track")
    axes.plot(*smooth_cyclic(model, fixes).x.T[::2], color=ORANGE, label="from the fixes alone")
    fixes[-1] = truth[-1]
    axes.plot(*smooth_cyclic(model, fixes).x.T[::2], color=BLUE, label="with the destination")
    axes.plot(*truth[-1], "*", color=BLUE, markersize=12)
    axes.set(title="cyclic: a known destination", xlabel="east (m)", ylabel="north (m)")


def seams(axes: Axes, rng: np.random.Generator) -> None:
    block = Block.of(np.sin(np.arange(160) / 12) + rng.normal(0, 0.5, 160))
    axes.plot(block.values, ".", color=GREY, markersize=4, label="samples")
    for overlap, color in ((0, ORANGE), (30, BLUE)):
        keys = {"method": "ntt", "A": [2, -1], "C": 1, "K": 5e-4, "R": 0.25}
        stages = Pipeline([{"type": "smooth", "window": 20, "overlap": overlap, **keys}])
        x = joined(run(stages, block), "smoothed", "x")
        axes.plot(x, color=color, label=f"overlap = {overlap}")
    axes.set(title="ntt: windows of 20 samples", xlabel="sample", ylabel="value", ylim=(-2.8, 2.3))


if __name__ == "__main__":
    figure = Figure(figsize=(10, 3.8), dpi=90, layout="constrained")
    for draw, axes in zip((destination, seams), figure.subplots(1, 2), strict=True):
        draw(axes, np.random.default_rng(1))
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False, loc="lower center", ncols=1 if draw is destination else 3)
    figure.savefig(TARGET)
