"""How cells are wired together. A netlist has a record for each cell."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from sigstream_hardware.systolic import signals
from sigstream_hardware.systolic.arithmetic import Ints
from sigstream_hardware.systolic.signals import (
    BOUNDARY,
    CHOLESKY,
    DELAY,
    INTERNAL,
    INVERSE,
    PORT,
    PRODUCT,
    RESIDUAL,
    ROTATION,
    Records,
)

Wires: TypeAlias = Any  # One record of `WIRES`, as kernels see it.

WIRES = np.dtype(
    [
        ("kind", np.int64),
        ("row", np.int64),
        ("column", np.int64),
        # The cell that it takes its tag from, and those that it reads. At the top of a QR array
        # the tag works a switch, so there is a cell above for each tag.
        ("control", np.int64),
        ("left", np.int64),
        ("above", np.int64, len(signals.TAGS)),
        # A port reads three columns of the feed instead, `skew` clocks late.
        ("skew", np.int64),
        ("tag_feed", np.int64),
        ("down_feed", np.int64),
        ("side_feed", np.int64),
    ],
    align=True,
)

GROUND = 0  # The cell, and the column of the feed, that is always zero.


class Netlist:
    """Cells are known by their number. `arrays` names the array that each belongs to."""

    def __init__(self) -> None:
        self.cells: list[Wires] = []
        self.arrays: list[str] = []
        self.feed_width = 1
        self.port(0, GROUND)

    def table(self) -> Records:
        return np.array(self.cells, WIRES)

    def feed_columns(self, count: int) -> range:
        self.feed_width += count
        return range(self.feed_width - count, self.feed_width)

    def port(self, skew: int, tag: int, down: int = GROUND, side: int = GROUND) -> int:
        return self._append(
            "wiring", kind=PORT, skew=skew, tag_feed=tag, down_feed=down, side_feed=side
        )

    def cell(
        self,
        array: str,
        kind: int,
        place: tuple[int, int],
        above: int,
        left: int = GROUND,
        control: int | None = None,
    ) -> int:
        (row, column), control = place, above if control is None else control
        return self._append(
            array, kind=kind, row=row, column=column, control=control, left=left, above=above
        )

    def switch(self, cell: int, source: int, *tags: int) -> None:
        """Under these tags, `cell` takes its data from `source`."""
        for tag in tags:
            self.cells[cell]["above"][tag] = source

    def delayed(self, source: int, clocks: int) -> int:
        for _ in range(clocks):
            source = self.cell("wiring", DELAY, (0, 0), source)
        return source

    def _append(self, array: str, **fields: int) -> int:
        wires = np.zeros((), WIRES)
        for name, value in fields.items():
            wires[name] = value
        self.cells.append(wires)
        self.arrays.append(array)
        return len(self.cells) - 1


@dataclass(frozen=True)
class QR:
    """A QR array in a netlist: its columns of the feed, and its cells. The last column is b."""

    tag: int
    sigma: int
    row: range
    top: list[int]
    bottom: list[int]
    triangle: Ints
    residual: int


def add_qr(net: Netlist, n: int, rotation_columns: int, skew: int) -> QR:
    """A triangle for n unknowns, further columns of internal cells, and the column of b."""
    (tag, sigma), row = net.feed_columns(2), net.feed_columns(n + 1)
    feeds = [*row[:n], *[GROUND] * rotation_columns, row[n]]
    above = [net.port(skew + j, tag, feed, sigma) for j, feed in enumerate(feeds)]
    grid = np.full((n, len(feeds)), GROUND)
    for i in range(n):
        left = GROUND
        for j in range(i, len(feeds)):
            kind = BOUNDARY if i == j else ROTATION if n <= j < len(feeds) - 1 else INTERNAL
            grid[i, j] = above[j] = left = net.cell("qr", kind, (i, j), above[j], left)
    residual = net.cell("qr", RESIDUAL, (n, len(feeds) - 1), above[-1])
    return QR(tag, sigma, row, grid[0].tolist(), above, grid[:, [*range(n), -1]], residual)


@dataclass(frozen=True)
class Whitener:
    """A chain of whitening arrays in a netlist: its columns of the feed, and its last cells."""

    tag: int
    covariance: range
    equations: range
    bottom: list[int]


def whitening_clocks(size: int) -> int:
    """How long a wave takes through the three arrays."""
    return 3 * size


def add_whitener(net: Netlist, name: str, size: int, columns: int, skew: int) -> Whitener:
    """Whitened rows leave it as if from ports with this skew."""
    (tag,), covariance = net.feed_columns(1), net.feed_columns(size)
    equations, skew = net.feed_columns(columns), skew - whitening_clocks(size)
    factors = [net.port(skew + j, tag, feed) for j, feed in enumerate(covariance)]
    inverse = [GROUND] * size
    for i in range(size):
        left = GROUND
        for j in range(i, size):
            factors[j] = left = net.cell(f"{name}_cholesky", CHOLESKY, (i, j), factors[j], left)
        for j in range(i + 1):
            inverse[j] = left = net.cell(f"{name}_inverse", INVERSE, (i, j), inverse[j], left, left)
    sums = [net.port(skew + 2 * size + j, tag, side=feed) for j, feed in enumerate(equations)]
    for i, left in enumerate(inverse):
        for j in range(columns):
            sums[j] = left = net.cell(f"{name}_product", PRODUCT, (i, j), sums[j], left)
    return Whitener(tag, covariance, equations, sums)
