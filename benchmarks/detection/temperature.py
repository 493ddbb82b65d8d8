"""Monitoring the machine temperature of the Numenta Anomaly Benchmark.

    python -m benchmarks.detection.temperature DATA_FOLDER

Every detector is set up on the first quarter alone, which holds two of the four labelled windows,
and is scored on the rest. An alarm is the start of an alarmed spell. It is a hit inside a window,
and false outside; alarms within a day of the last are one alarm. A window that opens during
an alarmed spell is counted apart, as on already.
"""

import csv
import json
import sys
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from benchmarks.detection.common import heading, row
from sigstream_pipelines import Block, Pipeline
from sigstream_pipelines.detection import fit_table

NAME = "machine_temperature_system_failure.csv"
DAY = 86_400
INTERVAL = 30 * DAY


def instant(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


def load(folder):
    """The readings, and the labelled windows."""
    with (folder / "sensors" / NAME).open() as file:
        rows = list(csv.reader(file))[1:]
    windows = json.loads((folder / "sensors" / "windows.json").read_text())[NAME]
    readings = Block.of([float(value) for _, value in rows], [instant(t) for t, _ in rows])
    return readings, np.array([[instant(edge) for edge in window] for window in windows])


def inside(t, windows):
    return ((t[:, np.newaxis] >= windows[:, 0]) & (t[:, np.newaxis] <= windows[:, 1])).any(axis=1)


def fitted(faulty, normal, method):
    """Whether the stage says "faulty", at each sample of a block."""
    table = fit_table(faulty, normal, ("faulty", "normal"), method)
    pipeline = Pipeline([table | {"false_alarm_interval": INTERVAL}])

    def alarmed(block):
        state = np.zeros(len(block), dtype=bool)
        for event in pipeline.start().process(block):
            state[np.argmax(block.t == event.fields["t"]) :] = event.fields["decision"] == "faulty"
        return state

    return alarmed


def cusum(normal, faulty, threshold=None):
    """Page's test for a change between the two recordings' means, as if samples were independent.

    Without a threshold it takes the largest value that it reaches on the normal recording.
    """
    mean, shift = normal.values.mean(), faulty.values.mean() - normal.values.mean()

    def statistic(block, cap=np.inf):
        total, path = 0.0, []
        for step in shift * (block.values[:, 0] - mean - shift / 2) / normal.values.var():
            total = min(max(0.0, total + step), cap)
            path.append(total)
        return np.array(path)

    level = threshold or statistic(normal).max()
    # The cap lets an alarm end in good time.
    return lambda block: statistic(block, 2 * level) > level


def detectors(early, windows):
    marked = inside(early.t, windows)
    low = early.values[:, 0] < np.quantile(early.values[~marked], 0.05)
    faulty, cold, normal = (
        Block.of(early.values[rows], early.t[rows]) for rows in (marked, marked & low, ~marked)
    )
    mean, spread = normal.values.mean(), normal.values.std()
    return {
        **{f"`fit`, {m}": fitted(faulty, normal, m) for m in ("zakai", "quadratic", "network")},
        "`fit`, zakai, on the windows' cold spells": fitted(cold, normal, "zakai"),
        "threshold, 3 deviations": lambda b: abs(b.values[:, 0] - mean) > 3 * spread,
        "threshold, lowest normal reading": lambda b: b.values[:, 0] < normal.values.min(),
        "CUSUM, same interval": cusum(normal, faulty, np.log(INTERVAL / 300)),
        "CUSUM, highest normal value": cusum(normal, faulty),
    }


def alarms(t, alarmed):
    kept = []
    for start in t[np.diff(alarmed.astype(int), prepend=0) == 1]:
        if not kept or start - kept[-1] > DAY:
            kept.append(start)
    return np.array(kept)


def main(folder):
    readings, windows = load(folder)
    early, late = readings[: len(readings) // 4], readings[len(readings) // 4 :]
    ahead = windows[windows[:, 0] > late.t[0]]
    heading("detector", "hits", "hours in", "on already", "false alarms", "normal time in alarm")
    for label, detector in detectors(early, windows).items():
        alarmed = detector(late)
        starts = alarms(late.t, alarmed)
        within = [starts[(starts >= low) & (starts <= high)] - low for low, high in ahead]
        delays = [f"{found[0] / 3600:.0f}" for found in within if len(found)]
        early_on = sum(alarmed[np.argmax(late.t >= low)] for low, _ in ahead)
        false = np.count_nonzero(~inside(starts, ahead))
        share = f"{alarmed[~inside(late.t, ahead)].mean():.1%}"
        row(label, f"{len(delays)} of {len(ahead)}", ", ".join(delays), early_on, false, share)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
