"""examples/exact-smoothing does what its README says."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).parents[3] / "examples" / "exact-smoothing"


def test_the_readmes_commands():
    commands = re.findall(r"^sigstream .*", (FOLDER / "README.md").read_text(), re.MULTILINE)
    printed, plan = (
        subprocess.check_output([sys.executable, "-m", *command.split()], cwd=FOLDER, text=True)
        for command in commands
    )
    messages = [json.loads(line) for line in printed.splitlines()]
    said = [(message["method"], len(message["x"])) for message in messages]
    assert said == [("ntt", 32), ("rts", 32), ("rts", 16)]
    table = np.genfromtxt(FOLDER / "sway.csv", delimiter=",", names=True)
    x = np.concatenate([message["x"] for message in messages])[:, 0]
    assert np.std(x - table["true_mm"]) < 0.6 * np.nanstd(table["sway_mm"] - table["true_mm"])
    assert re.search(r"RNS channels +\d+ with the spare", plan)
