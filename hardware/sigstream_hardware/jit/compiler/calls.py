"""Numba's type for a kernel or a method as another kernel sees it. A call names a unit."""

import inspect
from itertools import count
from types import FunctionType
from typing import Any

from numba import extending, types
from numba.core import targetconfig, typing
from numba.core.imputils import lower_constant, user_function
from numba.core.registry import cpu_target

from sigstream_hardware.jit.compiler.keys import Source
from sigstream_hardware.jit.compiler.units import Reference, Unit, unit_of

OPTIONS = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": False,
    "forceinline": False,
}

_serials = count()
_declared: set[str] = set()


class Callee(types.Callable):  # type: ignore[misc]
    """With an `owner`, it is a method, and its value in a kernel is the object's address."""

    def __init__(self, function: FunctionType, options: dict[str, Any], owner: Any = None) -> None:
        self.function, self.options, self.owner = function, options, owner
        super().__init__(f"{function.__qualname__}#{next(_serials)}")

    def source(self, arguments: tuple[Any, ...]) -> Source:
        """Unless its options say, a function counts references if its caller does."""
        caller = targetconfig.ConfigStack.top_or_none()
        options = {"_nrt": caller is None or caller.nrt} | self.options
        return Source(self.function, tuple(sorted(options.items())), arguments)

    def get_call_type(self, _context: Any, arguments: Any, keywords: Any) -> Any:
        keywords = dict(keywords)
        if self.owner:
            arguments = (self.owner, *map(types.unliteral, arguments))
            keywords = {name: types.unliteral(kind) for name, kind in keywords.items()}
        parameters = inspect.signature(self.function)
        arguments = typing.fold_arguments(
            parameters, arguments, keywords,
            lambda _index, _parameter, kind: kind,
            lambda _index, _parameter, default: types.Omitted(default),
            lambda _index, _parameter, kinds: types.StarArgTuple(kinds),
        )  # fmt: skip
        signature = typing.signature(self._unit(arguments).return_type, *arguments)
        signature = signature.replace(pysig=parameters)
        return signature.as_method() if self.owner else signature

    def get_call_signatures(self) -> tuple[tuple[()], bool]:
        return (), True

    def get_impl_key(self, signature: Any) -> str:
        return self._unit(signature.args).key

    def _unit(self, arguments: Any) -> Unit:
        unit = unit_of(self.source(tuple(arguments)))
        if unit.key not in _declared:
            _declared.add(unit.key)
            _declare(unit)
        return unit


def _declare(unit: Unit) -> None:
    plain, counts = user_function(unit.descriptor(), ()), unit.flags().nrt

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        context.add_linking_libs([Reference(unit)])
        result = plain(context, builder, signature, arguments)
        if context.enable_nrt and not counts:  # The caller will drop a reference to a view.
            context.nrt.incref(builder, signature.return_type, result)
        return result

    cpu_target.target_context._defns[unit.key].append(call, plain.signature)


extending.register_model(Callee)(extending.models.OpaqueModel)
lower_constant(Callee)(lambda context, *_: context.get_dummy_value())
extending.unbox(Callee)(lambda _kind, _value, c: extending.NativeValue(c.context.get_dummy_value()))
