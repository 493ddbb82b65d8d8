"""The inner loop of a rotation, in vector instructions.

Rows are a few dozen numbers at most. The compiler's own vector loops spend longer on checking for
overlap and on their remainders than on that much arithmetic. Nothing is fused, so every processor
rounds alike.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


def _rotation(lanes: int) -> Any:
    """rotate(held, row, j, x, keep, take), which does this to `lanes` places from j on:

        held[j], row[j] = keep·held[j] + take·row[j], row[j] − x·held[j]

    As keep + take·x = 1, the first is also held[j] + take·(the new row[j]). That is the more
    accurate of the two where it is a small correction, with keep of a half or more.
    """
    vector = ir.VectorType(ir.DoubleType(), lanes)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def place(index: int) -> Any:
            array = context.make_array(signature.args[index])(context, builder, arguments[index])
            return builder.bitcast(builder.gep(array.data, [arguments[2]]), vector.as_pointer())

        def repeated(value: Any) -> Any:
            filled = ir.Constant(vector, None)
            for lane in range(lanes):
                filled = builder.insert_element(filled, value, ir.IntType(32)(lane))
            return filled

        held, row = place(0), place(1)
        x, keep, take = map(repeated, arguments[3:])
        old, new = builder.load(held, align=8), builder.load(row, align=8)
        reduced = builder.fsub(new, builder.fmul(x, old))
        gentle = builder.fcmp_ordered(">=", keep, ir.Constant(vector, [0.5] * lanes))
        kept = builder.select(gentle, old, builder.fmul(keep, old))
        taken = builder.fmul(take, builder.select(gentle, reduced, new))
        builder.store(reduced, row, align=8)
        builder.store(builder.fadd(kept, taken), held, align=8)
        return context.get_dummy_value()

    def rotate(_: Any, held: Any, row: Any, j: Any, x: Any, keep: Any, take: Any) -> Any:
        numbers, number = types.float64[::1], types.float64
        return types.void(numbers, numbers, types.intp, number, number, number), generate

    return intrinsic(rotate)


rotate4, rotate2, rotate1 = _rotation(4), _rotation(2), _rotation(1)
