"""Objects that kernels can use, so that a whole block runs as one call without the GIL.

A kernel sees the attributes that a `Compiled` class annotates: numbers, arrays and other such
objects. It may set the numbers, and call the methods and properties, which are compiled with it.
Python sees the same values, and runs the same methods unless they use lanes.

Numba's `jitclass` does as much, but nothing that touches one can be cached on disk.
"""

import ctypes
import inspect
import zlib
from functools import cache
from operator import attrgetter
from types import FunctionType
from typing import Annotated, Any, ClassVar, Self, TypeAlias

import numpy as np
from numba import extending, typeof, types
from numba.core.typing.templates import AttributeTemplate
from numpy.typing import NDArray

from sigstream_hardware.jit.compiler import layout
from sigstream_hardware.jit.compiler.calls import OPTIONS, Callee
from sigstream_hardware.jit.kernels import Floats

Vector: TypeAlias = Annotated[Floats, types.float64[::1]]
Matrix: TypeAlias = Annotated[Floats, types.float64[:, ::1]]
Cube: TypeAlias = Annotated[Floats, types.float64[:, :, ::1]]
Cubes: TypeAlias = Annotated[Floats, types.float64[:, :, :, ::1]]
Singles: TypeAlias = Annotated[NDArray[np.float32], types.float32[::1]]
Flags: TypeAlias = Annotated[NDArray[np.bool_], types.boolean[::1]]
Indices: TypeAlias = Annotated[NDArray[np.intp], types.intp[::1]]
Spectrum: TypeAlias = Annotated[NDArray[np.complex128], types.complex128[::1]]
Spectra: TypeAlias = Annotated[NDArray[np.complex128], types.complex128[:, ::1]]

_kinds: dict[str, "_Kind"] = {}


class Compiled:
    """Keeps the annotated attributes in a C structure. A kernel is given its address."""

    _numba_type_: ClassVar["_Kind"]
    _structure: ctypes.Structure
    _address: int

    def __init_subclass__(cls) -> None:
        hints = inspect.get_annotations(cls)
        cls._numba_type_ = kind = _define(cls, hints)
        for name, member in vars(cls).items():
            if isinstance(member, property) and isinstance(member.fget, FunctionType):
                kind.properties[name] = Callee(member.fget, OPTIONS, kind)
            elif isinstance(member, FunctionType) and not name.startswith("__"):
                kind.methods[name] = Callee(member, OPTIONS, kind)
        for name in kind.numbers:
            setattr(cls, name, property(attrgetter(f"_structure.{name}")))

    def __new__(cls, *_: object, **__: object) -> Self:
        self = super().__new__(cls)
        self._structure = cls._numba_type_.structure()
        self._address = ctypes.addressof(self._structure)
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        kind = self._numba_type_
        if name in kind.numbers:
            setattr(self._structure, name, value)
            return
        declared = kind.fields.get(name)
        if isinstance(declared, _Kind):
            if getattr(value, "_numba_type_", None) is not declared:
                raise TypeError(f"{name} should be a {declared.python_class.__name__}")
            setattr(self._structure, name, value._address)
        elif declared is not None:
            if not _is_of(declared, value) or value.shape != getattr(self, name, value).shape:
                raise TypeError(f"{name} should be an {declared} that keeps its shape")
            setattr(self._structure, name, layout.array_words(value))
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        """A copy must get a structure of its own, which points at its own arrays."""
        names = {*vars(self), *self._numba_type_.fields} - {"_structure", "_address"}
        return {name: getattr(self, name) for name in names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, name, value)


def _is_of(declared: Any, value: Any) -> bool:
    """As `typeof(value) == declared` for a contiguous array, in a tenth of the time."""
    if type(value) is not np.ndarray or value.ndim != declared.ndim:
        return False
    flags = value.flags
    return value.dtype == _dtype_of(declared.dtype) and flags.c_contiguous and flags.writeable


@cache
def _dtype_of(number: Any) -> np.dtype[Any]:
    return np.dtype(str(number.name))


class _Kind(types.Type):  # type: ignore[misc]
    """Numba's type for one class."""

    python_class: type
    fields: dict[str, Any]
    numbers: set[str]  # The names of the fields that are.
    methods: dict[str, Callee]
    properties: dict[str, Callee]
    structure: type[ctypes.Structure]

    def __reduce__(self) -> tuple[Any, ...]:
        return _kind_named, (self.name,)


def _kind_named(name: str) -> _Kind:
    return _kinds[name]


def _define(cls: type, hints: dict[str, Any]) -> _Kind:
    described = {name: _describe(hint) for name, hint in hints.items()}
    fields = {name: numba_type for name, (numba_type, _) in described.items()}
    name = f"{cls.__name__}_{zlib.crc32(cls.__module__.encode()):08x}"
    while name in _kinds:  # Numba tells types apart by their names.
        name += "_"
    kind: _Kind = type(f"{cls.__name__}Kind", (_Kind,), {"python_class": cls})(name)
    slots = [(name, c_type) for name, (_, c_type) in described.items()]
    kind.structure = type("Structure", (ctypes.Structure,), {"_fields_": slots})
    kind.fields, kind.methods, kind.properties = fields, {}, {}
    kind.numbers = {name for name, hint in hints.items() if hint in layout.NUMBERS}
    extending.register_model(type(kind))(extending.models.OpaqueModel)
    _kinds[name] = kind
    return kind


def _describe(hint: Any) -> tuple[Any, Any]:
    """An attribute's type in Numba and in C."""
    if hint in layout.NUMBERS:
        return typeof(hint()), layout.NUMBERS[hint]
    if inspect.isclass(hint) and issubclass(hint, Compiled):
        return hint._numba_type_, ctypes.c_void_p
    (array,) = hint.__metadata__
    return array, layout.array_type(array.ndim)


def _slot(context: Any, builder: Any, kind: _Kind, address: Any, name: str) -> Any:
    offset = context.get_constant(types.intp, getattr(kind.structure, name).offset)
    pointer = context.get_data_type(kind.fields[name]).as_pointer()
    return builder.bitcast(builder.gep(address, [offset]), pointer)


class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _Kind

    def generic_resolve(self, kind: _Kind, name: str) -> Any:
        if name in kind.properties:
            return kind.properties[name].get_call_type(self.context, (), {}).return_type
        return kind.fields.get(name) or kind.methods.get(name)


def _get(context: Any, builder: Any, kind: _Kind, address: Any, name: str) -> Any:
    if name in kind.methods:
        return address
    if getter := kind.properties.get(name):
        signature = getter.get_call_type(context.typing_context, (), {})
        return context.get_function(getter, signature)(builder, [address])
    field, slot = kind.fields[name], _slot(context, builder, kind, address, name)
    if isinstance(field, types.Number | types.Boolean):
        return context.unpack_value(builder, field, slot)
    value = builder.load(slot)  # No kernel replaces it, so loops needn't read it again.
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    if isinstance(field, types.Array):  # With plainly no owner, nothing counts references.
        value = builder.insert_value(value, value.type.elements[0](None), 0)
    return value


def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    (kind, given), (address, value) = signature.args, arguments
    field = kind.fields[name]
    if not isinstance(field, types.Number | types.Boolean):
        raise TypeError(f"a kernel can't replace {name}, which is not a number")
    value = context.cast(builder, value, given, field)
    context.pack_value(builder, field, value, _slot(context, builder, kind, address, name))


def _unbox(_: _Kind, instance: Any, c: Any) -> Any:
    number = c.pyapi.object_getattr_string(instance, "_address")
    address = c.pyapi.long_as_voidptr(number)
    c.pyapi.decref(number)
    return extending.NativeValue(address)


extending.infer_getattr(_Fields)
extending.lower_getattr_generic(_Kind)(_get)
extending.lower_setattr_generic(_Kind)(_set)
extending.unbox(_Kind)(_unbox)
