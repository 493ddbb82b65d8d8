"""The triangular array of Gentleman and Kung, solving least squares a row each clock."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sigstream_hardware.systolic.arithmetic import LONGEST, Floats
from sigstream_hardware.systolic.machine import Counts, Machine, Trace
from sigstream_hardware.systolic.netlist import Netlist, add_qr
from sigstream_hardware.systolic.rotations import fresh_sigma
from sigstream_hardware.systolic.signals import DOWN, MEASURE, SIDE, SOLVE, TAG


@dataclass(frozen=True)
class Solution:
    """x minimises ‖A·x − b‖, and has these variances if those of b are 1.

    residuals: b − A·x for each row, with the x of the rows up to and including it.
    """

    x: Floats
    variances: Floats
    residuals: Floats
    counts: Counts
    trace: Trace | None


def least_squares(
    A: ArrayLike,
    b: ArrayLike,
    *,
    cell: str = "modified-fast-givens",
    mantissa_bits: int = LONGEST,
    trace: bool = False,
) -> Solution:
    """Send the rows of [A | b] through the array, and after them an identity, which yields x.

    The array makes no decisions on rank: A should have independent columns. What an empty cell
    leaves undetermined is NaN.
    """
    A, b = np.asarray(A, dtype=np.float64), np.asarray(b, dtype=np.float64)
    if A.ndim != 2 or not A.size or b.shape != A.shape[:1]:
        raise ValueError(f"A should be a matrix and b a number a row, not {A.shape} and {b.shape}")
    if not (np.isfinite(A).all() and np.isfinite(b).all()):
        raise ValueError("A and b should hold only finite numbers")
    (rows, n), net = A.shape, Netlist()
    qr = add_qr(net, n, rotation_columns=0, skew=0)
    machine = Machine(net, cell, mantissa_bits)
    feed = machine.new_feed(rows + n)
    feed[:rows, qr.tag], feed[:rows, qr.sigma] = MEASURE, fresh_sigma(machine.cell)
    feed[rows:, qr.tag] = SOLVE
    feed[:, qr.row] = np.vstack([np.column_stack([A, b]), np.eye(n, n + 1)])
    clocks = len(feed) + 2 * n + 1
    output, counts, seen = machine.run(feed, machine.new_registers(), clocks, qr.residual, trace)
    solved = output[output[:, TAG] == SOLVE]
    solved[~np.isfinite(solved[:, SIDE])] = np.nan
    residuals = output[output[:, TAG] == MEASURE, DOWN]
    return Solution(solved[:, DOWN], solved[:, SIDE], residuals, counts, seen)
