"""Sixteen floats as one value, for kernels whose loops are too short for automatic vectorising.

Lanes hold doubles or singles, as the array did that they came from. They do arithmetic with lanes
of the same precision, and with any number, which is rounded to theirs. LLVM maps them onto whatever
vector registers the processor has. Read as eight complex numbers, they hold the real parts first.
Arrays are padded to a whole number of lanes, which is checked only under NUMBA_BOUNDSCHECK=1.

A product is fused with the sum that it goes straight into. That is decided here and not by the
optimiser, so that a kernel's rounding doesn't depend on what is inlined where.
"""

import operator
from collections.abc import Callable
from typing import Annotated, Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike, NDArray

from sigstream_hardware.jit.compiler import processor
from sigstream_hardware.jit.instructions import check_span, repeated
from sigstream_hardware.jit.kernels import inlined

Lanes: TypeAlias = Any  # They exist only inside kernels.
SingleMatrix: TypeAlias = Annotated[NDArray[np.float32], types.float32[:, ::1]]
SingleCube: TypeAlias = Annotated[NDArray[np.float32], types.float32[:, :, ::1]]
SingleCubes: TypeAlias = Annotated[NDArray[np.float32], types.float32[:, :, :, ::1]]

WIDTH = 16
HALF = WIDTH // 2

# How many of eight complex doubles make a part, of which the registers can hold eight.
# Of singles, all eight do.
PART = HALF if processor.level() == processor.AVX512 else HALF // 2

_CACHE_LINE = 64  # Bytes.
_REAL = (types.Float, types.Integer)


def aligned(*shape: int, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Zeros that start on a cache line."""
    size, item = int(np.prod(shape)), np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE // item, dtype)
    start = -raw.ctypes.data % _CACHE_LINE // item
    return raw[start : start + size].reshape(shape)


def padded(length: int) -> int:
    """The next whole number of lanes."""
    return -(-length // WIDTH) * WIDTH


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, number: Any, count: int = WIDTH) -> None:
        element = {types.float64: ir.DoubleType(), types.float32: ir.FloatType()}[number]
        self.number, self.vector = number, ir.VectorType(element, count)
        super().__init__(f"Lanes{count}x{number}")


_DOUBLES, _SINGLES = _LanesType(types.float64), _LanesType(types.float32)
_PARTS = {types.float64: _LanesType(types.float64, 2 * PART), types.float32: _SINGLES}
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks)
    return builder.shuffle_vector(first, second, mask)


def _as_lanes(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments, with any number among them spread over lanes like the result's."""
    lanes = signature.return_type
    return [
        repeated(builder, lanes.vector, context.cast(builder, value, kind, lanes.number))
        if isinstance(kind, types.Number)
        else value
        for value, kind in zip(arguments, signature.args, strict=True)
    ]


def _call(builder: Any, name: str, *operands: Any) -> Any:
    """One of LLVM's intrinsics whose operands and result have one type."""
    vector = operands[0].type
    kind = ir.FunctionType(vector, [vector] * len(operands))
    name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)


def _converted(builder: Any, value: Any, vector: Any) -> Any:
    convert = builder.fpext if vector == _DOUBLES.vector else builder.fptrunc
    return value if value.type == vector else convert(value, vector)


def _convert(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (value,) = _as_lanes(context, builder, signature, arguments)
    return _converted(builder, value, signature.return_type.vector)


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
    return builder.bitcast(pointer, _LanesType(kind.dtype).vector.as_pointer())


def _part_addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Of the real parts and of the imaginary ones."""
    vector = _PARTS[signature.args[0].dtype].vector
    count = vector.count // 2
    start = _address(context, builder, signature, arguments, HALF + count)
    real = builder.bitcast(start, ir.VectorType(vector.element, count).as_pointer())
    return [real, builder.gep(real, [ir.IntType(32)(HALF // count)])]


def _is_product(value: Any) -> bool:
    return getattr(value, "opname", None) == "fmul"


def _add(builder: Any, first: Any, second: Any) -> Any:
    if _is_product(second):
        return _call(builder, "fmuladd", *second.operands, first)
    if _is_product(first):
        return _call(builder, "fmuladd", *first.operands, second)
    return builder.fadd(first, second)


def _subtract(builder: Any, first: Any, second: Any) -> Any:
    if _is_product(second):
        return _call(
            builder, "fmuladd", builder.fneg(second.operands[0]), second.operands[1], first
        )
    return _add(builder, first, builder.fneg(second))


def _result(*kinds: Any) -> Any:
    """The type of an operation on lanes of one kind and on real numbers. Of any other, None."""
    lanes, *others = {kind for kind in kinds if not isinstance(kind, _REAL)} or {None}
    return lanes if isinstance(lanes, _LanesType) and not others else None


def _define(operation: Callable[..., Any], instruction: Callable[..., Any]) -> None:
    type_callable(operation)(lambda _: lambda a, b: _result(a, b))
    for pair in (_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType):
        lower_builtin(operation, *pair)(lambda c, b, s, a: instruction(b, *_as_lanes(c, b, s, a)))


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
    lanes = _LanesType(array.dtype)
    return lanes(array, index), lambda c, b, s, a: b.load(_address(c, b, s, a), align=4)


@_primitive
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write lanes from `array[index]` on, in the array's precision."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        lanes = _converted(builder, arguments[2], _LanesType(array.dtype).vector)
        builder.store(lanes, _address(context, builder, signature, arguments), align=4)

    return types.void(array, index, value), emit


@_primitive
def part_of(_: Any, array: Any) -> Any:
    """How many complex numbers of this array's precision make a part, as a constant."""
    count = _PARTS[array.dtype].vector.count // 2
    return types.intp(array), lambda c, *_: c.get_constant(types.intp, count)


@_primitive
def load_part(_: Any, array: Any, index: Any) -> Any:
    """A part of the complex numbers from `array[index]` on, for sums, `turn` and `times`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _part_addresses(context, builder, signature, arguments)
        real, imaginary = (builder.load(address, align=4) for address in addresses)
        return _shuffle(builder, real, imaginary, list(range(2 * real.type.count)))

    return _PARTS[array.dtype](array, index), emit


@_primitive
def store_part(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Put back what `load_part` takes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        addresses = _part_addresses(context, builder, signature, arguments)
        for half, address in zip(_halves(builder, arguments[2]), addresses, strict=True):
            builder.store(half, address, align=4)

    return types.void(array, index, value), emit


@_primitive
def spread(_: Any, value: Any) -> Any:
    """One number in every lane. They are singles if it is a float32."""
    lanes = _SINGLES if value == types.float32 else _DOUBLES
    return lanes(value), _convert


@_primitive
def singles(_: Any, value: Any) -> Any:
    """Lanes, or one number in every lane, rounded to single precision."""
    return _SINGLES(value), _convert


@_primitive
def doubles(_: Any, value: Any) -> Any:
    """Likewise in double precision."""
    return _DOUBLES(value), _convert


@_primitive
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes, always in the same order."""
    return value.number(value), lambda c, b, s, a: _sum(b, a[0])


@_primitive
def complex_total(_: Any, value: Any) -> Any:
    """The sum of the eight complex numbers, as a pair of floats."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = [_sum(builder, half) for half in _halves(builder, arguments[0])]
        return context.make_tuple(builder, signature.return_type, sums)

    return types.UniTuple(value.number, 2)(value), emit


def _chooser(comparison: str) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pair = _as_lanes(context, builder, signature, arguments)
        return builder.select(builder.fcmp_ordered(comparison, *pair), *pair)

    return _primitive(lambda _, first, second: (_result(first, second)(first, second), emit))


# Of two in each lane, or the second if either is NaN. One of them may be a number.
larger, smaller = _chooser(">"), _chooser("<")


@_primitive
def below(_: Any, first: Any, second: Any) -> Any:
    """1 in each lane where the first is less than the second, and 0 elsewhere."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        less = builder.fcmp_ordered("<", *_as_lanes(context, builder, signature, arguments))
        return builder.select(less, *map(signature.return_type.vector, (1.0, 0.0)))

    return _result(first, second)(first, second), emit


@_primitive
def zeros(_: Any, array: Any) -> Any:
    """Lanes of zeros in this array's precision."""
    lanes = _LanesType(array.dtype)
    return lanes(array), lambda *_: lanes.vector(None)


@_primitive
def absolute(_: Any, value: Any) -> Any:
    """Each lane without its sign."""
    return value(value), lambda c, b, s, a: _call(b, "fabs", *a)


@_primitive
def root(_: Any, value: Any) -> Any:
    """The square root of each lane."""
    return value(value), lambda c, b, s, a: _call(b, "sqrt", *a)


@_primitive
def _octaves(_: Any, value: Any) -> Any:
    """Positive singles as m·2ᵉ, with m between √½ and √2. Returns m and e."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = ir.VectorType(ir.IntType(32), WIDTH)
        least, places = words(int(np.float32(0.5**0.5).view(np.int32))), words(23)
        bits = builder.bitcast(arguments[0], words)
        exponent = builder.ashr(builder.sub(bits, least), places)
        rest = builder.bitcast(builder.sub(bits, builder.shl(exponent, places)), _SINGLES.vector)
        pair = rest, builder.sitofp(exponent, _SINGLES.vector)
        return context.make_tuple(builder, signature.return_type, pair)

    return types.UniTuple(_SINGLES, 2)(value), emit


@inlined
def log(value: Lanes) -> Lanes:
    """The natural logarithm in single precision, of lanes from 1.2e-38 to 3.4e38."""
    rest, exponent = _octaves(singles(value))
    z = (rest - 1) / (rest + 1)  # log(rest) = 2·artanh(z)
    square = z * z
    series = 2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7)))
    return exponent * 0.6931471805599453 + z * series


def picker(picks: list[int]) -> Callable[..., Any]:
    """An operation that picks from two sets of lanes. Those of the second count from 16."""

    def pick(_: Any, first: Any, second: Any) -> Any:
        return first(first, first), lambda c, b, s, a: _shuffle(b, a[0], a[1], picks)

    return _primitive(pick)


@_primitive
def turn(_: Any, value: Any) -> Any:
    """The eight complex numbers times i."""
    return value(value), lambda c, b, s, a: _turn(b, a[0])


@_primitive
def conjugate(_: Any, value: Any) -> Any:
    """The conjugates of the eight complex numbers."""
    picks = [*range(HALF), *range(WIDTH + HALF, 2 * WIDTH)]
    return value(value), lambda c, b, s, a: _shuffle(b, a[0], b.fneg(a[0]), picks)


@_primitive
def times(_: Any, value: Any, real: Any, imaginary: Any) -> Any:
    """The eight complex numbers times one complex number."""
    signature = value(value, value.number, value.number)
    return signature, lambda c, b, s, a: _product(b, *_as_lanes(c, b, s, a))


@_primitive
def product(_: Any, first: Any, second: Any) -> Any:
    """The eight complex products."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, factor = arguments
        real, imaginary = (
            _shuffle(builder, factor, factor, 2 * list(range(at, at + HALF))) for at in (0, HALF)
        )
        return _product(builder, value, real, imaginary)

    return first(first, first), emit


def _product(builder: Any, value: Any, real: Any, imaginary: Any) -> Any:
    return _call(builder, "fmuladd", _turn(builder, value), imaginary, builder.fmul(value, real))
