"""A digest of all the source that goes into a kernel, and of no other.

It follows the kernel's bytecode to every name that it uses: constants, other kernels, and the
methods of the `Compiled` objects among its arguments. Comments, line numbers and the place of the
package play no part. It may take in too much, such as a method that only shares its name with one
that is called, but never too little.
"""

import hashlib
import sys
from enum import Enum, EnumType
from functools import partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic

# What comes from these is known by its name. Their versions are in every key of the cache.
_LIBRARIES = {*sys.stdlib_module_names, "llvmlite", "numba", "numpy"}
_PLAIN = (bool, int, float, complex, str, bytes, range, slice, Enum, np.generic, np.dtype)
_COMMONEST = frozenset({str, int, bytes})  # Asked about first, as each other question takes time.


def fingerprint(*roots: object) -> str:
    """Of functions, constants and Numba's types, with all that they refer to."""
    walk = _Walk()
    walk.visit(roots)
    walk.visit_attributes()
    return hashlib.sha256("\n".join(walk.words).encode(errors="backslashreplace")).hexdigest()


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


class _Walk:
    def __init__(self) -> None:
        self.words: list[str] = []
        self._seen: dict[object, int] = {}
        self._names: set[str] = set()  # Any of them may be an attribute of any owner.
        self._owners: list[type | ModuleType] = []

    def visit(self, value: Any) -> None:
        self.words.append(type(value).__name__)
        if type(value) in _COMMONEST:
            self.words.append(repr(value))
        elif value is None:
            pass
        elif isinstance(value, (tuple, list)):
            self.words.append(f"{len(value)} {getattr(value, '_fields', '')}")
            for item in value:
                self.visit(item)
        elif isinstance(value, _PLAIN):
            self.words.append(repr(value.tobytes() if isinstance(value, np.generic) else value))
        elif isinstance(value, np.ndarray):
            content = hashlib.sha256(value.tobytes()).hexdigest()
            self.words.append(f"{value.dtype} {value.shape} {value.strides} {content}")
        elif isinstance(value, frozenset):
            self.visit(sorted(value, key=repr))
        elif isinstance(value, CodeType):
            self._visit_code(value)
        elif isinstance(value, Dispatcher):
            self.visit(
                (value.py_func, repr(sorted(value.targetoptions.items())), repr(value.locals))
            )
        elif isinstance(value, _Intrinsic):
            self.visit(value._defn)
        elif isinstance(value, partial):
            self.visit((value.func, value.args, sorted(value.keywords.items())))
        elif isinstance(value, types.Type):
            self._visit_type(value)
        elif isinstance(value, FunctionType | type | ModuleType):
            self._visit_definition(value)
        elif callable(value):
            self.words.append(
                f"{getattr(value, '__module__', '')} {getattr(value, '__name__', '')}"
            )

    def visit_attributes(self) -> None:
        """Those of our modules and classes that any code visited has named, until none is left."""
        done: set[tuple[int, str]] = set()
        while found := [
            (place, name)
            for place, owner in enumerate(self._owners)
            for name in sorted(self._names & vars(owner).keys())
            if (place, name) not in done and not name.startswith("__")
        ]:
            done.update(found)
            for place, name in found:
                member = vars(self._owners[place])[name]
                self.visit((place, name, member.fget if isinstance(member, property) else member))

    def _visit_type(self, kind: Any) -> None:
        if isinstance(kind, types.Dispatcher):
            self.visit(kind.dispatcher)
        elif isinstance(kind, types.Callable) and hasattr(kind, "options"):
            self.visit((kind.function, sorted(kind.options.items())))
        elif isinstance(kind, types.BaseTuple):
            self.visit((getattr(kind, "instance_class", None), kind.types))
        elif hasattr(kind, "python_class"):
            self.visit((kind.name, kind.python_class, list(kind.fields.items())))
        else:
            self.words.append(kind.name)

    def _visit_definition(self, value: FunctionType | type | ModuleType) -> None:
        if value in self._seen:
            self.words.append(str(self._seen[value]))
            return
        self._seen[value] = len(self._seen)
        module = value.__name__ if isinstance(value, ModuleType) else value.__module__
        self.words.append(f"{module} {getattr(value, '__qualname__', '')}")
        if _is_library(module):
            return
        if isinstance(value, FunctionType):
            self._visit_function(value)
            return
        self._owners.append(value)
        if isinstance(value, EnumType):
            self.visit(list(value.__members__.values()))
        elif isinstance(value, type) and issubclass(value, tuple):
            self.visit((getattr(value, "_fields", ()), value.__new__.__defaults__))

    def _visit_function(self, function: FunctionType) -> None:
        names = self._visit_code(function.__code__, function.__doc__)
        self.visit([(name, function.__globals__.get(name)) for name in sorted(names)])
        self.visit([cell.cell_contents for cell in function.__closure__ or ()])
        self.visit((function.__defaults__, sorted((function.__kwdefaults__ or {}).items())))

    def _visit_code(self, code: CodeType, docstring: str | None = None) -> set[str]:
        """Returns the names in it, and in the functions that it defines."""
        names = set(code.co_names)
        self.visit((code.co_code, code.co_exceptiontable, code.co_names, code.co_varnames))
        self.visit((code.co_argcount, code.co_kwonlyargcount, code.co_flags))
        for constant in code.co_consts:
            if isinstance(constant, CodeType):
                names |= self._visit_code(constant)
            elif docstring is None or constant is not docstring:
                self.visit(constant)
        self._names |= names
        return names
