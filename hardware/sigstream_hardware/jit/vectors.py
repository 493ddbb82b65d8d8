"""Sixteen doubles as one value, for kernels whose loops are too short for automatic vectorising.

Lanes do arithmetic with each other and with floats. LLVM maps them onto whatever vector registers
the processor has. Read as eight complex numbers, they hold the real parts first. Arrays are padded
to a whole number of lanes, which is checked only under NUMBA_BOUNDSCHECK=1.

A product is fused with the sum that it goes straight into. That is decided here and not by the
optimiser, so that a kernel's rounding doesn't depend on what is inlined where.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from sigstream_hardware.jit.compiler import processor
from sigstream_hardware.jit.instructions import check_span, fused, repeated
from sigstream_hardware.jit.kernels import Floats

Lanes: TypeAlias = Any  # They exist only inside kernels.

WIDTH = 16
HALF = WIDTH // 2

# How many of the eight complex numbers make a part, of which the registers can hold eight.
PART = HALF if processor.level() == processor.AVX512 else HALF // 2

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


def aligned(*shape: int) -> Floats:
    """Zeros that start on a cache line."""
    size = int(np.prod(shape))
    raw = np.zeros(size + HALF)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size].reshape(shape)


def padded(length: int) -> int:
    """The next whole number of lanes."""
    return -(-length // WIDTH) * WIDTH


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, count: int) -> None:
        self.vector = ir.VectorType(ir.DoubleType(), count)
        super().__init__(f"Lanes{count}")


_LANES, _PART = _LanesType(WIDTH), _LanesType(2 * PART)
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks)
    return builder.shuffle_vector(first, second, mask)


def _spread(builder: Any, value: Any, vector: Any = _VECTOR) -> Any:
    return value if value.type == vector else repeated(builder, vector, value)


def _turn(builder: Any, value: Any) -> Any:
    half = value.type.count // 2
    picks = [*range(3 * half, 4 * half), *range(half)]
    return _shuffle(builder, value, builder.fneg(value), picks)


def _halves(builder: Any, value: Any) -> list[Any]:
    count = value.type.count // 2
    return [_shuffle(builder, value, value, list(range(at, at + count))) for at in (0, count)]


def _sum(builder: Any, value: Any) -> Any:
    while value.type.count > 1:
        value = builder.fadd(*_halves(builder, value))
    return builder.extract_element(value, ir.IntType(32)(0))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, count: int = WIDTH) -> Any:
    kind, index_kind = signature.args[:2]
    array = context.make_array(kind)(context, builder, arguments[0])
    parts = cgutils.unpack_tuple(builder, arguments[1])
    index = [
        context.cast(builder, *pair, types.intp) for pair in zip(parts, index_kind, strict=True)
    ]
    pointer = cgutils.get_item_pointer(context, builder, kind, array, index)
    if kind.layout == "C":
        check_span(context, builder, array, pointer, count)
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _part_addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Of the real parts and of the imaginary ones."""
    pointer = ir.VectorType(ir.DoubleType(), PART).as_pointer()
    real = builder.bitcast(_address(context, builder, signature, arguments, HALF + PART), pointer)
    return [real, builder.gep(real, [ir.IntType(32)(HALF // PART)])]


def _is_product(value: Any) -> bool:
    return getattr(value, "opname", None) == "fmul"


def _add(builder: Any, first: Any, second: Any) -> Any:
    if _is_product(second):
        return fused(builder, *second.operands, first)
    if _is_product(first):
        return fused(builder, *first.operands, second)
    return builder.fadd(first, second)


def _subtract(builder: Any, first: Any, second: Any) -> Any:
    if _is_product(second):
        return fused(builder, builder.fneg(second.operands[0]), second.operands[1], first)
    return _add(builder, first, builder.fneg(second))


def _define(operation: Callable[..., Any], instruction: Callable[..., Any]) -> None:
    results = {
        pair: kind
        for kind in (_LANES, _PART)
        for pair in ((kind, kind), (kind, types.float64), (types.float64, kind))
    }
    type_callable(operation)(lambda _: lambda a, b: results.get((a, b)))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = signature.return_type.vector
        return instruction(builder, *(_spread(builder, value, vector) for value in arguments))

    for pair in results:
        lower_builtin(operation, *pair)(emit)


_define(operator.add, _add)
_define(operator.sub, _subtract)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, ir.IRBuilder.fdiv)


def _primitive(define: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's `intrinsic`. The first argument is the compiler's, and callers leave it out."""
    compiled: Callable[..., Any] = intrinsic(define)
    return compiled


@_primitive
def load(_: Any, array: Any, index: Any) -> Any:
    """The lanes that start at `array[index]`; the index is a tuple."""
    return _LANES(array, index), lambda c, b, s, a: b.load(_address(c, b, s, a), align=8)


@_primitive
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write lanes from `array[index]` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, index, value), emit


@_primitive
def load_part(_: Any, array: Any, index: Any) -> Any:
    """`PART` of the complex numbers from `array[index]` on, for sums, `turn` and `times`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _part_addresses(context, builder, signature, arguments)
        real, imaginary = (builder.load(address, align=8) for address in addresses)
        return _shuffle(builder, real, imaginary, list(range(2 * PART)))

    return _PART(array, index), emit


@_primitive
def store_part(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Put back what `load_part` takes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        addresses = _part_addresses(context, builder, signature, arguments)
        for half, address in zip(_halves(builder, arguments[2]), addresses, strict=True):
            builder.store(half, address, align=8)

    return types.void(array, index, value), emit


@_primitive
def spread(_: Any, value: Any) -> Any:
    """One float in every lane."""
    return _LANES(types.float64), lambda c, b, s, a: _spread(b, a[0])


@_primitive
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes, always in the same order."""
    return types.float64(value), lambda c, b, s, a: _sum(b, a[0])


@_primitive
def complex_total(_: Any, value: Any) -> Any:
    """The sum of the eight complex numbers, as a pair of floats."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = [_sum(builder, half) for half in _halves(builder, arguments[0])]
        return context.make_tuple(builder, signature.return_type, sums)

    return types.UniTuple(types.float64, 2)(value), emit


@_primitive
def larger(_: Any, first: Any, second: Any) -> Any:
    """The larger of the two in each lane."""
    return _LANES(first, second), lambda c, b, s, a: b.select(b.fcmp_ordered(">", *a), *a)


def picker(picks: list[int]) -> Callable[..., Any]:
    """An operation that picks from two sets of lanes. Those of the second count from 16."""

    def pick(_: Any, first: Any, second: Any) -> Any:
        return _LANES(first, second), lambda c, b, s, a: _shuffle(b, a[0], a[1], picks)

    return _primitive(pick)


@_primitive
def turn(_: Any, value: Any) -> Any:
    """The eight complex numbers times i."""
    return value(value), lambda c, b, s, a: _turn(b, a[0])


@_primitive
def conjugate(_: Any, value: Any) -> Any:
    """The conjugates of the eight complex numbers."""
    picks = [*range(HALF), *range(WIDTH + HALF, 2 * WIDTH)]
    return _LANES(value), lambda c, b, s, a: _shuffle(b, a[0], b.fneg(a[0]), picks)


@_primitive
def times(_: Any, value: Any, real: Any, imaginary: Any) -> Any:
    """The eight complex numbers times one complex number."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _product(
            builder, *(_spread(builder, argument, value.vector) for argument in arguments)
        )

    return value(value, types.float64, types.float64), emit


@_primitive
def product(_: Any, first: Any, second: Any) -> Any:
    """The eight complex products."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, factor = arguments
        real, imaginary = (
            _shuffle(builder, factor, factor, 2 * list(range(at, at + HALF))) for at in (0, HALF)
        )
        return _product(builder, value, real, imaginary)

    return _LANES(first, second), emit


def _product(builder: Any, value: Any, real: Any, imaginary: Any) -> Any:
    return fused(builder, _turn(builder, value), imaginary, builder.fmul(value, real))
