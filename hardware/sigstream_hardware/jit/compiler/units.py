"""Translates one function to LLVM code that only names the kernels it calls.

A caller needs no more than its callees' return types. So when two processes compile the same
kernel, the one that has typed a function first announces the type and translates it, while the
other moves on to the next function.
"""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from numba.core import codegen, compiler, compiler_machinery, errors, funcdesc, typed_passes
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from sigstream_hardware.jit import progress
from sigstream_hardware.jit.compiler import folder
from sigstream_hardware.jit.compiler.claims import Claim
from sigstream_hardware.jit.compiler.keys import Source

_units: dict[Source, "Unit"] = {}
_by_key: dict[str, "Unit"] = {}


class Code(NamedTuple):
    bitcode: bytes
    callees: tuple[str, ...]  # Their keys.


def unit_of(source: Source) -> "Unit":
    """Raises Numba's `TypingError` if the function can't take these arguments."""
    if source not in _units:
        unit = Unit(source)
        _units[source] = _by_key.setdefault(unit.key, unit)
    _units[source].find_type()
    return _units[source]


def forget_sources() -> None:
    """Have keys worked out again, as a program may have changed a constant that they cover."""
    _units.clear()


def holds_addresses(module: Any) -> bool:
    """Such code is good for this process alone."""
    return any(v.name.startswith("numba.dynamic.globals") for v in module.global_variables)


def hide(function: Any) -> None:
    """Let LLVM change or drop a function. Numba finds those that count references by name."""
    function.linkage = "linkonce_odr" if function.name.startswith("NRT_") else "internal"


class Unit:
    """One function for one list of argument types."""

    def __init__(self, source: Source) -> None:
        self.source, self.key = source, source.key()
        self.symbol = f"_ZN{len(self.key)}{self.key}E"  # Numba expects C++'s mangling.
        self.return_type: Any = None
        self._code: Code | None = None
        self._failure: Exception | None = None

    def find_type(self) -> None:
        if self._failure:  # Inference tries a failed call again and again.
            raise self._failure
        if self.return_type is None:
            self.return_type = folder.read(f"{self.key}.type")
        if self.return_type is None:
            try:
                self._translate(unless_taken=True)
            except errors.TypingError as failure:
                self._failure = failure
                raise

    def flags(self) -> Any:
        flags = compiler.Flags()
        cpu_target.options.parse_as_flags(flags, dict(self.source.options))
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        return flags

    def descriptor(self) -> Any:
        """What Numba needs in order to call it."""
        function = self.source.function
        return funcdesc.FunctionDescriptor(
            native=True, modname=function.__module__, qualname=function.__qualname__,
            unique_name=self.key, doc="", typemap=None, calltypes=None, kws=(),
            args=tuple(inspect.signature(function).parameters), argtypes=self.source.arguments,
            restype=self.return_type, mangler=lambda *_, **__: self.symbol,
            env_name=f"_ZN08NumbaEnv{self.key}",
        )  # fmt: skip

    def linked(self) -> Any:
        """An LLVM module of this function and all that it calls."""
        found: dict[str, Code] = {}
        _gather(self.key, found)
        whole, *others = (llvm.parse_bitcode(code.bitcode) for code in found.values())
        for module in others:
            whole.link_in(module)
        return whole

    def _translate(self, *, unless_taken: bool) -> Code | None:
        progress.report(self.source.function.__module__)
        with Claim(f"{self.key}.unit") as claim:

            def typed(return_type: Any) -> None:
                self.return_type = return_type
                taken = not claim.take() or folder.read(f"{self.key}.type") is not None
                if taken and unless_taken:
                    raise _Taken
                folder.write(f"{self.key}.type", return_type)

            library = _Library(cpu_target.target_context.codegen(), self.symbol)
            try:
                result = _Compiler(self, library, typed).compile_extra(self.source.function)
            except _Taken:
                return None
            module = library.finished(result.fndesc.mangled_name)
            self._code = Code(module.as_bitcode(), tuple(library.callees))
            if not holds_addresses(module):
                folder.write(f"{self.key}.unit", self._code)
            return self._code


def _gather(key: str, found: dict[str, Code]) -> bool:
    """Whether all was found. What the cache lacks is made anew, from the nearest known source."""
    if key in found:
        return True
    unit = _by_key.get(key)
    with Claim(f"{key}.unit") as claim:
        code = (unit and unit._code) or claim.outcome()
    if not (code and all(_gather(callee, found) for callee in code.callees)):
        if unit is None or (code := unit._translate(unless_taken=False)) is None:
            return False
        for callee in code.callees:
            _gather(callee, found)
    found[key] = code
    return True


class Reference:
    """Stands for a unit among the libraries that Numba links to a caller."""

    _reload_init = ()

    def __init__(self, unit: Unit) -> None:
        self.unit = unit

    def _ensure_finalized(self) -> None:
        pass

    def _get_module_for_linking(self) -> Any:
        """For a caller that Numba compiles by itself."""
        module = self.unit.linked()
        for function in module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"
        return module


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    def __init__(self, generator: Any, symbol: str) -> None:
        super().__init__(generator, symbol)
        self.callees: dict[str, None] = {}

    def add_linking_library(self, library: Any) -> None:
        if isinstance(library, Reference):
            self.callees[library.unit.key] = None
        elif library is not rtsys.library:
            super().add_linking_library(library)

    def _optimize_functions(self, module: Any) -> None:
        """Numba's own sets up the passes for each mere declaration too."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)

    def finished(self, symbol: str) -> Any:
        """The module, with private copies of the helpers that Numba compiled for it."""
        module = self._final_module
        module.get_function(symbol).name = self.name
        for library in dict.fromkeys(self._linking_libraries):
            module.link_in(library._get_module_for_linking(), preserve=True)
        for function in module.functions:
            if not function.is_declaration and function.name != self.name:
                hide(function)
        return module


class _Taken(Exception):
    """Another process is translating this unit, or has."""


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=True)
class _TellType(compiler_machinery.AnalysisPass):  # type: ignore[misc]
    _name = "sigstream_tell_type"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        state.on_typed(state.return_type)
        return False


class _Compiler(compiler.CompilerBase):  # type: ignore[misc]
    def __init__(self, unit: Unit, library: _Library, on_typed: Callable[[Any], None]) -> None:
        contexts = cpu_target.typing_context, cpu_target.target_context
        super().__init__(*contexts, library, unit.source.arguments, None, unit.flags(), {})
        self.state.on_typed = on_typed

    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_TellType, typed_passes.NopythonTypeInference)
        passes.finalize()
        return [passes]
