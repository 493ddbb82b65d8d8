"""Draws docs/images/echo.png: a simulated call whose delay jumps, and in which both ends talk.

python -m benchmarks.echo.plot DATA
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.echo.peers import RATE, ours
from benchmarks.echo.scenes import NEAR_JOINS, given_scene
from sigstream_pipelines.block import Floats

FRAME = RATE // 8
JUMP = 8


def level(samples: Floats) -> Floats:
    return 10 * np.log10(np.mean(samples.reshape(-1, FRAME) ** 2, axis=1) + 1e-10)


def main() -> None:
    scene = given_scene(Path(sys.argv[1])).delayed(200, after=JUMP).drifting(100)
    time = np.arange(0, len(scene.mic), FRAME) / RATE
    figure, axes = plt.subplots(figsize=(9, 3.8), layout="constrained")
    axes.fill_between(time, -100, level(scene.near), color="0.88", label="near voice alone")
    axes.plot(time, level(scene.mic), color="0.3", linewidth=1, label="microphone")
    for suppress, name in ((False, "suppress = false"), (True, "default")):
        axes.plot(
            time, level(ours(scene.far, scene.mic, suppress=suppress)), linewidth=1, label=name
        )
    for when, what in ((JUMP, "echo 200 ms later"), (NEAR_JOINS, "double talk")):
        axes.axvline(when, color="0.5", linestyle=":")
        axes.annotate(f" {what}", (when, -15))
    axes.set(xlabel="seconds", ylabel="dB of full scale", xlim=(0, time[-1]), ylim=(-100, -10))
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(Path(__file__).parents[2] / "docs" / "images" / "echo.png", dpi=90)


if __name__ == "__main__":
    main()
