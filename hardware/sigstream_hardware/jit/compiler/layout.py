"""How Numba lays values out in memory. `Compiled` objects write them that way from Python."""

import ctypes
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.registry import cpu_target

NUMBERS: dict[type, Any] = {float: ctypes.c_double, int: ctypes.c_int64, bool: ctypes.c_bool}
ARRAY_FIELDS = ("meminfo", "parent", "nitems", "itemsize", "data", "shape", "strides")


def array_type(dimensions: int) -> Any:
    """A word for each of `ARRAY_FIELDS`, but one a dimension for the last two."""
    return ctypes.c_ssize_t * (len(ARRAY_FIELDS) - 2 + 2 * dimensions)


def array_words(array: np.ndarray) -> tuple[int, ...]:
    """Of an array that Numba doesn't own."""
    return 0, 0, array.size, array.itemsize, array.ctypes.data, *array.shape, *array.strides


@cache
def check() -> None:
    """Refuse to run kernels that would misread their arguments."""
    context, matrix = cpu_target.target_context, types.float64[:, ::1]
    fields = tuple(context.data_model_manager[matrix]._fields)
    _expect("the fields of an array", fields, ARRAY_FIELDS)
    kinds = {numba.typeof(python()): c_type for python, c_type in NUMBERS.items()}
    for kind, c_type in (kinds | {matrix: array_type(2)}).items():
        size = context.get_abi_sizeof(context.get_data_type(kind))
        _expect(f"the bytes of {kind}", size, ctypes.sizeof(c_type))


def _expect(what: str, found: object, expected: object) -> None:
    if found != expected:
        raise RuntimeError(
            f"sigstream's kernels can't run on Numba {numba.__version__} here: {what} are {found}, "
            f"not {expected}. They need a 64-bit Python, and the Numba that sigstream requires."
        )
