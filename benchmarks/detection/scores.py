"""The real faults, and the scores by which each set is judged."""

import csv
import json
import math
from typing import NamedTuple

import numpy as np

from sigstream_pipelines import Block, Pipeline


class Series(NamedTuple):
    """One of the Numenta Anomaly Benchmark's. Windows and ARTime's alarms are rows."""

    block: Block
    windows: list
    artime: list


class Run(NamedTuple):
    """A recording with a label a row: abnormal, or of the condition h1."""

    block: Block
    truth: np.ndarray


def _read(path, delimiter=","):
    with path.open() as file:
        header, *rows = csv.reader(file, delimiter=delimiter)
    return header, np.array(rows)


def _seconds(texts):
    return texts.astype("datetime64[s]").astype(float)


def nab(folder):
    labels = json.loads((folder / "faults/nab/windows.json").read_text())
    found = []
    for name, label in sorted(labels.items()):
        rows = _read(folder / "faults/nab" / name)[1]
        found.append(Series(Block.of(rows[:, 1].astype(float), _seconds(rows[:, 0])), **label))
    return found


def skab(folder):
    """The fault-free run, and the others."""
    runs = {}
    for path in sorted((folder / "faults/skab").glob("*.csv")):
        header, rows = _read(path, ";")
        truth = rows[:, 9].astype(float) > 0 if "anomaly" in header else np.zeros(len(rows), bool)
        runs[path.stem] = Run(Block.of(rows[:, 1:9].astype(float), _seconds(rows[:, 0])), truth)
    return runs.pop("fault-free"), list(runs.values())


def conditions(folder, name):
    """A recording of each condition, and the later runs."""
    paths = sorted((folder / "faults" / name).glob("*.csv"))
    h1, h2, *later = (_read(path)[1].astype(float) for path in paths)
    return Block.of(h1), Block.of(h2), [Run(Block.of(run[:, :-1]), run[:, -1] > 0) for run in later]


def decisions(table, block):
    """The row and the name of each decision."""
    fields = [f"field {number}" for number in range(block.values.shape[1])]
    stream = Pipeline([{"type": "detect"} | table], fields).start()
    each = stream.process_each(block, range(1, len(block) + 1))
    found = ((row, event) for row, events in enumerate(each) for event in events)
    return [(row, event.fields["decision"]) for row, event in found if event.kind == "decision"]


def rows_in(condition, table, block):
    """Whether the last decision at each row is `condition`."""
    held = np.zeros(len(block), bool)
    for row, name in decisions(table, block):
        held[row:] = name == condition
    return held


def _sigmoid(x):
    return -1.0 if x > 3 else 2 / (1 + math.exp(5 * x)) - 1


def nab_score(series, alarms):
    """The standard profile's score, from 0 for no alarms to 100, for a list of rows a series."""
    total = windows = 0
    for one, rows in zip(series, alarms, strict=True):
        rows = [row for row in rows if row >= min(750, int(0.15 * len(one.block)))]
        windows += len(one.windows)
        for first, last in one.windows:
            hit = min((row for row in rows if first <= row <= last), default=None)
            early = None if hit is None else (last - hit + 1) / (last - first + 1)
            total += -1 if early is None else _sigmoid(-early) / _sigmoid(-1)
        for row in rows:
            first, last = max((w for w in one.windows if w[0] <= row), default=(None, None))
            if first is None:
                total -= 0.11
            elif row > last:
                total += 0.11 * _sigmoid((row - last) / (last - first))
    return 100 * (total + windows) / (2 * windows)


def f1_and_false_share(flagged, truth):
    """F1, and the share of normal rows flagged."""
    return 2 * (flagged & truth).sum() / (flagged.sum() + truth.sum()), flagged[~truth].mean()


def balanced_error(said, truth):
    return (1 - said[truth].mean() + said[~truth].mean()) / 2
