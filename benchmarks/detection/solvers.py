"""Multigrid beside pyamg, its cycle counts, and how well `auto` chooses.

python -m benchmarks.detection.solvers [peer] [cycles] [choice]
"""

from itertools import product

import numpy as np

from benchmarks.detection.common import (
    chain,
    filter_for,
    heading,
    per_sample,
    row,
    run_parts,
    seconds,
)
from sigstream_hardware.multigrid import Multigrid
from sigstream_pipelines.detection import Hypothesis, ZakaiFilter
from sigstream_pipelines.detection.zakai import costs
from sigstream_pipelines.detection.zakai.model import GridModel
from sigstream_pipelines.detection.zakai.solving import Solving
from sigstream_pipelines.detection.zakai.steps import implicit_matrix

TOLERANCE = 1e-8


def implicit_step(states, points, dt, scheme="kushner"):
    """The paper's step for a coupled model, and a sharp density off centre to apply it to."""
    table = chain(states, True).table(grid=points, domain=(-5.5, 5.5))
    model = GridModel(Hypothesis(**table), dt, Solving(scheme=scheme, solver="multigrid"), 10**8)
    b = np.exp(-sum((x - 0.7) ** 2 for x in model.grid.coordinates) / 0.5).ravel()
    return model.grid.shape, model.implicit_jumps, b / b.sum()


def peer():
    heading("dt", "multigrid, ms", "residual", "pyamg's best", "ms", "residual", "ratio")
    for dt in (0.05, 0.5, 5):
        _against_pyamg(dt)


def _against_pyamg(dt):
    """Set-up is left out for both. Residuals are relative, in the 2-norm, by the same matrix."""
    import pyamg

    shape, jumps, b = implicit_step(3, 31, dt)
    matrix = implicit_matrix(shape, jumps(shape)).tocsr()
    ours = Multigrid(shape, jumps, tolerance=TOLERANCE)

    def trial(solve):
        residual = np.linalg.norm(b - matrix @ solve()) / np.linalg.norm(b)
        return seconds(solve) * 1e3, residual

    found = {}
    for build in (pyamg.ruge_stuben_solver, pyamg.smoothed_aggregation_solver):
        solver = build(matrix)
        for accel in (None, "bicgstab", "gmres"):
            found[f"{build.__name__[:-7]}, {accel or 'plain'}"] = trial(
                lambda s=solver, a=accel: s.solve(b, x0=b, tol=TOLERANCE, accel=a)
            )
    best = min(found, key=found.get)
    (ms, residual), (their_ms, their_residual) = trial(lambda: ours.solve(b).x), found[best]
    theirs = (best, f"{their_ms:.1f}", f"{their_residual:.0e}")
    row(dt, f"{ms:.2f}", f"{residual:.0e}", *theirs, f"{their_ms / ms:.1f}")


def cycles():
    heading("states", "scheme", "dt", "points an axis", "V cycles", "W cycles")
    for states, grids in ((2, (31, 63, 127, 255, 511)), (3, (15, 31, 63, 127, 255))):
        for scheme, dt in product(("fitted", "kushner"), (0.05, 5)):
            problems = [implicit_step(states, points, dt, scheme) for points in grids]
            counts = [
                [Multigrid(shape, jumps, cycle=c).solve(b).cycles for shape, jumps, b in problems]
                for c in "VW"
            ]
            row(states, scheme, dt, *(", ".join(map(str, numbers)) for numbers in (grids, *counts)))


def choice():
    """Microseconds a sample: measured, with the cost model's estimate in brackets."""
    methods = ("split", "series", "direct", "multigrid")
    heading("model", *methods, "`auto` takes")
    for states, coupled, points, dt, scheme in (
        (1, False, 127, 0.05, "fitted"),
        (1, False, 20_001, 0.05, "fitted"),
        (1, False, 255, 0.05, "kushner"),
        (2, False, 63, 0.05, "fitted"),
        (2, True, 63, 0.05, "fitted"),
        (2, True, 63, 0.05, "kushner"),
        (2, True, 255, 0.5, "fitted"),
        (3, False, 21, 0.05, "fitted"),
        (3, True, 21, 0.05, "fitted"),
        (3, True, 21, 0.5, "kushner"),
    ):
        linear = chain(states, coupled, dt)
        auto = filter_for(linear, points, scheme=scheme)._model
        jumps = auto.motion.jumps(dt)
        estimates = costs.estimate(auto.grid.shape, jumps, scheme, auto.solves, not coupled)
        cells = dict.fromkeys(methods, "")
        for method, nanoseconds in estimates.items():
            if nanoseconds < 3e8:
                model = GridModel(Hypothesis(**linear.table(grid=points)), dt, auto.solving, 10**8)
                model.method = method
                samples = linear.simulate(int(np.clip(3e7 // nanoseconds, 2, 500)), 0)
                cost = per_sample(ZakaiFilter._of(model), samples, 3)
                cells[method] = f"{cost:,.0f} ({nanoseconds / 1e3:,.0f})"
        name = f"{points}^{states}, {'coupled' if coupled else 'separate'}, dt {dt}, {scheme}"
        row(name, *cells.values(), auto.method)


if __name__ == "__main__":
    run_parts(peer, cycles, choice)
