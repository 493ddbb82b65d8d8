"""A diffusion as a Markov chain that jumps between neighbouring cells and reflects at the edges.

With drift f, D = diffusion²/2 and cells of width h, the rates of jumping up and down an axis are

    kushner:  D/h² + max(±f, 0)/h                 at the cell; first order in h
    fitted:   D/h² · B(∓z),  z = (f − D′)h/D      at the face between cells; second order

where B(z) = z/(eᶻ − 1). The second is Scharfetter and Gummel's exponential fitting: its flux is
exact where f and D are constant, so it adds almost none of the false diffusion of the first.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sigstream_hardware.multigrid.transfer import bracket
from sigstream_pipelines.block import Floats
from sigstream_pipelines.detection.zakai.grid import Grid
from sigstream_pipelines.detection.zakai.solving import Scheme

Rates: TypeAlias = list[tuple[Floats, Floats]]


@dataclass(frozen=True)
class Motion:
    """Drift and diffusion on a grid, an array a state, each long only where it varies."""

    grid: Grid
    drift: list[Floats]
    diffusion: list[Floats]
    scheme: Scheme

    def jumps(self, seconds: float) -> Rates:
        """For each axis, the rates of jumping up and down from each cell, times `seconds`."""
        rates = map(self._along, range(len(self.grid.shape)))
        return [(up * seconds, down * seconds) for up, down in rates]

    def coarsened(self, shape: tuple[int, ...]) -> "Motion":
        """The same motion on fewer cells. Interpolating avoids points where a formula may fail."""

        def thinned(values: Floats) -> Floats:
            for axis, n in enumerate(shape):
                if values.shape[axis] > n:
                    lower, upper, share = bracket(n, values.shape[axis])
                    lines = np.moveaxis(values, axis, -1)
                    lines = (1 - share) * lines[..., lower] + share * lines[..., upper]
                    values = np.moveaxis(lines, -1, axis)
            return values

        drift, diffusion = map(thinned, self.drift), map(thinned, self.diffusion)
        return Motion(Grid(self.grid.domain, shape), list(drift), list(diffusion), self.scheme)

    def _along(self, axis: int) -> tuple[Floats, Floats]:
        h = self.grid.spacing[axis]
        fields = np.broadcast_arrays(
            self.drift[axis] / h, (self.diffusion[axis] / h) ** 2 / 2, self.grid.coordinates[axis]
        )
        flow, spread = (np.moveaxis(field, axis, 0) for field in fields[:2])
        up, down = np.zeros(flow.shape), np.zeros(flow.shape)
        if self.scheme == "kushner":
            up[:-1] = (spread + np.maximum(flow, 0))[:-1]
            down[1:] = (spread + np.maximum(-flow, 0))[1:]
        else:
            flow = (flow[1:] + flow[:-1]) / 2 - np.diff(spread, axis=0)
            spread = (spread[1:] + spread[:-1]) / 2
            with np.errstate(all="ignore"):
                against = np.where(flow == 0, spread, abs(flow) / np.expm1(abs(flow) / spread))
            up[:-1] = against + np.maximum(flow, 0)
            down[1:] = against + np.maximum(-flow, 0)
        return np.moveaxis(up, 0, axis), np.moveaxis(down, 0, axis)


def busiest(rates: Rates) -> float:
    """A bound on any cell's total rate of leaving."""
    return max(sum(float((up + down).max()) for up, down in rates), 1e-300)


def balance(up: Floats, down: Floats) -> Floats:
    """The stationary probabilities of a chain on a line, where each face's two flows are equal."""
    rise = np.log(np.maximum(up[:-1], 1e-300)) - np.log(np.maximum(down[1:], 1e-300))
    height = np.concatenate(([0], np.cumsum(rise)))
    weights: Floats = np.exp(height - height.max())
    return weights / float(weights.sum())
