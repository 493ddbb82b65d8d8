"""What it takes to run the same compiled class in single precision as well as in double."""

import inspect
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sigstream_hardware.jit.compiler import processor

_HAS_MODE = processor.present().triple.startswith("x86_64")
_FLUSHING = 0x8040  # The bits of MXCSR that take subnormal results and operands as zero.
_WORD = ir.IntType(32)


class Variant:
    """`class B(Variant, A)` has all of the compiled class A, with the types that B annotates."""

    def __init_subclass__(cls) -> None:
        _, original = cls.__bases__
        for name, member in vars(original).items():
            if not name.startswith("__") and name not in vars(cls):
                setattr(cls, name, member)
        cls.__annotations__ = inspect.get_annotations(original) | inspect.get_annotations(cls)
        super().__init_subclass__()


def _exchange_mode(builder: Any, change: Callable[[Any], Any]) -> Any:
    """Set the thread's floating-point mode to `change` of it, and return it as it was."""
    if not _HAS_MODE:
        return _WORD(0)
    slot = cgutils.alloca_once(builder, _WORD)
    kind = ir.FunctionType(ir.VoidType(), [slot.type])
    read, write = (
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{name}")
        for name in ("stmxcsr", "ldmxcsr")
    )
    builder.call(read, [slot])
    before = builder.load(slot)
    builder.store(change(before), slot)
    builder.call(write, [slot])
    return before


def _flush_subnormals(_typing: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, _values: Any) -> Any:
        return _exchange_mode(builder, lambda mode: builder.or_(mode, _WORD(_FLUSHING)))

    return types.uint32(), generate


def _restore_mode(_typing: Any, _mode: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        _exchange_mode(builder, lambda _: values[0])

    return types.void(types.uint32), generate


# A fading single soon becomes subnormal, which some x86 processors take a hundred times as long
# over. From the first of these calls in a kernel they count as zero, until the second is given what
# the first returned. Nothing between the two may raise an exception.
flush_subnormals: Callable[[], int] = intrinsic(_flush_subnormals)
restore_mode: Callable[[int], None] = intrinsic(_restore_mode)
