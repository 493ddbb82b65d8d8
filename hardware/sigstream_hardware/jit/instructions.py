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
