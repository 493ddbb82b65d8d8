"""A kernel as Python sees it."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from numba.core import compiler, typing
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from sigstream_hardware.jit import progress
from sigstream_hardware.jit.compiler import folder, layout, linking, processor
from sigstream_hardware.jit.compiler.calls import Callee
from sigstream_hardware.jit.compiler.claims import Claim
from sigstream_hardware.jit.compiler.keys import Source
from sigstream_hardware.jit.compiler.units import forget_sources, unit_of
from sigstream_hardware.jit.frames import with_room

# Objects made between collections. The compiler makes millions, and Python's 700 slows it.
_COLLECTION_THRESHOLD = 500_000

CODE = ".code"  # Ends the names of machine code in the cache.

_loaded: dict[str, Callable[..., Any]] = {}
called: list[tuple["Kernel", tuple[Any, ...]]] = []  # With the types of the arguments.


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """Numba picks the code for the arguments' types, and calls `compile` if there is none yet."""

    @cached_property
    def _numba_type_(self) -> Callee:
        return Callee(self.py_func, self.targetoptions)

    def compile(self, arguments: tuple[Any, ...]) -> Any:
        with global_compiler_lock:
            if arguments not in self.overloads:
                code = self.machine_code(arguments)
                if code.entry not in _loaded:
                    _loaded[code.entry] = linking.load(code)
                signature = typing.signature(None, *arguments)
                self.add_overload(
                    compiler.compile_result(
                        entry_point=_loaded[code.entry], signature=signature, objectmode=False
                    )
                )
                called.append((self, arguments))
            return self.overloads[arguments].entry_point

    def machine_code(self, arguments: tuple[Any, ...]) -> linking.MachineCode:
        """From the cache, or else made and put there. None of it is run."""
        layout.check()
        source = self._numba_type_.source(arguments)
        cached = (folder.read(f"{source.key(target)}{CODE}") for target in processor.stand_ins())
        return next(filter(None, cached), None) or with_room(lambda: _build(source))

    def _compilation_chain_init_hook(self) -> None:
        """Numba would search every installed package for extensions, which no kernel uses."""


def _build(source: Source) -> linking.MachineCode:
    name = f"{source.key()}{CODE}"
    with global_compiler_lock, Claim(name) as claim, _compiling(source):
        claim.take()
        forget_sources()
        unit = unit_of(source)  # Whoever has the claim, this much of the work can be shared.
        code: linking.MachineCode | None = claim.outcome(may_postpone=True)
        if code is None:
            code = linking.link(unit)
            if code.portable:
                folder.write(name, code)
        return code


@contextmanager
def _compiling(source: Source) -> Iterator[None]:
    thresholds = gc.get_threshold()
    gc.set_threshold(_COLLECTION_THRESHOLD)
    try:
        progress.report(source.function.__module__)
        Kernel.targetdescr.target_context.refresh()
        yield
    finally:
        progress.report(None)
        gc.set_threshold(*thresholds)
