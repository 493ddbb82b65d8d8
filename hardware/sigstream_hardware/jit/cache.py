"""Saves and loads kernels under a key that covers all that their machine code depends on."""

import pickle
import sys
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize

from sigstream_hardware.jit import folder
from sigstream_hardware.jit.fingerprint import fingerprint

_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")
# These teach Numba types and operators, which a kernel uses without naming them.
_EXTENSIONS = ("classes.py", "instructions.py", "vectors.py")


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """Takes the place of Numba's cache, which knows only the date of a kernel's own file."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        stored = folder.read(self._key(signature))
        return stored and compiler.CompileResult._rebuild(context, *pickle.loads(stored))

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:  # Addresses hold for this process alone.
            folder.write(self._key(signature), serialize.dumps(result._reduce()))

    def _key(self, signature: Any) -> str:
        processor = self._dispatcher.targetctx.codegen().magic_tuple()
        digest = fingerprint(self._dispatcher, signature, processor, _toolchain())
        return f"{self._dispatcher.__name__.strip('<>')}-{digest[:32]}"


@cache
def _toolchain() -> str:
    return fingerprint(
        [sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__],
        [repr(getattr(numba.config, name)) for name in _SETTINGS],
        [Path(__file__).with_name(name).read_text("utf-8") for name in _EXTENSIONS],
    )
