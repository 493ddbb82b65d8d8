"""Several arrays in one argument, since each argument adds to the cost of calling a kernel."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sigstream_hardware.jit.instructions import check_span


def _carve(_: Any, flat: Any, shape: Any) -> Any:
    """carve(flat, shape): the start of a flat array in that shape, and the flat rest.

    Unlike `reshape`, it compiles at once and costs nothing. The views hold no reference.
    """
    results = types.Tuple([flat.copy(ndim=len(shape)), flat])

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        from numba.np.arrayobj import populate_array  # Slow to import, and only compiling needs it.

        whole = context.make_array(flat)(context, builder, arguments[0])

        def view(kind: Any, data: Any, lengths: Any) -> Any:
            array, strides = context.make_array(kind)(context, builder), [whole.itemsize]
            for length in lengths[:0:-1]:
                strides.insert(0, builder.mul(strides[0], length))
            return populate_array(array, data, lengths, strides, whole.itemsize, None)

        head = view(results[0], whole.data, cgutils.unpack_tuple(builder, arguments[1]))
        check_span(context, builder, whole, whole.data, head.nitems)
        left = builder.sub(whole.nitems, head.nitems)
        rest = view(flat, builder.gep(whole.data, [head.nitems]), [left])
        return context.make_tuple(builder, results, [head._getvalue(), rest._getvalue()])

    return results(flat, shape), generate


carve = intrinsic(_carve)
