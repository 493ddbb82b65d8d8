"""Both hypotheses on their grids, as the stage uses them: to weigh samples, and for `plan`."""

import numpy as np

from sigstream_pipelines.block import Block, Floats
from sigstream_pipelines.detection.detector import saved
from sigstream_pipelines.detection.evidence import Evidence, EvidenceSource
from sigstream_pipelines.detection.formula import state_names
from sigstream_pipelines.detection.zakai.filter import ZakaiFilter
from sigstream_pipelines.detection.zakai.grid import describe
from sigstream_pipelines.detection.zakai.kernels import MEAN, SHARPNESS, observe
from sigstream_pipelines.detection.zakai.model import GridModel
from sigstream_pipelines.stage import State

_METHODS = {"split": "exact step, split by axis", "series": "exact step, by series"}
_EXAMPLE_WORK = 2e6  # Points times samples in an example: a few milliseconds.
_COUPLED_COST = 100  # Of a point under any other step, against one under the split step.


class GridPair:
    """What the streams of one pipeline share."""

    def __init__(self, h1: GridModel, h2: GridModel) -> None:
        self._models = {"h1": h1, "h2": h2}

    def filters(self, mean: bool) -> EvidenceSource:
        return _FilterPair(self._models, mean)

    def example(self) -> Block:
        """Samples from the likeliest cell of h1."""
        h1, models = self._models["h1"], self._models.values()
        slow = any(model.method != "split" for model in models)
        work = sum(model.grid.size for model in models) * (_COUPLED_COST if slow else 1)
        count = int(np.clip(_EXAMPLE_WORK // work, 2, 256))
        sensor = h1.sensor[..., h1.prior.argmax()]
        noise = np.random.default_rng(0).standard_normal((count, len(sensor)))
        return Block.of(sensor[:, MEAN] + noise / sensor[:, SHARPNESS], rate=1 / h1.dt)

    def machine_rows(self, deadline: float) -> dict[str, str]:
        """Each hypothesis has a machine to itself, so the slower sets the pace."""
        rows, slowest = {}, 0.0
        for key, model in self._models.items():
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
            step_ns = self._models["h1"].solving.machine.step_ns
            verdict = "meets" if slowest <= deadline else "misses"
            rows["multigrid machine"] = (
                f"{slowest * 1e6:,.1f} µs a sample at {step_ns:g} ns a step: "
                f"{verdict} the deadline of {deadline * 1e3:g} ms"
            )
        return rows


def _typical_density(model: GridModel) -> Floats:
    """The prior after one sample, from its likeliest cell."""
    p = model.prior.copy()
    sample = model.sensor[:, MEAN, p.argmax()].copy()
    observe(p, sample, model.sensor, model.edge, np.empty(len(p)), np.empty(1))
    return p


class _FilterPair(EvidenceSource):
    """The optimal detector. Its filters run on through decisions, as the hidden state does."""

    def __init__(self, models: dict[str, GridModel], mean: bool) -> None:
        self._h1, self._h2 = map(ZakaiFilter._of, models.values())
        self._hidden = [model.equations.hidden and mean for model in models.values()]
        self.edge_alarms = tuple(model.edge_alarm for model in models.values())
        self.states = tuple(
            f"{key}.{name}"
            for key, model in models.items()
            for name in state_names(model.equations.states)
            if model.equations.hidden
        )

    def weigh(self, samples: Floats) -> Evidence:
        h1 = self._h1._process(samples, self._hidden[0])
        h2 = self._h2._process(samples, self._hidden[1])
        edge = np.empty((len(samples), 2))
        edge[:, 0], edge[:, 1] = h1.edge, h2.edge
        return Evidence(h1.loglik - h2.loglik, edge, np.concatenate((h1.mean, h2.mean), axis=1))

    def save(self) -> State:
        return {"h1": self._h1.save(), "h2": self._h2.save()}

    def restore(self, state: State) -> None:
        self._h1.restore(saved(state, "h1"))
        self._h2.restore(saved(state, "h2"))
