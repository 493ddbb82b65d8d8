"""A netlist set running, and what can be learnt from watching it."""

from dataclasses import dataclass
from typing import TextIO

import numpy as np

from sigstream_hardware.systolic import clock
from sigstream_hardware.systolic.arithmetic import DROPPED, LONGEST, OPERATIONS, SHORTEST, Floats
from sigstream_hardware.systolic.netlist import COLUMN, ROW, Netlist
from sigstream_hardware.systolic.signals import CELLS, LATCH, REGISTERS, SIDE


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
            types = {"tag": ("wire", 8), "busy": ("wire", 1)}
            variables = [
                writer.register_var(
                    f"systolic.{array}.cell_{row}_{column}", name, *types.get(name, ("real", 64))
                )
                for array, row, column in self.cells
                for name in clock.TRACED
            ]
            values = np.stack([getattr(self, name) for name in clock.TRACED], axis=2)
            previous = np.full(len(variables), np.nan)
            for time, row in enumerate(values.reshape(len(values), len(variables))):
                writer.change(tick, 10 * time, 1)
                for index in np.flatnonzero(row != previous):
                    whole = clock.TRACED[index % len(clock.TRACED)] in types
                    value = int(row[index]) if whole else float(row[index])
                    writer.change(variables[index], 10 * time, value)
                writer.change(tick, 10 * time + 5, 0)
                previous = row


class Machine:
    """A netlist built of one kind of rotation cell, at one word length. It keeps no state."""

    def __init__(self, net: Netlist, cell: str, mantissa_bits: int) -> None:
        if cell not in CELLS:
            raise ValueError(f"there is no cell {cell!r}; choose from {', '.join(CELLS)}")
        if not SHORTEST <= mantissa_bits <= LONGEST:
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

    def new_registers(self) -> Floats:
        return np.zeros((len(self.table), REGISTERS))

    def run(
        self, feed: Floats, registers: Floats, clocks: int, outlet: int, trace: bool
    ) -> tuple[Floats, Counts, Trace | None]:
        """Change the registers, and give the outlet cell's tag, DOWN and SIDE at each clock."""
        size = len(self.table)
        units = np.zeros((size, clock.BUSY + 1), dtype=np.int64)
        units[:, DROPPED] = self._dropped
        latches, output = np.zeros((2, size, LATCH)), np.empty((clocks, SIDE + 1))
        seen = np.empty((clocks if trace else 0, size, len(clock.TRACED)))
        clock.run(self.table, self.cell, feed, registers, latches, units, outlet, output, seen)
        counts = Counts(
            clocks,
            dict(zip(OPERATIONS, units.sum(axis=0).tolist(), strict=False)),
            {name: len(cells) for name, cells in self._arrays.items()},
            {name: int(units[cells, clock.BUSY].sum()) for name, cells in self._arrays.items()},
        )
        return output, counts, self._trace(seen) if trace else None

    def _trace(self, seen: Floats) -> Trace:
        places = [
            (name, int(self.table[cell, ROW]), int(self.table[cell, COLUMN]))
            for name, cells in self._arrays.items()
            for cell in cells
        ]
        return Trace(places, *np.moveaxis(seen[:, np.concatenate([*self._arrays.values()])], 2, 0))
