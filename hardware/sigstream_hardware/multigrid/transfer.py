"""Moving probability between two grids of equal cells on one box.

Up is linear interpolation, axis by axis. Down is its transpose, which keeps the total.
"""

import math
from typing import NamedTuple

import numpy as np

from sigstream_hardware.jit.kernels import inner, uint64
from sigstream_hardware.multigrid.stencil import Floats, Integers, Shape


class Bracket(NamedTuple):
    """For each cell of one grid along an axis: its two neighbours on another grid."""

    lower: Integers
    upper: Integers
    share: Floats  # The upper one's.


def bracket(count: int, among: int) -> Bracket:
    """Where each of `count` cells lies `among` so many others."""
    position = np.clip((np.arange(count) + 0.5) * among / count - 0.5, 0, among - 1)
    lower = position.astype(np.int64)
    return Bracket(lower, np.minimum(lower + 1, among - 1), position - lower)


class Transfer:
    def __init__(self, fine: Shape, coarse: Shape) -> None:
        self.fine, self.coarse = fine, coarse
        self.brackets = [bracket(n, m) for n, m in zip(fine, coarse, strict=True)]
        self._axes = [axis for axis, n in enumerate(fine) if coarse[axis] != n]
        # A fine cell holds this share of a coarse cell's probability.
        self.share = math.prod(coarse) / math.prod(fine)

    def restrict(self, values: Floats) -> Floats:
        for axis in self._axes:
            out = np.zeros(len(values) // self.fine[axis] * self.coarse[axis])
            _transfer(values, out, math.prod(self.fine[axis + 1 :]), self.brackets[axis], True)
            values = out
        return values

    def correct(self, x: Floats, correction: Floats) -> None:
        """Add the interpolated coarse `correction` to `x`."""
        values = correction * self.share
        for axis in reversed(self._axes):
            last = axis == self._axes[0]
            out = x if last else np.zeros(len(values) // self.coarse[axis] * self.fine[axis])
            _transfer(out, values, math.prod(self.fine[axis + 1 :]), self.brackets[axis], False)
            values = out


@inner
def _transfer(fine: Floats, coarse: Floats, stride: int, between: Bracket, down: bool) -> None:
    """Add `fine` into `coarse`, or the reverse, along the axis with this stride."""
    lower, upper, share = between
    blocks = len(fine) // (len(share) * stride)
    for block in range(blocks):
        base = block * (len(coarse) // blocks)
        for cell in range(len(share)):
            at, weight = uint64((block * len(share) + cell) * stride), share[cell]
            low, high = uint64(base + lower[cell] * stride), uint64(base + upper[cell] * stride)
            if down:
                for i in range(uint64(stride)):
                    coarse[low + i] += (1 - weight) * fine[at + i]
                for i in range(uint64(stride)):
                    coarse[high + i] += weight * fine[at + i]
            else:
                for i in range(uint64(stride)):
                    fine[at + i] += (1 - weight) * coarse[low + i] + weight * coarse[high + i]
