"""Compiles kernels beforehand for machines other than this one, as an image needs.

They are made for each level of the architecture, and none is run, so this machine may be of any.
A process that has no kernel for its own processor takes that of the highest level that it can run.

A kernel's constants are part of its key, so they must come out alike on every machine. NumPy's
powers, logarithms and sines don't: work them out with Python's floats and `math`.
"""

import os
import pickle
import pkgutil
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

from sigstream_hardware.jit.compiler import dispatcher, folder, processor
from sigstream_hardware.jit.warming import command_for


def ship(destination: Path = folder.SHIPPED) -> int:
    """Compile the kernels that this process has called, and return how many there are.

    Every process of this installation looks in the default destination. It needs no right to write.
    """
    calls = [(f"{it.__module__}:{it.__qualname__}", types) for it, types in dispatcher.called]
    # The types name `Compiled` classes, whose modules must be imported before they are unpickled.
    modules = [name for name in sys.modules if name.startswith("sigstream_")]
    order = pickle.dumps(modules) + pickle.dumps(calls)

    def compile_for(level: str) -> None:
        with TemporaryDirectory() as cache:
            target = {"NUMBA_CPU_NAME": level, "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": cache}
            subprocess.run(command_for(_compile), input=order, env=os.environ | target, check=True)
            for path in Path(cache).glob(f"*{dispatcher.CODE}{folder.SUFFIX}"):
                shutil.copy(path, destination)

    destination.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor() as pool:
        list(pool.map(compile_for, processor.levels()))
    return len(calls)


def _compile() -> None:
    for module in pickle.load(sys.stdin.buffer):
        import_module(module)
    for name, types in pickle.load(sys.stdin.buffer):
        if not pkgutil.resolve_name(name).machine_code(types).portable:
            raise ValueError(f"{name} can't be cached: it uses a large global array, or an address")
