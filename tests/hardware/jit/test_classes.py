"""Objects that Python and kernels share."""

import copy
import ctypes
import pickle

import numpy as np
import pytest

from sigstream_hardware.jit.classes import Compiled, Matrix, Singles
from sigstream_hardware.jit.compiler import layout
from sigstream_hardware.jit.kernels import kernel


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


add = kernel(lambda table, row: table.add(row))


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
    @kernel
    def replace(table):
        table.rows = np.zeros((2, 3))

    with pytest.raises(TypeError, match="can't replace rows"):
        replace(Table())


def test_a_part_of_another_class_is_refused():
    with pytest.raises(TypeError, match="tally should be a Tally"):
        Table().tally = Table()


def test_another_layout_of_arrays_is_refused(monkeypatch):
    monkeypatch.setattr(layout, "ARRAY_FIELDS", ("data", *layout.ARRAY_FIELDS))
    layout.check.cache_clear()
    with pytest.raises(RuntimeError, match=r"can't run on Numba .* the fields of an array are"):
        kernel(lambda: 0)()


def test_another_size_of_numbers_is_refused(monkeypatch):
    monkeypatch.setitem(layout.NUMBERS, int, ctypes.c_int32)
    layout.check.cache_clear()
    with pytest.raises(RuntimeError, match="the bytes of int64 are 8, not 4"):
        kernel(lambda: 0)()
