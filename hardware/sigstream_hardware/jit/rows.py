"""The inner loops of a rotation and of a matrix product, in vector instructions.

Rows are a few dozen numbers at most. The compiler's own vector loops spend longer on checking for
overlap and on their remainders than on that much arithmetic. Nothing is fused, so every processor
rounds alike.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sigstream_hardware.jit.instructions import check_span, repeated

NUMBER, NUMBERS, TABLE = types.float64, types.float64[::1], types.float64[:, ::1]


def _span(context: Any, builder: Any, array: Any, start: Any, vector: Any) -> Any:
    """The address of a vector that begins so many numbers into an array."""
    pointer = builder.gep(array.data, [start])
    check_span(context, builder, array, pointer, vector.count)
    return builder.bitcast(pointer, vector.as_pointer())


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
            return _span(context, builder, array, arguments[2], vector)

        held, row = place(0), place(1)
        x, keep, take = (repeated(builder, vector, value) for value in arguments[3:])
        old, new = builder.load(held, align=8), builder.load(row, align=8)
        reduced = builder.fsub(new, builder.fmul(x, old))
        gentle = builder.fcmp_ordered(">=", keep, ir.Constant(vector, [0.5] * lanes))
        kept = builder.select(gentle, old, builder.fmul(keep, old))
        taken = builder.fmul(take, builder.select(gentle, reduced, new))
        builder.store(reduced, row, align=8)
        builder.store(builder.fadd(kept, taken), held, align=8)
        return context.get_dummy_value()

    def rotate(_: Any, held: Any, row: Any, j: Any, x: Any, keep: Any, take: Any) -> Any:
        return types.void(NUMBERS, NUMBERS, types.intp, NUMBER, NUMBER, NUMBER), generate

    return intrinsic(rotate)


def _sweep(lanes: int) -> Any:
    """sweep(held, rows, j, turns, before, after), which does this to `lanes` places from j on:

    total = before·held[j]
    for row, (give, take) in zip(rows, turns):
        total, row[j] = total + give·row[j], row[j] − take·total
    held[j] = after·total
    """
    vector = ir.VectorType(ir.DoubleType(), lanes)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        held, rows, j, turns, before, after = arguments

        def place(array: Any) -> Any:
            numbers = context.make_array(NUMBERS)(context, builder, array)
            return _span(context, builder, numbers, j, vector)

        def times(factor: Any, values: Any) -> Any:
            return builder.fmul(repeated(builder, vector, factor), values)

        total = times(before, builder.load(place(held), align=8))
        for k, row in enumerate(map(place, cgutils.unpack_tuple(builder, rows))):
            give, take = cgutils.unpack_tuple(builder, builder.extract_value(turns, k))
            new = builder.load(row, align=8)
            builder.store(builder.fsub(new, times(take, total)), row, align=8)
            total = builder.fadd(total, times(give, new))
        builder.store(times(after, total), place(held), align=8)
        return context.get_dummy_value()

    def sweep(_: Any, held: Any, rows: Any, j: Any, turns: Any, before: Any, after: Any) -> Any:
        return types.void(NUMBERS, rows, types.intp, turns, NUMBER, NUMBER), generate

    return intrinsic(sweep)


def _substitute(_: Any, weights: Any, rows: Any, i: Any, j: Any) -> Any:
    """rows[i, j : j + 4] = the identity's − weights[i + 1 :] @ rows[i + 1 :, j : j + 4]."""
    vector = ir.VectorType(ir.DoubleType(), 4)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factors = context.make_array(NUMBERS)(context, builder, arguments[0])
        table = context.make_array(TABLE)(context, builder, arguments[1])
        i, j = arguments[2:]

        def place(row: Any) -> Any:
            at = builder.add(builder.mul(row, builder.extract_value(table.shape, 1)), j)
            return _span(context, builder, table, at, vector)

        lane = repeated(builder, vector, builder.sitofp(builder.sub(i, j), vector.element))
        diagonal = builder.fcmp_ordered("==", lane, ir.Constant(vector, [0.0, 1.0, 2.0, 3.0]))
        held = cgutils.alloca_once_value(builder, builder.uitofp(diagonal, vector))
        last = builder.sub(factors.nitems, i.type(1))
        # From the last row up, so that the row written just before is needed last.
        with cgutils.for_range(builder, builder.sub(last, i)) as loop:
            k = builder.sub(last, loop.index)
            weight = repeated(builder, vector, builder.load(builder.gep(factors.data, [k])))
            term = builder.fmul(weight, builder.load(place(k), align=8))
            builder.store(builder.fsub(builder.load(held), term), held)
        builder.store(builder.load(held), place(i), align=8)
        return context.get_dummy_value()

    return types.void(NUMBERS, TABLE, types.intp, types.intp), generate


def _combine(_: Any, weights: Any, rows: Any, first: Any, j: Any, total: Any) -> Any:
    """total[j : j + 4] += weights[first:] @ rows[first:, j : j + 4], summed in a register."""
    vector = ir.VectorType(ir.DoubleType(), 4)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factors, table, target = (
            context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 1, 4)
        )
        place = _span(context, builder, target, arguments[3], vector)
        held = cgutils.alloca_once_value(builder, builder.load(place, align=8))
        width = builder.extract_value(table.shape, 1)
        with cgutils.for_range(builder, factors.nitems, start=arguments[2]) as loop:
            at = builder.add(builder.mul(loop.index, width), arguments[3])
            four = builder.load(_span(context, builder, table, at, vector), align=8)
            weight = builder.load(builder.gep(factors.data, [loop.index]))
            term = builder.fmul(repeated(builder, vector, weight), four)
            builder.store(builder.fadd(builder.load(held), term), held)
        builder.store(builder.load(held), place, align=8)
        return context.get_dummy_value()

    return types.void(NUMBERS, TABLE, types.intp, types.intp, NUMBERS), generate


combine4, substitute4 = intrinsic(_combine), intrinsic(_substitute)
rotate4, rotate2, rotate1 = _rotation(4), _rotation(2), _rotation(1)
sweep4, sweep2, sweep1 = _sweep(4), _sweep(2), _sweep(1)
