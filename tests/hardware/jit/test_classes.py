"""Objects that Python and kernels share."""

import copy
import os
import pickle
import subprocess
import sys

import numba
import numpy as np
import pytest

from sigstream_hardware.jit.classes import Compiled, Matrix, Singles


class Tally(Compiled):
    count: int
    total: float
    full: bool
    seen: Singles

    def __init__(self):
        self.count, self.total, self.full = 0, 0.5, False
        self.seen = np.zeros(3, np.float32)

    @property
    def mean(self):
        return self.total / self.count

    def add(self, value):
        self.seen[self.count] = value
        self.count += 1
        self.total += value
        self.full = self.count == len(self.seen)


class Table(Compiled):
    tally: Tally
    rows: Matrix

    def __init__(self):
        self.tally, self.rows = Tally(), np.arange(6.0).reshape(2, 3)

    def add(self, row):
        for value in self.rows[row]:
            self.tally.add(value)
        return self.tally.mean


add = numba.njit(lambda table, row: table.add(row))


@pytest.mark.parametrize("call", [add, Table.add], ids=["kernel", "python"])
def test_both_sides_see_what_a_method_does(call):
    table = Table()
    table.tally.total = 3.0
    assert call(table, 1) == 5.0
    assert (table.tally.count, table.tally.total, table.tally.full) == (3, 15.0, True)
    assert table.tally.seen.tolist() == [3, 4, 5]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
def test_a_copy_has_memory_of_its_own(duplicate):
    table = Table()
    twin = duplicate(table)
    assert add(twin, 1) == 12.5 / 3
    assert twin.tally.seen.tolist() == [3, 4, 5]
    assert table.tally.count == 0
    assert not table.tally.seen.any()


@pytest.mark.parametrize("rows", [np.zeros((2, 2)), np.zeros((2, 3), int), np.zeros((3, 2)).T])
def test_an_array_that_kernels_would_misread_is_refused(rows):
    with pytest.raises(TypeError, match="rows should be"):
        Table().rows = rows


def test_a_kernel_cannot_replace_an_array():
    @numba.njit
    def replace(table):
        table.rows = np.zeros((2, 3))

    with pytest.raises(TypeError, match="can't replace rows"):
        replace(Table())


def test_a_cached_kernel_notices_an_edit_to_a_method_in_another_file(tmp_path):
    part = (
        "from sigstream_hardware.jit.classes import Compiled\n"
        "class Part(Compiled):\n"
        "    def answer(self): return {}\n"
    )
    (tmp_path / "main.py").write_text(
        "from part import Part\n"
        "from sigstream_hardware.jit.kernels import kernel\n"
        "@kernel\n"
        "def ask(part): return part.answer()\n"
        "print(ask(Part()), len(ask.stats.cache_hits))\n"
    )

    def run(answer):
        (tmp_path / "part.py").write_text(part.format(answer))
        env = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output(
            [sys.executable, "-B", tmp_path / "main.py"], env=env
        ).split()

    assert [run(1), run(1), run(2)] == [[b"1", b"0"], [b"1", b"1"], [b"2", b"0"]]
