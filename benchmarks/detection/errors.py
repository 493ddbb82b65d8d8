"""Error rates over 2,000 seeded trials of each hypothesis.

python -m benchmarks.detection.errors [PART ...]

The parts are gaussian, many_trials, radar, wrong_model and false_changes.
"""

import numpy as np

from benchmarks.detection.common import heading, row, run_parts
from sigstream_pipelines import Block, Pipeline
from sigstream_pipelines.detection import fit_table
from tests.support.diffusions import CHAFF, PULSE, SHIP, Linear, radar_returns
from tests.support.trials import first_decisions, fixed_length_errors, running_ratios

TRIALS = 2_000
LONGEST = 2_500  # Samples in a trial. One that is still undecided counts as an error.
TAUGHT = 20_000
FIXED = 128

SLOW, QUICK = Linear(-1, 2**0.5, 1, 0.5, 0.1), Linear(-3, 6**0.5, 1, 0.5, 0.1)


def gaussian():
    """One variance, and correlation times of 10 and 3.3 samples."""
    given = {"type": "detect", "dt": 0.1, "h1": SLOW.table(), "h2": QUICK.table()}
    sources = (SLOW.paths, QUICK.paths)
    tables = {"Zakai, true model": given, "quadratic, true model": given | {"method": "quadratic"}}
    compare(tables | learned(sources, 0.1), sources)


def many_trials():
    """The Gaussian pair again with ten times the trials, to see past the sampling error."""
    pipeline = Pipeline([{"type": "detect", "dt": 0.1, "h1": SLOW.table(), "h2": QUICK.table()}])
    heading("trials", "misses", "false alarms")
    errors = []
    for model, right, first_seed in ((SLOW, 1, 100), (QUICK, -1, 200)):
        batches = (model.paths(1_000, first_seed + k, TRIALS) for k in range(10))
        errors.append(np.mean([first_decisions(pipeline, b)[0] != right for b in batches]))
    row(f"{10 * TRIALS:,}", *(f"{e:.2%}" for e in errors))


def radar():
    sources = [
        lambda *arguments, target=target: radar_returns(target, *arguments)[..., np.newaxis]
        for target in ("ship", "chaff")
    ]
    given = {"type": "detect", "dt": PULSE, "h1": SHIP, "h2": CHAFF}
    compare({"Zakai, true model": given} | learned(sources, PULSE), sources)


def wrong_model():
    """The Gaussian models, after the sensor's noise has grown from 0.5 to 0.65."""
    true = [Linear(model.A, model.g, 1, 0.65, 0.1) for model in (SLOW, QUICK)]
    sources = [model.paths for model in true]
    stale = {"type": "detect", "dt": 0.1, "h1": SLOW.table(), "h2": QUICK.table()}
    tables = {
        "Zakai, true model": stale | {"h1": true[0].table(), "h2": true[1].table()},
        "Zakai, old model": stale,
        "quadratic, old model": stale | {"method": "quadratic"},
        "network, old recordings": learned((SLOW.paths, QUICK.paths), 0.1)["network, fitted"],
    }
    compare(tables | learned(sources, 0.1), sources)


def learned(sources, dt):
    h1, h2 = (Block.of(draw(TAUGHT, 10 + k, 1)[0], rate=1 / dt) for k, draw in enumerate(sources))
    labels = {"zakai": "Zakai", "quadratic": "quadratic", "network": "network"}
    return {f"{labels[m]}, fitted": fit_table(h1, h2, ("h1", "h2"), m) for m in labels}


def compare(tables, sources):
    paths = [draw(LONGEST, seed, TRIALS) for seed, draw in enumerate(sources)]
    heading("detector", "misses", "false alarms", "mean samples", f"errors at {FIXED} samples")
    for label, table in tables.items():
        pipeline = Pipeline([table])
        (said1, took1), (said2, took2) = (first_decisions(pipeline, p) for p in paths)
        errors = (np.mean(said1 != 1), np.mean(said2 != -1))
        optimal = label == "Zakai, true model"
        length = max(FIXED, int(2.6 * took1.mean())) if optimal else FIXED
        ratios = [running_ratios(table, p[:, :length]) for p in paths]
        fixed = (np.mean(ratios[0][:, FIXED - 1] <= 0) + np.mean(ratios[1][:, FIXED - 1] > 0)) / 2
        cells = (*(f"{e:.2%}" for e in errors), f"{took1.mean():.0f}, {took2.mean():.0f}")
        row(label, *cells, f"{fixed:.1%}")
        if optimal:
            enough = np.flatnonzero(fixed_length_errors(*ratios, errors[1]) <= errors[0]) + 1
            needed = enough[0] if len(enough) else f"over {length}"
            row("best fixed length with those errors", "", "", needed, "")


def false_changes():
    """Monitoring a condition that never changes, for 2 million samples; then one that does."""
    heading("asked for, samples", "samples to a false change", "samples to find a real one")
    for interval in (100, 1_000, 10_000):
        table = {"type": "detect", "dt": 0.1, "h1": SLOW.table(), "h2": QUICK.table()}
        pipeline = Pipeline([table | {"false_alarm_interval": interval * 0.1}])
        false = 0
        for path in QUICK.paths(20_000, 0, 100):
            events = pipeline.start().process(Block.of(path))
            false += sum(event.fields["decision"] == "h1" for event in events[1:])
        delays = []
        for before, after in zip(QUICK.paths(500, 1, 200), SLOW.paths(2_000, 2, 200), strict=True):
            stream = pipeline.start()
            if stream.process(Block.of(before))[-1].fields["decision"] == "h2":
                delays.append(stream.process(Block.of(after))[0].fields["t"] + 1)
        row(f"{interval:,}", f"{2e6 / max(false, 1):,.0f} ({false} seen)", f"{np.mean(delays):.0f}")


if __name__ == "__main__":
    run_parts(gaussian, many_trials, radar, wrong_model, false_changes)
