"""What a kernel's key notices, and what it doesn't."""

import sys
import types

import pytest

from sigstream_hardware.jit import classes
from sigstream_hardware.jit.compiler.fingerprint import fingerprint

PARTS = '''
import enum
from typing import NamedTuple
import numpy as np
from sigstream_hardware.jit.classes import Compiled, Vector
from sigstream_hardware.jit.kernels import inner, kernel
from sigstream_hardware.jit.vectors import picker

GAIN, UNUSED, SIZES, TABLE, LIMIT = 0.5, 1, (1, (2, 3)), np.arange(4.0), 9
pick = picker([0, 1])

class Pair(NamedTuple):
    first: float
    second: float = 7.0

class Mode(enum.IntEnum):
    FAST = 11

@inner
def leaf(x, bias=0.25):
    """A docstring."""
    return GAIN * x + bias + SIZES[1][0] + TABLE[0] + Pair(x).second + Mode.FAST  # A comment.

class Inside(Compiled):
    count: int
    @property
    def level(self): return leaf(1.0) + 100

class Outside(Compiled):
    inside: Inside
    weights: Vector
    def step(self): return pick(self.inside.level)
    def save(self): return "for Python alone"
'''
MAIN = """
import parts
from sigstream_hardware.jit.kernels import kernel

@kernel
def main(outside): return outside.step() + (lambda: parts.LIMIT)()
"""


@pytest.fixture
def key(monkeypatch):
    def key(old="", new=""):
        assert old in PARTS
        monkeypatch.setattr(classes, "_kinds", {})
        modules = []
        for name, text in (("parts", PARTS.replace(old, new, 1)), ("main", MAIN)):
            modules.append(module := types.ModuleType(name))
            monkeypatch.setitem(sys.modules, name, module)
            exec(compile(text, f"/{id(module)}/{name}.py", "exec"), vars(module))
        return fingerprint(modules[1].main, modules[0].Outside._numba_type_)

    return key


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("GAIN * x", "GAIN / x"),
        ("= 0.5,", "= 0.6,"),
        ("(2, 3)", "(2.0, 3)"),
        ("arange(4.0)", "ones(4)"),
        (", 9\n", ", 10\n"),
        ("[0, 1]", "[1, 0]"),
        ("7.0", "8.0"),
        ("= 11", "= 12"),
        ("0.25", "0.3"),
        ("@inner", "@kernel"),
        ("+ 100", "+ 101"),
        ("count: int", "count: float"),
        ("    inside: Inside\n", "    before: int\n    inside: Inside\n"),
    ],
)
def test_an_edit_to_anything_that_a_kernel_uses_changes_its_key(key, old, new):
    assert key(old, new) != key()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("A docstring", "Another"),
        ("# A comment", "\n\n# Another, which moves the lines"),
        ("0.5, 1,", "0.5, 2,"),
        ("for Python alone", "changed"),
    ],
)
def test_other_edits_and_the_place_of_the_files_do_not(key, old, new):
    assert key(old, new) == key()
