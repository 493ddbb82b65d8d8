"""The names under which compiled code is cached. They cover all that the code depends on."""

import sys
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite
import numba
import numpy as np

from sigstream_hardware.jit.compiler import processor
from sigstream_hardware.jit.compiler.fingerprint import fingerprint

_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")
# These shape the code of kernels that don't name them.
_MACHINERY = (
    "classes.py", "instructions.py", "vectors.py",
    "compiler/calls.py", "compiler/layout.py", "compiler/linking.py", "compiler/units.py",
)  # fmt: skip


@dataclass(frozen=True)
class Source:
    """A function, Numba's options for it, and the types of its arguments."""

    function: FunctionType
    options: tuple[tuple[str, Any], ...]
    arguments: tuple[Any, ...]

    def key(self, target: processor.Processor | None = None) -> str:
        """For this process's processor, unless another is given."""
        digest = fingerprint(self._digest, _toolchain(), target or processor.present())
        return f"{self.function.__name__.strip('<>')}-{digest[:32]}"

    @cached_property
    def _digest(self) -> str:
        return fingerprint(self.function, self.options, self.arguments)


@cache
def _toolchain() -> str:
    jit = Path(__file__).parents[1]
    return fingerprint(
        [sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__],
        [repr(getattr(numba.config, name)) for name in _SETTINGS],
        [(jit / name).read_bytes() for name in _MACHINERY],
    )
