"""A hypothesis made ready to filter: what is worked out once and then shared by every stream."""

from functools import cached_property
from typing import Any

import numpy as np

from sigstream_hardware.multigrid import Machine, Multigrid
from sigstream_hardware.multigrid.stencil import Stencil
from sigstream_pipelines.block import Floats
from sigstream_pipelines.detection.hypothesis import Hypothesis
from sigstream_pipelines.detection.zakai import costs, kernels, steps
from sigstream_pipelines.detection.zakai.grid import choose_grid, describe, variances
from sigstream_pipelines.detection.zakai.rates import Motion, Rates, balance, busiest
from sigstream_pipelines.detection.zakai.solving import Solving
from sigstream_pipelines.detection.zakai.split import Split, axis_band
from sigstream_pipelines.detection.zakai.stationary import is_affine, match_gaussian
from sigstream_pipelines.errors import ConfigError

_SETTLING_WORK = 5e8  # Points times steps spent on letting a coupled prior settle.
# The probability at the edge that is worrying: this, and so many times what the prior has there.
_EDGE_ALARM, _EDGE_OVER_PRIOR = 0.01, 20


class Unconverged(ArithmeticError):
    """Multigrid stopped far short of a solution."""


class GridModel:
    """Construction checks the hypothesis and compiles nothing. The heavy parts wait for first use.

    sensor: (channels, 3, points), as `kernels.weigh` reads it.
    method: "split", "series", "direct", "multigrid" or "machine".
    """

    def __init__(self, hypothesis: Hypothesis, dt: float, solving: Solving, limit: int) -> None:
        self.equations = equations = hypothesis.equations
        self.dt, self.solving = dt, solving
        self.grid = grid = choose_grid(hypothesis, dt, limit)
        still = [np.zeros(grid.shape)] * equations.states if grid.size == 1 else None
        self.motion = Motion(
            grid,
            still or [grid.evaluate("drift", f) for f in equations.drift],
            still or [grid.evaluate("diffusion", g) for g in equations.diffusion],
            solving.scheme,
        )
        self.sensor = self._sensor()
        self._given_prior = self._read_prior()
        self.method = self._choose_method()

    def _sensor(self) -> Floats:
        channels = []
        for observe, formula in zip(self.equations.observe, self.equations.noise, strict=True):
            noise = self.grid.evaluate("noise", formula)
            self.grid.require("noise", noise > 1e-100, "must be above 0, but is not")
            mean = self.grid.evaluate("observe", observe)
            channels.append(self.grid.flat(kernels.sensor_rows(mean, noise)))
        return np.array(channels)

    def _read_prior(self) -> Floats | None:
        if self.equations.prior is None:
            return None
        density = self.grid.evaluate("prior", self.equations.prior)
        self.grid.require("prior", density >= 0, "is a density, but is negative")
        if not density.any():
            raise ConfigError("prior", "is 0 all over the grid; widen it, or move the `domain`")
        return density

    def _choose_method(self) -> str:
        with np.errstate(all="ignore"):
            jumps = self.motion.jumps(self.dt)
        if not all((up + down).max() < 1e15 for up, down in jumps):
            raise ConfigError(
                "domain", "the state crosses its cells too fast to follow; check the units of `dt`"
            )
        if self.grid.size == 1:
            return "split"
        solver, separable = self.solving.solver, self.equations.separable
        options = costs.estimate(self.grid.shape, jumps, self.motion.scheme, self.solves, separable)
        if solver == "direct" and solver not in options:
            raise ConfigError(
                "grid",
                f"the factors of {describe(self.grid.shape)} points would not fit in memory; "
                'set a smaller `grid`, or solver = "auto"',
            )
        return costs.choose(options, self.motion.scheme) if solver == "auto" else solver

    @cached_property
    def solves(self) -> int:
        """Implicit steps a sample: more where one step blurs the density out of recognition."""
        if self.motion.scheme == "kushner":
            return 1
        step, _, filtered = variances(self.equations, self.grid.domain, self.dt)
        with np.errstate(all="ignore"):
            blur = np.median(np.nan_to_num(step / filtered, posinf=1e9), axis=1).max()
        return 2 * int(np.clip(np.ceil(2 * blur), 1, 4))

    def implicit_jumps(self, shape: tuple[int, ...]) -> Rates:
        """The chain of one implicit step, on this grid or a coarser one."""
        share = 1 if self.motion.scheme == "kushner" else 2 * steps.GAMMA / self.solves
        return self.motion.coarsened(shape).jumps(share * self.dt)

    @cached_property
    def machine(self) -> Machine:
        settings, states = self.solving.machine, len(self.grid.shape)
        return Machine(
            self.grid.shape,
            self.implicit_jumps,
            axes=min(settings.axes or states, states),
            asynchronous=settings.asynchronous,
            **self._cycling,
        )

    @property
    def _cycling(self) -> dict[str, Any]:
        return self.solving.model_dump(include={"cycle", "tolerance"}, exclude_none=True)

    @cached_property
    def step(self) -> Split | steps.Step:
        shape = self.grid.shape
        if self.method == "split":
            return Split(
                [axis_band(self.equations, self.grid, k, self.dt) for k in range(len(shape))]
            )
        if self.method == "series":
            return steps.series(self.motion, self.dt)
        if self.method == "direct":
            solve = steps.factored(shape, self.implicit_jumps(shape))
        elif self.method == "machine":
            solve = _checked(self.machine)
        else:
            solve = _checked(Multigrid(shape, self.implicit_jumps, **self._cycling))
        return solve if self.solves == 1 else steps.second_order(solve, self.solves // 2)

    @cached_property
    def prior(self) -> Floats:
        """Each cell's probability at the first sample."""
        density = self._stationary() if self._given_prior is None else self._given_prior
        flat: Floats = self.grid.flat([density / density.max()])[0]
        return flat / float(flat.sum())

    def _stationary(self) -> Floats:
        grid, jumps = self.grid, self.motion.jumps(1.0)
        density: Floats = np.ones(grid.shape)
        if self.equations.separable or grid.size == 1:
            for up, down in jumps:
                density *= balance(up.ravel(), down.ravel()).reshape(up.shape)
            return density
        if (matched := match_gaussian(self.equations)) is not None:
            offsets = grid.flat(grid.coordinates) - matched.mean[:, np.newaxis]
            squares = (offsets * np.linalg.solve(matched.covariance, offsets)).sum(axis=0)
            density *= np.exp((squares.min() - squares) / 2).reshape(grid.shape)
            steady = not any(g.axes for g in self.equations.diffusion)
            if steady and is_affine(self.equations.drift, len(grid.shape)):
                return density
        rate = 1.1 * busiest(jumps)
        weights = np.zeros(int(min(20 * max(grid.shape) ** 2, 1 + _SETTLING_WORK / grid.size)))
        weights[-1] = 1
        chain = Stencil(grid.shape, [(up / rate, down / rate) for up, down in jumps])
        return chain.walk(density.ravel(), weights).reshape(grid.shape)

    @cached_property
    def edge(self) -> Floats:
        """One row, which is 1 in the outermost cells."""
        edge = np.full(self.grid.shape, float(self.grid.size > 1))
        edge[(slice(1, -1),) * edge.ndim] = 0
        return edge.reshape(1, -1)

    @cached_property
    def edge_alarm(self) -> float:
        """A worrying probability at the edge. A wall that the state should lean on raises none."""
        return _EDGE_ALARM + _EDGE_OVER_PRIOR * float((self.edge * self.prior).sum())

    @cached_property
    def edge_and_states(self) -> Floats:
        return np.vstack((self.edge, self.grid.flat(self.grid.coordinates)))


def _checked(multigrid: Multigrid) -> steps.Step:
    def solve(b: Floats) -> Floats:
        solution = multigrid.solve(b)
        if not solution.residual < 1e-2:
            raise Unconverged('multigrid did not converge on this model; use solver = "direct"')
        return solution.x

    return solve
