"""The clock. On each tick a cell sees its own registers and the latches of the tick before.

There are two banks of latches, one read and one written, so no cell can see what another does on
the same tick, and the order in which they are visited doesn't matter.
"""

from typing import NamedTuple

import numpy as np

from sigstream_hardware.jit.kernels import inlined, inner
from sigstream_hardware.systolic.arithmetic import (
    Arithmetic,
    Floats,
    plus_product,
    rounded,
)
from sigstream_hardware.systolic.netlist import Wires
from sigstream_hardware.systolic.rotations import (
    boundary_cell,
    internal_cell,
    residual_cell,
    solving_cell,
)
from sigstream_hardware.systolic.signals import (
    BOUNDARY,
    CHOLESKY,
    DELAY,
    GRAM_SCHMIDT_1,
    IDLE,
    PORT,
    PRODUCT,
    RESIDUAL,
    ROTATION,
    SOLVE,
    STRIP1,
    STRIP1_FIRST,
    STRIP2,
    STRIP2_FIRST,
    Latch,
    Records,
    Registers,
)
from sigstream_hardware.systolic.whitening import (
    cholesky_boundary_cell,
    eliminating_cell,
    product_cell,
)

TRACED = np.dtype([("tag", float), ("down", float), ("held", float), ("busy", float)], align=True)


class Cells(NamedTuple):
    """A record of each kind for each cell, and of latches in each of the two banks."""

    wires: Records
    registers: Records
    units: Records
    latches: Records


@inner
def run(
    cells: Cells, cell: int, feed: Floats, outlet: int, output: Records, trace: Records
) -> None:
    """Tick once for each record of `output`, which gets the outlet cell's latch.

    `cell` is the kind of rotation. `trace`, unless empty, gets a record for every tick and cell.
    """
    for index in range(len(cells.wires)):
        own, unit = cells.registers[index], cells.units[index]
        own.held, own.kept = rounded(unit, own.held), rounded(unit, own.kept)
    for tick in range(len(output)):
        was, now = cells.latches[tick & 1], cells.latches[1 - (tick & 1)]
        for index in range(len(cells.wires)):
            wires, unit, out = cells.wires[index], cells.units[index], now[index]
            busy = False
            if wires.kind == PORT:
                _port(unit, wires, feed, tick, out)
            else:
                out.tag = was[wires.control].tag
                if out.tag != IDLE:
                    before = _operations(unit)
                    _fire(unit, wires, cell, was, cells.registers[index], out)
                    busy = _operations(unit) > before
                    unit.busy += busy
            if len(trace):
                seen = trace[tick, index]
                seen.tag, seen.down = out.tag, out.down if out.tag != IDLE else 0.0
                seen.held, seen.busy = cells.registers[index].held, busy
        output[tick] = now[outlet]


@inlined
def _operations(unit: Arithmetic) -> int:
    return int(unit.additions + unit.multiplications + unit.divisions + unit.roots)


@inlined
def _port(unit: Arithmetic, wires: Wires, feed: Floats, tick: int, out: Latch) -> None:
    slot = tick - wires.skew
    out.tag = int(feed[slot, wires.tag_feed]) if 0 <= slot < len(feed) else IDLE
    if out.tag != IDLE:
        out.down = rounded(unit, feed[slot, wires.down_feed])
        out.side = rounded(unit, feed[slot, wires.side_feed])


@inlined
def _fire(
    unit: Arithmetic, wires: Wires, cell: int, was: Records, own: Registers, out: Latch
) -> None:
    kind, row, column, tag = wires.kind, wires.row, wires.column, out.tag
    above, left, lag = was[wires.above[IDLE]], was[wires.left], tag - 1 - row
    if kind == DELAY:
        out.down = above.down
    elif kind == RESIDUAL:
        b, sigma = above.down, above.side
        out.down, out.side = -b if tag == SOLVE else residual_cell(unit, cell, b, sigma), sigma
    elif kind < RESIDUAL:
        above = was[wires.above[tag]]
        # A row that has been round the array keeps its σ. For a new one it comes with the tag.
        sigma = (above if tag in (STRIP2_FIRST, STRIP2) else was[wires.control]).side
        _qr_cell(unit, kind, row == 0, cell, own, above, left, sigma, out)
    elif kind == PRODUCT:
        product_cell(unit, lag, own, above, left.right1 if column else left.down, out)
    elif kind == CHOLESKY and row == column:
        cholesky_boundary_cell(unit, lag, own, above.down, out)
    else:  # The diagonal of the inverse array makes its own identity.
        b = above.down if row != column else 1.0 if lag == 0 else 0.0
        eliminating_cell(unit, lag, own, b, left.right1, out)


@inlined
def _qr_cell(
    unit: Arithmetic,
    kind: int,
    top: bool,
    cell: int,
    own: Registers,
    above: Latch,
    left: Latch,
    sigma: float,
    out: Latch,
) -> None:
    tag, b, energy = out.tag, above.down, above.energy
    if kind != BOUNDARY:
        out.right1, out.right2, out.right3 = left.right1, left.right2, left.right3
        out.side = left.side
    if kind == ROTATION and tag > STRIP1:
        return
    if tag == SOLVE:
        if kind == BOUNDARY:
            solving_cell(unit, cell, own.kept, b, sigma, out)
        else:
            out.down = plus_product(unit, b, -left.right1, own.kept)
        return
    if top and cell == GRAM_SCHMIDT_1:
        energy = own.total = plus_product(unit, own.total, b, b)
    held = 0.0 if tag == (STRIP1_FIRST if kind == ROTATION else STRIP2_FIRST) else own.held
    if kind == BOUNDARY:
        own.held = boundary_cell(unit, cell, held, b, sigma, energy, out)
    else:
        own.held = internal_cell(unit, cell, held, b, energy, out)
    if tag > STRIP1:
        own.kept = own.held
