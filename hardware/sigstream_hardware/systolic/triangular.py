"""The triangular array of Gentleman and Kung, solving least squares a row each clock."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sigstream_hardware.systolic.arithmetic import LONGEST, Floats
from sigstream_hardware.systolic.emulator import Counts, Emulator, Trace
from sigstream_hardware.systolic.netlist import Netlist, add_qr
from sigstream_hardware.systolic.rotations import fresh_sigma
from sigstream_hardware.systolic.signals import MEASURE, SOLVE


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
    emulator = Emulator(net, cell, mantissa_bits)
    feed = emulator.new_feed(rows + n)
    feed[:rows, qr.tag], feed[:rows, qr.sigma] = MEASURE, fresh_sigma(emulator.cell)
    feed[rows:, qr.tag] = SOLVE
    feed[:, qr.row] = np.vstack([np.column_stack([A, b]), np.eye(n, n + 1)])
    clocks = len(feed) + 2 * n + 1
    output, counts, seen = emulator.run(feed, emulator.new_registers(), clocks, qr.residual, trace)
    solved = output[output["tag"] == SOLVE]
    determined = np.isfinite(solved["side"])
    x, variances = (np.where(determined, solved[field], np.nan) for field in ("down", "side"))
    return Solution(x, variances, output["down"][output["tag"] == MEASURE], counts, seen)
