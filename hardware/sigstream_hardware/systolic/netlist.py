"""How cells are wired together. A netlist is a table with a row for each cell."""

from dataclasses import dataclass, field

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
)

# Columns of the table. A cell takes its tag from CONTROL, and reads LEFT and ABOVE. At the top of a
# QR array the tag works a switch: the cell above is ABOVE + tag. Elsewhere those are all the same.
KIND, ROW, COLUMN, CONTROL, LEFT, ABOVE = range(6)
WIDTH = ABOVE + len(signals.TAGS)
# A port reads three columns of the feed, SKEW clocks late.
SKEW, TAG_FEED, DOWN_FEED, SIDE_FEED = range(ROW, ROW + 4)

GROUND = 0  # The cell, and the column of the feed, that is always zero.


@dataclass
class Netlist:
    """Cells are known by their number. `arrays` names the array that each belongs to."""

    rows: list[list[int]] = field(default_factory=lambda: [[PORT] + [GROUND] * (WIDTH - 1)])
    arrays: list[str] = field(default_factory=lambda: ["wiring"])
    feed_width: int = 1

    def table(self) -> Ints:
        return np.array(self.rows, dtype=np.int64)

    def feed_columns(self, count: int) -> range:
        self.feed_width += count
        return range(self.feed_width - count, self.feed_width)

    def port(self, skew: int, tag: int, down: int = GROUND, side: int = GROUND) -> int:
        return self._append("wiring", [PORT, skew, tag, down, side])

    def cell(
        self,
        array: str,
        kind: int,
        place: tuple[int, int],
        above: int,
        left: int = GROUND,
        control: int | None = None,
    ) -> int:
        wires = [above if control is None else control, left, *[above] * len(signals.TAGS)]
        return self._append(array, [kind, *place, *wires])

    def switch(self, cell: int, source: int, *tags: int) -> None:
        """Under these tags, `cell` takes its data from `source`."""
        for tag in tags:
            self.rows[cell][ABOVE + tag] = source

    def delayed(self, source: int, clocks: int) -> int:
        for _ in range(clocks):
            source = self.cell("wiring", DELAY, (0, 0), source)
        return source

    def _append(self, array: str, row: list[int]) -> int:
        self.rows.append(row + [GROUND] * (WIDTH - len(row)))
        self.arrays.append(array)
        return len(self.rows) - 1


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
