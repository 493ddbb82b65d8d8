"""`sigstream run` beside an earlier release: python -m benchmarks.files.run OTHER_PYTHON [ROWS]

A CSV of a time and a value goes through a one-state Kalman filter, with the output in a file. Each
figure is of a whole process with its kernels cached, start-up included.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

CONFIG = """
[pipelines.gauge]
input = "gauges/+"
fields = ["level"]
time = "t"
stages = [{type = "kalman", F = 1, H = 1, Q = 0.01, R = 1}]
"""
STARTS = 15
COMPARED = 10_000  # Lines.
# The kernel counts a child's peak memory from its parent's at the fork, so a small one starts it.
LAUNCHER = """
import os, sys
_, status, used = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print(used.ru_utime + used.ru_stime, used.ru_maxrss / 1024, file=sys.stderr)
sys.exit(os.waitstatus_to_exitcode(status))
"""


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float


def write_table(path: Path, rows: int) -> Path:
    generator = np.random.default_rng(0)
    levels = np.cumsum(generator.normal(0, 0.1, rows)) + generator.normal(0, 1, rows)
    with path.open("w") as file:
        file.write("t,level\n")
        file.writelines(f"{1_700_000_000 + n},{level:.3f}\n" for n, level in enumerate(levels))
    return path


def run(python: str, table: Path, output: Path) -> Cost:
    command = [python, "-m", "sigstream", "run", "gauge.toml", table.name]
    # As in an installed package, Python's own compiling is cached.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": "bytecode"}
    began = time.perf_counter()
    with output.open("wb") as file:
        done = subprocess.run(
            [sys.executable, "-S", "-c", LAUNCHER, *command],
            stdout=file,
            stderr=subprocess.PIPE,
            cwd=table.parent,
            env=environment,
            check=True,
        )
    return Cost(time.perf_counter() - began, *map(float, done.stderr.split()[-2:]))


def check_same(ours: Path, theirs: Path) -> None:
    with ours.open() as new, theirs.open() as old:
        for line, other in islice(zip(new, old, strict=True), COMPARED):
            if not json.loads(other).items() <= json.loads(line).items():
                sys.exit(f"the outputs differ:\n{line}{other}")


def main(other: str, rows: int) -> None:
    pythons = {"this": sys.executable, "other": str(Path(other).absolute())}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "gauge.toml").write_text(CONFIG)
        outputs = {who: folder / f"{who}.jsonl" for who in pythons}
        one = write_table(folder / "one.csv", 1)
        starts = [
            {who: run(python, one, outputs[who]) for who, python in pythons.items()}
            for _ in range(STARTS + 1)
        ][1:]  # The first may compile.
        for who in pythons:
            times = [start[who].seconds for start in starts]
            print(f"{who}, one row: {statistics.median(times):.2f} s, at best {min(times):.2f}")
        if rows == 1:
            return

        tenth = run(sys.executable, write_table(folder / "tenth.csv", rows // 10), outputs["this"])
        print(f"this, {rows // 10:,} rows: {tenth.megabytes:.0f} MB")
        table = write_table(folder / "whole.csv", rows)
        for who, python in pythons.items():
            cost = run(python, table, outputs[who])
            print(
                f"{who}, {rows:,} rows: {1e6 * cost.seconds / rows:.1f} µs a row,"
                f" {1e6 * cost.cpu_seconds / rows:.1f} of CPU, {cost.megabytes:.0f} MB"
            )
        check_same(*outputs.values())


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 1_000_000)
