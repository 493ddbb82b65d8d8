"""The clock. On each tick a cell sees its own registers and the latches of the tick before.

There are two banks of latches, one read and one written, so no cell can see what another does on
the same tick, and the order in which they are visited doesn't matter.
"""

from sigstream_hardware.jit.kernels import inlined, kernel
from sigstream_hardware.systolic import netlist as wire
from sigstream_hardware.systolic.arithmetic import (
    ADDITIONS,
    DIVISIONS,
    MULTIPLICATIONS,
    ROOTS,
    Floats,
    Ints,
    plus_product,
    rounded,
)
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
    DOWN,
    ENERGY,
    GRAM_SCHMIDT_1,
    HELD,
    IDLE,
    KEPT,
    PORT,
    PRODUCT,
    RESIDUAL,
    RIGHT1,
    RIGHT2,
    RIGHT3,
    ROTATION,
    SIDE,
    SOLVE,
    STRIP1,
    STRIP1_FIRST,
    STRIP2,
    STRIP2_FIRST,
    TAG,
    TOTAL,
)
from sigstream_hardware.systolic.whitening import (
    cholesky_boundary_cell,
    eliminating_cell,
    product_cell,
)

BUSY = 5  # The place in a cell's unit that counts the ticks on which it did arithmetic.
TRACED = ("tag", "down", "held", "busy")


@kernel(_nrt=False)
def run(
    table: Ints,
    cell: int,
    feed: Floats,
    registers: Floats,
    latches: Floats,
    units: Ints,
    outlet: int,
    output: Floats,
    trace: Floats,
) -> None:
    """Tick once for each row of `output`, which gets the start of the outlet cell's latch.

    `trace`, unless empty, gets what TRACED names for every tick and cell.
    """
    for index in range(len(table)):
        for register in range(registers.shape[1]):
            registers[index, register] = rounded(units[index], registers[index, register])
    for tick in range(len(output)):
        was, now = latches[tick & 1], latches[1 - (tick & 1)]
        for index in range(len(table)):
            wires, unit, out = table[index], units[index], now[index]
            busy = False
            if wires[wire.KIND] == PORT:
                _port(unit, wires, feed, tick, out)
            else:
                out[TAG] = was[wires[wire.CONTROL], TAG]
                if out[TAG] != IDLE:
                    before = _operations(unit)
                    _fire(unit, wires, cell, was, registers[index], out)
                    busy = _operations(unit) > before
                    unit[BUSY] += busy
            if len(trace):
                seen = trace[tick, index]
                seen[0], seen[1] = out[TAG], out[DOWN] if out[TAG] != IDLE else 0.0
                seen[2], seen[3] = registers[index, HELD], busy
        for field in range(output.shape[1]):
            output[tick, field] = now[outlet, field]


@inlined
def _operations(unit: Ints) -> int:
    return int(unit[ADDITIONS] + unit[MULTIPLICATIONS] + unit[DIVISIONS] + unit[ROOTS])


@inlined
def _port(unit: Ints, wires: Ints, feed: Floats, tick: int, out: Floats) -> None:
    slot = tick - wires[wire.SKEW]
    out[TAG] = feed[slot, wires[wire.TAG_FEED]] if 0 <= slot < len(feed) else IDLE
    if out[TAG] != IDLE:
        out[DOWN] = rounded(unit, feed[slot, wires[wire.DOWN_FEED]])
        out[SIDE] = rounded(unit, feed[slot, wires[wire.SIDE_FEED]])


@inlined
def _fire(unit: Ints, wires: Ints, cell: int, was: Floats, own: Floats, out: Floats) -> None:
    kind, row, column, tag = wires[wire.KIND], wires[wire.ROW], wires[wire.COLUMN], int(out[TAG])
    above, left, lag = was[wires[wire.ABOVE]], was[wires[wire.LEFT]], tag - 1 - row
    if kind == DELAY:
        out[DOWN] = above[DOWN]
    elif kind == RESIDUAL:
        b, sigma = above[DOWN], above[SIDE]
        out[DOWN], out[SIDE] = -b if tag == SOLVE else residual_cell(unit, cell, b, sigma), sigma
    elif kind < RESIDUAL:
        above = was[wires[wire.ABOVE + tag]]
        # A row that has been round the array keeps its σ. For a new one it comes with the tag.
        sigma = (above if tag in (STRIP2_FIRST, STRIP2) else was[wires[wire.CONTROL]])[SIDE]
        _qr_cell(unit, kind, row == 0, cell, own, above, left, sigma, out)
    elif kind == PRODUCT:
        product_cell(unit, lag, own, above, left[RIGHT1 if column else DOWN], out)
    elif kind == CHOLESKY and row == column:
        cholesky_boundary_cell(unit, lag, own, above[DOWN], out)
    else:  # The diagonal of the inverse array makes its own identity.
        b = above[DOWN] if row != column else 1.0 if lag == 0 else 0.0
        eliminating_cell(unit, lag, own, b, left[RIGHT1], out)


@inlined
def _qr_cell(
    unit: Ints,
    kind: int,
    top: bool,
    cell: int,
    own: Floats,
    above: Floats,
    left: Floats,
    sigma: float,
    out: Floats,
) -> None:
    tag, b, energy = out[TAG], above[DOWN], above[ENERGY]
    if kind != BOUNDARY:
        out[RIGHT1], out[RIGHT2], out[RIGHT3] = left[RIGHT1], left[RIGHT2], left[RIGHT3]
        out[SIDE] = left[SIDE]
    if kind == ROTATION and tag > STRIP1:
        return
    if tag == SOLVE:
        if kind == BOUNDARY:
            solving_cell(unit, cell, own[KEPT], b, sigma, out)
        else:
            out[DOWN] = plus_product(unit, b, -left[RIGHT1], own[KEPT])
        return
    if top and cell == GRAM_SCHMIDT_1:
        energy = own[TOTAL] = plus_product(unit, own[TOTAL], b, b)
    held = 0.0 if tag == (STRIP1_FIRST if kind == ROTATION else STRIP2_FIRST) else own[HELD]
    if kind == BOUNDARY:
        own[HELD] = boundary_cell(unit, cell, held, b, sigma, energy, out)
    else:
        own[HELD] = internal_cell(unit, cell, held, b, energy, out)
    if tag > STRIP1:
        own[KEPT] = own[HELD]
