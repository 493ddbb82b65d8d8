"""Room to work on one block, which all of a thread's filters of one shape share.

It is most of a filter's memory. Shared, it stays in the processor's cache from stream to stream.
"""

from threading import get_ident
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Cube, Cubes, Matrix
from sigstream_hardware.jit.vectors import WIDTH, aligned, padded
from sigstream_pipelines.echo.fsu import ftf, rls


class Scratch(Compiled):
    """No result depends on what an earlier block left here."""

    dtype = np.dtype(np.float64)

    inputs: Cube
    spectra: Cubes
    theta: Matrix
    schur: Matrix
    data: Cubes  # This and the next are for rebuilds.
    orders: Matrix

    def __init__(self, by_ftf: bool, rows: int, groups: int, block: int) -> None:
        dtype = self.dtype
        self.inputs = aligned(groups, 2 * block, WIDTH, dtype=dtype)
        self.spectra = aligned(rows, groups, 2 * block, WIDTH, dtype=dtype)
        self.theta = aligned(2 * block, WIDTH, dtype=dtype)
        self.schur = ftf.workspace(rows, block, dtype) if by_ftf else rls.workspace(block, dtype)
        self.data = aligned(2, groups, 2 * block, WIDTH, dtype=dtype)
        self.orders = aligned(3, 5 * padded(block) + 5 * WIDTH, dtype=dtype)


_in_use: WeakValueDictionary[tuple[Any, ...], Scratch] = WeakValueDictionary()


def borrow(
    kind: type[Scratch], by_ftf: bool, rows: int, groups: int, block: int, turn: int
) -> Scratch:
    """This thread's room. It lasts for as long as a filter holds on to it."""
    key = (get_ident(), kind, by_ftf, rows, groups, block, turn)
    if (scratch := _in_use.get(key)) is None:
        scratch = _in_use[key] = kind(by_ftf, rows, groups, block)
    return scratch
