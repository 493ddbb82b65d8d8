"""Detection of real faults, beside a plain threshold and CUSUM.

    python -m benchmarks.detection.faults DATA_FOLDER [surprises] [changes] [pairs]

Every third series, by name, is also reported apart: docs/benchmarks.md says what part it had in
choosing the defaults. The plain detectors get their best of several settings for the whole set.
"""

import sys
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.detection import plain, scores
from benchmarks.detection.common import heading, row, run_parts
from sigstream_pipelines.detection import fit_table

PARTS = {"all": lambda index: True, "two thirds": lambda index: index % 3 != 2}
PARTS["the third"] = lambda index: index % 3 == 2
DEVIATIONS = (2, 3, 4, 5, 6, 8, 12, 16, 24)
CUSUMS = list(product((0.5, 1, 2, 4, 8), (5, 10, 20, 50)))


def each_part(*lists):
    for takes in PARTS.values():
        yield [[item for index, item in enumerate(items) if takes(index)] for items in lists]


def surprises():
    series = scores.nab(FOLDER)
    z = [plain.running_z(one.block.values[:, 0]) for one in series]

    def best(candidates):
        return max(candidates, key=lambda alarms: scores.nab_score(series, alarms))

    found = {
        "`anomaly`": [
            [row for row, _ in scores.decisions({"method": "anomaly"}, one.block)] for one in series
        ],
        "ARTime": [one.artime for one in series],
        "threshold": best([plain.onsets(abs(x) > limit) for x in z] for limit in DEVIATIONS),
        "CUSUM": best([plain.onsets(plain.cusum(x, *keys)) for x in z] for keys in CUSUMS),
    }
    heading("NAB", *PARTS)
    for name, alarms in found.items():
        row(name, *(f"{scores.nab_score(*part):.1f}" for part in each_part(series, alarms)))


def changes():
    fault_free, runs = scores.skab(FOLDER)
    truth = [run.truth[400:] for run in runs]

    def baseline(block, learn):
        return scores.rows_in("abnormal", {"method": "baseline", "learn": learn}, block)[learn:]

    def threshold(limit):
        return lambda block, learn: (abs(plain.learnt_z(block, learn)) > limit).any(axis=1)

    def cusum(*keys):
        return lambda block, learn: plain.cusum(plain.learnt_z(block, learn), *keys).any(axis=1)

    def score(flags, truth):
        return scores.f1_and_false_share(np.concatenate(flags), np.concatenate(truth))

    def best(detectors):
        return max(detectors, key=lambda d: score([d(run.block, 400) for run in runs], truth)[0])

    found = {
        "`baseline`": baseline,
        "threshold": best(map(threshold, DEVIATIONS)),
        "CUSUM": best(cusum(*keys) for keys in CUSUMS),
    }
    heading("SKAB: F1, normal rows flagged", *PARTS, "fault-free run flagged")
    for name, detector in found.items():
        flags = [detector(run.block, 400) for run in runs]
        cells = ("{:.3f}, {:.1%}".format(*score(*part)) for part in each_part(flags, truth))
        row(name, *cells, f"{detector(fault_free.block, 2_000).mean():.1%}")


def pairs():
    heading("balanced error", "`fit detect`", "its choice", "threshold", "CUSUM")
    for name in ("room", "valve", "bearing"):
        h1, h2, later = scores.conditions(FOLDER, name)
        table = fit_table(h1, h2, ("h1", "h2"), "auto") | {"false_alarm_interval": 1_000}
        evidence = plain.best_channel(h1.values, h2.values)
        said = [
            [scores.rows_in("h1", table, run.block) for run in later],
            [evidence(run.block.values) > 0 for run in later],
            [plain.monitor(evidence(run.block.values), 1_000) for run in later],
        ]
        truth = np.concatenate([run.truth for run in later])
        errors = [f"{scores.balanced_error(np.concatenate(s), truth):.1%}" for s in said]
        row(f"`{name}`", errors[0], describe(table), *errors[1:])


def describe(table):
    if (found := table.get("autoregression")) is None:
        return table.get("method", "zakai")
    lags = len(found["h1"].get("weights", [[]])[0]) // len(found["channels"])
    return f"channels {found['channels']}, {lags} lags"


if __name__ == "__main__":
    FOLDER = Path(sys.argv.pop(1))
    run_parts(surprises, changes, pairs)
