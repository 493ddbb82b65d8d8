"""The rows of `sigstream plan`: each hypothesis's grid, and its time on the emulated machine."""

import numpy as np

from sigstream_pipelines.detection.zakai import kernels
from sigstream_pipelines.detection.zakai.grid import describe
from sigstream_pipelines.detection.zakai.model import Model

_METHODS = {"split": "exact step, split by axis", "series": "exact step, by series"}


def machine_rows(models: dict[str, Model], deadline: float) -> dict[str, str]:
    """Each hypothesis has a machine to itself, so the slower sets the pace."""
    rows, slowest = {}, 0.0
    for key, model in models.items():
        if model.grid.size == 1:
            rows[f"{key} grid"] = "none: the samples don't depend on a state"
            continue
        method = _METHODS.get(model.method, model.method)
        rows[f"{key} grid"] = f"{describe(model.grid.shape)} points; {method}"
        solution, tally = model.machine.run(_typical_density(model))
        # Weighing the sample and normalising each visit every point once more.
        column = model.grid.size // np.prod(model.grid.shape[: model.solving.machine.axes])
        steps = model.solves * tally.steps + 2 * int(column)
        slowest = max(slowest, steps * model.solving.machine.step_ns * 1e-9)
        theory = model.machine.theorem_6()
        rows[f"{key} on the multigrid machine"] = (
            f"{tally.processors:,} processors; {steps:,} steps a sample "
            f"({model.solves} × {solution.cycles} cycles); speed-up {tally.speed_up:,.1f}; "
            f"efficiency {tally.efficiency:.3f} "
            f"(Theorem 6: {'tends to 0' if theory is None else format(theory, '.3f')})"
        )
    if slowest:
        step_ns = next(iter(models.values())).solving.machine.step_ns
        rows["multigrid machine"] = (
            f"{slowest * 1e6:,.1f} µs a sample at {step_ns:g} ns a step: "
            f"{'meets' if slowest <= deadline else 'misses'} the deadline of {deadline * 1e3:g} ms"
        )
    return rows


def _typical_density(model: Model) -> np.ndarray:
    """The prior after one sample, from its likeliest cell."""
    p = model.prior.copy()
    kernels.weigh(p, model.sensor[:, 0, p.argmax()].copy(), model.sensor, np.empty(len(p)))
    return p
