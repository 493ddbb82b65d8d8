"""What the arrays for a model would cost, for `sigstream plan`."""

import numpy as np

from sigstream_hardware.systolic.kalman import Results, Steps
from sigstream_pipelines.kalman.model import Model
from sigstream_pipelines.kalman.systolic.design import Design
from sigstream_pipelines.kalman.systolic.engine import Job


def measure(model: Model, design: Design, samples: int = 64, trace: bool = False) -> Results:
    """A run on steps of this model's size. What the arrays do doesn't depend on the numbers."""
    n, m, rng = model.states, model.measurements, np.random.default_rng(0)
    Q, R = (np.tile(np.eye(size) + 1, (samples, 1, 1)) for size in (n, m))
    F, c, H, y = (rng.normal(size=(samples, *shape)) for shape in ((n, n), (n,), (m, n), (m,)))
    steps = Steps(np.ones(samples, dtype=bool), F, Q, c, H, R, y)
    return Job(design, np.eye(n, n + 1), steps, trace).run()


def plan_rows(model: Model, design: Design, deadline: float | None) -> dict[str, str]:
    run = measure(model, design)
    counts, samples, interval = run.counts, len(run.x), int(np.diff(run.clocks)[0])
    cells, qr_cells = sum(counts.cells.values()), counts.cells["qr"]
    busy, qr_busy = sum(counts.busy.values()), counts.busy["qr"]
    rows = {
        "systolic cells": f"{cells}: {qr_cells} for QR and {cells - qr_cells} for whitening",
        "clocks a result": f"{interval}, and {run.clocks[0] + 1} until the first",
        "operations a result": ", ".join(
            f"{count / samples:.0f} {name}" for name, count in counts.operations.items()
        ),
        "cell use": f"{busy / (cells * samples * interval):.0%} of all cells, "
        f"{qr_busy / (qr_cells * samples * interval):.0%} of the QR array's",
    }
    if deadline:
        rows["clock rate needed"] = f"{interval / deadline:,.6g} Hz"
    return rows
