"""Writes the simulated inputs of the two examples, and the pictures in the manual.

python -m benchmarks.detection.examples [inputs] [pictures]
"""

import tomllib
from datetime import UTC, datetime, timedelta
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import lfilter

from benchmarks.detection.common import run_parts
from benchmarks.detection.machine import measure
from sigstream_pipelines import Block, Pipeline
from tests.support.diffusions import PULSE, Linear, radar_returns

RADAR, MONITOR = Path("examples/radar"), Path("examples/machine-monitor")
IMAGES = Path("docs/images")


def inputs():
    returns = np.concatenate([radar_returns(target, 600, 0)[0] for target in ("ship", "chaff")])
    lines = [f"{pulse * PULSE:.3f},{value:.2f}\n" for pulse, value in enumerate(returns)]
    (RADAR / "returns.csv").write_text("t,amplitude\n" + "".join(lines))
    # Time is in readings, 5 minutes apart. A worn bearing runs a little warmer, and less steadily.
    sound, worn = Linear(-0.05, 0.4, 1, 0.5, 1, mean=70), Linear(-0.1, 0.9, 1, 0.5, 1, mean=71)
    week = [sound.simulate(576, 3), worn.simulate(288, 4), sound.simulate(288, 5)]
    _readings("sound.csv", sound.simulate(864, 1), day=1)
    _readings("worn.csv", worn.simulate(576, 2), day=5)
    _readings("later.csv", np.concatenate(week), day=10)
    # A machine that works from 7 to 19. On the ninth day it is left running all night.
    hours = np.arange(10 * 288) / 12
    working = (abs(hours % 24 - 13) < 6) | (abs(hours - 9 * 24) < 8)
    warmth = lfilter([0.1], [1, -0.9], working)
    _readings("readings.csv", sound.simulate(len(hours), 6).ravel() + 25 * (warmth - 1), day=15)


def _readings(name, values, day):
    start = datetime(2025, 3, day, tzinfo=UTC)
    lines = [
        f"{start + timedelta(minutes=5 * k):%Y-%m-%d %H:%M},{value:.1f}\n"
        for k, value in enumerate(values.ravel())
    ]
    (MONITOR / name).write_text("timestamp,value\n" + "".join(lines))


def pictures():
    IMAGES.mkdir(exist_ok=True)
    _radar_picture()
    _machine_picture()


def _radar_picture():
    table = tomllib.loads((RADAR / "config.toml").read_text())["pipelines"]["radar"]["stages"][0]
    t, returns = np.loadtxt(RADAR / "returns.csv", delimiter=",", skiprows=1).T
    stream = Pipeline([table | {"trace": True}]).start()
    trace, *decisions = (event.fields for event in stream.process(Block.of(returns, t)))
    figure, (top, bottom) = plt.subplots(2, figsize=(8, 4), sharex=True, layout="constrained")
    top.plot(t, returns, color="0.35", linewidth=0.6)
    top.set(ylabel="return", title="A ship until 0.6 s, then chaff")
    bottom.plot(t, trace["llr"], color="0.35", linewidth=0.8)
    for name, side, colour in (("ship", "upper", "tab:blue"), ("chaff", "lower", "tab:orange")):
        bottom.axhline(stream.glance()[0][1][side], color=colour, linewidth=0.8)
        points = [(d["t"], d["llr"]) for d in decisions if d["decision"] == name]
        bottom.plot(*np.transpose(points), "o", color=colour, label=f"decides {name}")
    bottom.set(xlabel="seconds", ylabel="log-likelihood ratio")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(IMAGES / "detection.png", dpi=100)


def _machine_picture():
    figure, axes = plt.subplots(figsize=(7, 3.6), layout="constrained")
    widths = (7, 15, 31, 63, 127, 255)
    for span, cycle in ((1, "V"), (1, "W"), (2, "V")):
        runs = [measure(2, n, axes=span, cycle=cycle, tolerance=1e-3) for n in widths]
        measured = [tally.efficiency for _, tally, _ in runs]
        (line,) = axes.plot(widths, measured, "o-", label=f"γ = {span}, {cycle} cycle")
        axes.plot(widths, [theory for *_, theory in runs], "--", color=line.get_color())
    axes.set_xscale("log")
    axes.set_xticks(widths, map(str, widths))
    axes.minorticks_off()
    axes.set(xlabel="points an axis, in two dimensions", ylabel="efficiency", ylim=(0, None))
    axes.set_title("Counted on the machine (solid), and Theorem 6 (dashed)")
    axes.legend(frameon=False)
    figure.savefig(IMAGES / "multigrid.png", dpi=100)


if __name__ == "__main__":
    run_parts(inputs, pictures)
