"""The in-place, two-strip Kalman array of Chen and Yao's section 4.2, with its whitening arrays.

An n×n triangle holds the square-root information, beside an n×(n + 1) rotation array whose last
column holds the right-hand side. A step sends 3n + m rows through them, one a clock:

    n rows   first strip    whitened [−F | I | c]; the rotation array gives out the second strip
    n rows   identity       solves for the estimate of the step before
    n rows   second strip   wired back to the top, into the emptied triangle
    m rows   measurements   whitened [H | y]

A row needs 2n clocks to come back to the top. In the paper's order, with the identity last, only
the m measurements could fill the wait, and a step would take max(4n, 3n + m) clocks. Here the
identity fills it, reading a second register in each cell that the first strip leaves alone.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sigstream_hardware.systolic import signals
from sigstream_hardware.systolic.arithmetic import LONGEST, Floats, Ints
from sigstream_hardware.systolic.emulator import Counts, Emulator, Trace
from sigstream_hardware.systolic.netlist import (
    Netlist,
    Whitener,
    add_qr,
    add_whitener,
    whitening_clocks,
)
from sigstream_hardware.systolic.rotations import fresh_sigma, innovation_variance
from sigstream_hardware.systolic.signals import (
    MEASURE,
    SOLVE,
    STRIP1,
    STRIP1_FIRST,
    STRIP2,
    STRIP2_FIRST,
)

# The Gram-Schmidt cells carry a row's weight as 1 − σ, which loses the small weights that the
# second strip is made of.
KALMAN_CELLS = signals.CELLS[: signals.GRAM_SCHMIDT_1]


@dataclass(frozen=True)
class Steps:
    """A run's input, an entry for each sample: x' = F·x + c + N(0, Q) and y = H·x' + N(0, R).

    Q and R are positive definite. Where `moves` is false, the state stays as it is.
    """

    moves: NDArray[np.bool_]
    F: Floats
    Q: Floats
    c: Floats
    H: Floats
    R: Floats
    y: Floats


@dataclass(frozen=True)
class Results:
    """A run's output, a row for each sample.

    residuals, spreads: each whitened measurement's residual, and the variance of its innovation.
    clocks: when the last element of each x left the array.
    triangle: the registers at the end, from which the next run goes on.
    """

    x: Floats
    variances: Floats
    residuals: Floats
    spreads: Floats
    clocks: Ints
    triangle: Floats
    counts: Counts
    trace: Trace | None


class KalmanArray:
    """The arrays for one size of model. It keeps no state, so threads may share it."""

    def __init__(self, n: int, m: int, cell: str, mantissa_bits: int = LONGEST) -> None:
        if cell not in KALMAN_CELLS:
            raise ValueError(f"the Kalman array's cell is one of {', '.join(KALMAN_CELLS)}")
        net, lead = Netlist(), whitening_clocks(max(n, m))
        self._n, self._m, self._latency = n, m, lead + 3 * n + 1
        self._process = process = add_whitener(net, "process", n, 2 * n + 1, lead)
        self._sensor = sensor = add_whitener(net, "sensor", m, n + 1, lead)
        self._qr = qr = add_qr(net, n, rotation_columns=n, skew=lead)
        for top, whitened in zip(qr.top, process.bottom, strict=True):
            net.switch(top, whitened, STRIP1_FIRST, STRIP1)
        for j, top in enumerate([*qr.top[:n], qr.top[-1]]):
            wait = n if j == n else 0  # The column of b lies beyond the rotation array.
            net.switch(top, net.delayed(qr.bottom[n + j], wait), STRIP2_FIRST, STRIP2)
            net.switch(top, net.delayed(sensor.bottom[j], wait), MEASURE)
        self.emulator = Emulator(net, cell, mantissa_bits)

    def triangle_of(self, equations: Floats, variances: Floats) -> Floats:
        """The registers that hold [U | z], with U unit upper triangular, and these variances."""
        cell = self.emulator.cell
        weights = 1 / (np.sqrt(variances) if cell == signals.GIVENS else variances)
        triangle = equations * (1.0 if cell == signals.FAST_GIVENS else weights[:, np.newaxis])
        np.fill_diagonal(triangle, weights)
        return triangle

    def run(self, triangle: Floats, steps: Steps, trace: bool = False) -> Results:
        """Load the registers, send the steps through, and tick until the last result is out."""
        self._check(triangle, steps)
        feed, registers, qr = self._feed(steps), self.emulator.new_registers(), self._qr
        registers["held"][qr.triangle] = registers["kept"][qr.triangle] = np.triu(triangle)
        clocks = len(feed) + self._latency
        output, counts, seen = self.emulator.run(feed, registers, clocks, qr.residual, trace)
        solving = np.flatnonzero(output["tag"] == SOLVE).reshape(-1, self._n)
        measuring = np.flatnonzero(output["tag"] == MEASURE).reshape(-1, self._m)
        with np.errstate(all="ignore"):
            spreads = innovation_variance(self.emulator.cell, output["side"][measuring])
        return Results(
            output["down"][solving],
            output["side"][solving],
            output["down"][measuring],
            spreads,
            solving[:, -1],
            registers["held"][qr.triangle],
            counts,
            seen,
        )

    def _check(self, triangle: Floats, steps: Steps) -> None:
        n, m, count = self._n, self._m, max(1, len(steps.moves))
        each = {"F": (n, n), "Q": (n, n), "c": (n,), "H": (m, n), "R": (m, m), "y": (m,)}
        needs = [(name, getattr(steps, name), (count, *shape)) for name, shape in each.items()]
        for name, given, shape in [("the triangle", triangle, (n, n + 1)), *needs]:
            if given.shape != shape:
                raise ValueError(f"{name} should have the shape {shape}, not {given.shape}")

    def _feed(self, steps: Steps) -> Floats:
        """Give each row its slot. Ports send it to its whitening arrays that much earlier."""
        n, m, qr, moves = self._n, self._m, self._qr, steps.moves
        lengths = np.where(moves, 3 * n, n) + m
        ends = np.cumsum(lengths)
        starts = ends - lengths
        first_strip = starts[moves, np.newaxis] + np.arange(n)
        identity = np.append((starts + n * moves)[1:], ends[-1])[:, np.newaxis] + np.arange(n)
        measurements = ends[:, np.newaxis] + np.arange(-m, 0)

        feed = self.emulator.new_feed(int(ends[-1]) + n)
        feed[:, qr.sigma] = fresh_sigma(self.emulator.cell)
        feed[first_strip, qr.tag] = [STRIP1_FIRST] + [STRIP1] * (n - 1)
        feed[first_strip + 2 * n, qr.tag] = [STRIP2_FIRST] + [STRIP2] * (n - 1)
        feed[measurements, qr.tag] = MEASURE
        feed[identity, qr.tag], feed[identity, qr.sigma] = SOLVE, 0.0
        feed[identity, qr.row[:n]] = 1.0
        F, c = steps.F[moves], steps.c[moves, :, np.newaxis]
        # Last state first. A triangular F then stays triangular when it is whitened, and the huge
        # weights of a short step cancel nothing.
        dynamics = [part[:, ::-1] for part in (-F, np.broadcast_to(np.eye(n), F.shape), c)]
        _whiten(feed, self._process, first_strip, steps.Q[moves, ::-1, ::-1], dynamics)
        _whiten(feed, self._sensor, measurements, steps.R, [steps.H, steps.y[..., np.newaxis]])
        return feed


def _whiten(
    feed: Floats, whitener: Whitener, slots: Ints, covariance: Floats, equations: list[Floats]
) -> None:
    feed[slots, whitener.tag] = np.arange(1, slots.shape[1] + 1)
    feed[slots[..., np.newaxis], whitener.covariance] = covariance
    feed[slots[..., np.newaxis], whitener.equations] = np.concatenate(equations, axis=2)
