"""Makes the machine code of a kernel that Python calls, and loads it.

The code stands alone: it has its own copy of all that it calls. Fresh or from the cache, the very
same bytes are run. Loading them needs none of Numba's compiler, which is slow to set up.
"""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from numba import _dynfunc
from numba.core import compiler, targetconfig
from numba.core.environment import Environment
from numba.core.registry import cpu_target
from numba.core.runtime import _nrt_python, rtsys

from sigstream_hardware.jit.compiler.units import Unit, hide, holds_addresses


class MachineCode(NamedTuple):
    object_file: bytes
    entry: str  # The symbol of a function with Python's calling convention.
    imports: list[str]
    environments: list[str]  # The variables through which the code finds its `constants`.
    constants: list[Any]
    portable: bool  # Whether it holds no address of this process.


def link(unit: Unit) -> MachineCode:
    generator = cpu_target.target_context.codegen()
    library, environment = generator.create_library(unit.key), Environment({})
    descriptor, flags = unit.descriptor(), unit.flags()
    result = cpu_target.target_context.data_model_manager[unit.return_type]
    if result.contains_nrt_meminfo() and not flags.nrt:
        name = unit.source.function.__qualname__
        raise TypeError(f"{name} counts no references, so it can't return an array to Python")
    context = compiler._make_subtarget(cpu_target.target_context, flags)
    context = context.subtarget(environment=environment, fndesc=descriptor)
    with targetconfig.ConfigStack().enter(flags), context.push_code_library(library):
        context.create_cpython_wrapper(library, descriptor, environment, None, flags.release_gil)
    module = library._final_module
    module.link_in(unit.linked())
    for helper in dict.fromkeys([*library._linking_libraries, rtsys.library]):
        module.link_in(helper._get_module_for_linking(), preserve=True)
    portable = not holds_addresses(module)

    entry = module.get_function(descriptor.llvm_cpython_wrapper_name)
    entry.name = name = f"{unit.key}.entry"
    for function in module.functions:
        if not function.is_declaration and function.name != name:
            hide(function)
    library._optimize_final_module()
    module.verify()

    environments = [v for v in module.global_variables if v.name.startswith("_ZN08NumbaEnv")]
    for index, variable in enumerate(environments):
        variable.name = f"{name}.{index}"
    declared = [v.name for v in (*module.functions, *module.global_variables) if v.is_declaration]
    return MachineCode(
        generator._tm.emit_object(module),
        name,
        [symbol for symbol in declared if not symbol.startswith("llvm.")],
        [variable.name for variable in environments],
        list(environment.consts),
        portable,
    )


def load(code: MachineCode) -> Callable[..., Any]:
    context, generator = cpu_target.target_context, cpu_target.target_context.codegen()
    _export_runtime()
    if not all(map(llvm.address_of_symbol, code.imports)):
        context.refresh()  # Some of Numba's modules export symbols when they are imported.
    engine = generator._engine._ee
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.object_file))
    engine.finalize_object()
    environment = Environment({})
    environment.consts[:] = code.constants
    for variable in code.environments:
        generator.set_env(variable, environment)
    address = engine.get_function_address(code.entry)
    function: Callable[..., Any] = _dynfunc.make_function(
        sys.modules[__name__], code.entry, "", address, environment, ()
    )
    return function


@cache
def _export_runtime() -> None:
    """The C functions that allocate arrays and pass them to and from Python."""
    for name, address in _nrt_python.c_helpers.items():
        llvm.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)
