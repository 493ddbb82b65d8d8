"""A netlist set running, and what can be learnt from watching it."""

from dataclasses import dataclass
from typing import TextIO

import numpy as np

from sigstream_hardware.systolic import clock
from sigstream_hardware.systolic.arithmetic import ARITHMETIC, LONGEST, OPERATIONS, SHORTEST, Floats
from sigstream_hardware.systolic.netlist import Netlist
from sigstream_hardware.systolic.signals import CELLS, LATCH, REGISTERS, Records


@dataclass(frozen=True)
class Counts:
    """What a run took. `cells` and `busy`, the cell-clocks spent on arithmetic, are by array."""

    clocks: int
    operations: dict[str, int]
    cells: dict[str, int]
    busy: dict[str, int]

    @property
    def cell_use(self) -> float:
        """The share of all cell-clocks that were spent on arithmetic."""
        return sum(self.busy.values()) / max(1, self.clocks * sum(self.cells.values()))


@dataclass(frozen=True)
class Trace:
    """Every cell on every clock. `cells` lists (array, row, column); the rest are (clocks, cells).

    tag: what the wave in the cell is for, or 0. down: what the cell sent down. held: its register.
    busy: whether it did arithmetic.
    """

    cells: list[tuple[str, int, int]]
    tag: Floats
    down: Floats
    held: Floats
    busy: Floats

    def write_vcd(self, stream: TextIO) -> None:
        """Write a value change dump for a waveform viewer, at 10 ns a clock."""
        from vcd import VCDWriter

        with VCDWriter(stream, timescale="1 ns", date="", version="sigstream") as writer:
            tick = writer.register_var("systolic", "clock", "wire", size=1)
            names = clock.TRACED.names or ()
            types = {"tag": ("wire", 8), "busy": ("wire", 1)}
            variables = [
                writer.register_var(
                    f"systolic.{array}.cell_{row}_{column}", name, *types.get(name, ("real", 64))
                )
                for array, row, column in self.cells
                for name in names
            ]
            values = np.stack([getattr(self, name) for name in names], axis=2)
            previous = np.full(len(variables), np.nan)
            for time, row in enumerate(values.reshape(len(values), len(variables))):
                writer.change(tick, 10 * time, 1)
                for index in np.flatnonzero(row != previous):
                    whole = names[index % len(names)] in types
                    value = int(row[index]) if whole else float(row[index])
                    writer.change(variables[index], 10 * time, value)
                writer.change(tick, 10 * time + 5, 0)
                previous = row


class Emulator:
    """A netlist built of one kind of rotation cell, at one word length. It keeps no state."""

    def __init__(self, net: Netlist, cell: str, mantissa_bits: int) -> None:
        if cell not in CELLS:
            raise ValueError(f"there is no cell {cell!r}; choose from {', '.join(CELLS)}")
        if mantissa_bits not in range(SHORTEST, LONGEST + 1):
            raise ValueError(f"mantissa_bits should be from {SHORTEST} to {LONGEST}")
        self.cell = CELLS.index(cell)
        self.table = net.table()
        self._dropped = LONGEST - mantissa_bits
        self._feed_width = net.feed_width
        names = np.array(net.arrays)
        self._arrays = {
            name: np.flatnonzero(names == name) for name in net.arrays if name != "wiring"
        }

    def new_feed(self, slots: int) -> Floats:
        """What the ports will read, a row a clock: idle until it is filled in."""
        return np.zeros((slots, self._feed_width))

    def new_registers(self) -> Records:
        return np.zeros(len(self.table), REGISTERS)

    def run(
        self, feed: Floats, registers: Records, clocks: int, outlet: int, trace: bool
    ) -> tuple[Records, Counts, Trace | None]:
        """Change the registers, and give the outlet cell's latch at each clock."""
        size = len(self.table)
        units = np.zeros(size, ARITHMETIC)
        units["dropped"] = self._dropped
        state = clock.Cells(self.table, registers, units, np.zeros((2, size), LATCH))
        output = np.empty(clocks, LATCH)
        seen = np.empty((clocks if trace else 0, size), clock.TRACED)
        clock.run(state, self.cell, feed, outlet, output, seen)
        counts = Counts(
            clocks,
            {name: int(units[count].sum()) for count, name in OPERATIONS.items()},
            {name: len(cells) for name, cells in self._arrays.items()},
            {name: int(units["busy"][cells].sum()) for name, cells in self._arrays.items()},
        )
        return output, counts, self._trace(seen) if trace else None

    def _trace(self, seen: Records) -> Trace:
        places = [
            (name, int(wires["row"]), int(wires["column"]))
            for name, cells in self._arrays.items()
            for wires in self.table[cells]
        ]
        shown = seen[:, np.concatenate([*self._arrays.values()])]
        return Trace(places, shown["tag"], shown["down"], shown["held"], shown["busy"])
