"""Pieces of LLVM code that the kernels' intrinsics share."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils


def repeated(builder: Any, vector: Any, value: Any) -> Any:
    """One number in every lane of a vector of this type."""
    one = builder.insert_element(ir.Constant(vector, None), value, ir.IntType(32)(0))
    firsts = ir.Constant(ir.VectorType(ir.IntType(32), vector.count), [0] * vector.count)
    return builder.shuffle_vector(one, one, firsts)


def fused(builder: Any, *operands: Any) -> Any:
    """a·b + c, of doubles or of vectors of them, as one instruction where the processor has it."""
    number = operands[0].type
    lanes = f"v{number.count}" if isinstance(number, ir.VectorType) else ""
    kind, name = ir.FunctionType(number, [number] * 3), f"llvm.fmuladd.{lanes}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)


def check_span(context: Any, builder: Any, array: Any, pointer: Any, count: Any) -> None:
    """With bounds checks on, raise IndexError unless `count` items from there lie in the array.

    The array is contiguous. A span may run on from one of its rows into the next.
    """
    if context.enable_boundscheck:
        word = array.nitems.type
        start, at = (builder.ptrtoint(place, word) for place in (array.data, pointer))
        first = builder.sdiv(builder.sub(at, start), array.itemsize)
        last = builder.add(first, word(count) if isinstance(count, int) else count)
        for edge in (first, last):
            cgutils.do_boundscheck(context, builder, edge, builder.add(array.nitems, word(1)))
