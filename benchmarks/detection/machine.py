"""The layered machine's counted steps, beside Theorem 6 of Baras.

python -m benchmarks.detection.machine [efficiency] [asynchronous] [deadline]
"""

from benchmarks.detection.common import chain, heading, row, run_parts
from benchmarks.detection.solvers import implicit_step
from sigstream_hardware.multigrid import Machine
from sigstream_pipelines import Pipeline


def measure(states, points, **design):
    shape, jumps, b = implicit_step(states, points, 0.5)
    machine = Machine(shape, jumps, **design)
    return (*machine.run(b), machine.theorem_6())


def efficiency():
    heading("grid", "γ", "cycle", "processors", "speed-up", "efficiency", "Theorem 6")
    for states, points in ((2, 255), (3, 63)):
        for axes in range(1, states + 1):
            for cycle in "VW":
                _, tally, theory = measure(states, points, axes=axes, cycle=cycle, tolerance=1e-2)
                counts = (f"{tally.processors:,}", f"{tally.speed_up:,.0f}")
                verdict = "tends to 0" if theory is None else f"{theory:.3f}"
                row(f"{points}^{states}", axes, cycle, *counts, f"{tally.efficiency:.3f}", verdict)


def asynchronous():
    heading("grid", "γ", "in step: cycles, steps", "asynchronous: cycles, steps")
    for states, points, axes in ((2, 127, 1), (2, 127, 2), (3, 31, 2), (3, 31, 3)):
        runs = [measure(states, points, axes=axes, asynchronous=free) for free in (False, True)]
        row(f"{points}^{states}", axes, *(f"{s.cycles}, {t.steps:,}" for s, t, _ in runs))


def deadline():
    """What `sigstream plan` says of coupled models, with a processor a point."""
    heading("states", "machine", "verdict")
    for states in (2, 4, 6):
        model = chain(states, True)
        table = {"type": "detect", "dt": model.dt, "h1": model.table()}
        step = Pipeline([table | {"h2": {"observe": 0, "noise": 1}}]).steps[0]
        rows = step.config.plan(step.context, 0.001)
        row(states, rows["h1 on the multigrid machine"], rows["multigrid machine"])


if __name__ == "__main__":
    run_parts(efficiency, asynchronous, deadline)
