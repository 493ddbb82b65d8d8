"""The one way in which sigstream compiles a kernel.

Kernels compile on first use, are cached on disk and release the GIL. Numba's cache notices edits
to a kernel's own file only: after changing a kernel that another file's kernels call, run
`make clean-kernels`.

No kernel may use fast-math. A process that compiles a kernel and one that loads it from the cache
run differently optimised copies of the kernels that it calls, so any freedom in rounding would
make a replay differ from the first run. Use `multiply_add` and `total` for speed instead.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast, overload

import numba
import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray

from sigstream_hardware.jit.instructions import fused

Floats: TypeAlias = NDArray[np.float64]
Function = TypeVar("Function", bound=Callable[..., Any])

OPTIONS = {"nogil": True, "error_model": "numpy"}


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(**options: Any) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, **options: Any) -> Any:
    """Compile `function` with Numba. Use as `@kernel`, or with options: `@kernel(inline=...)`."""

    def compiled(plain: Function) -> Function:
        settings = {"cache": True, **OPTIONS, **options}
        return cast(Function, numba.njit(fastmath=False, **settings)(plain))

    return compiled if function is None else compiled(function)


# For kernels that allocate nothing and that only kernels call. They compile sooner, and count no
# references to their arguments, which can cost more than a short loop's arithmetic.
inner = kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
inlined = kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)


def _multiply_add(_typing: Any, _a: Any, _b: Any, _c: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return fused(builder, *values)

    return numba.float64(numba.float64, numba.float64, numba.float64), generate


# a·b + c inside a kernel, as one instruction where the processor has it.
multiply_add: Callable[[float, float, float], float] = intrinsic(_multiply_add)


@kernel
def total(values: NDArray[np.float64]) -> float:
    """A sum in four interleaved parts, which the processor works on at once."""
    a = b = c = d = 0.0
    whole = len(values) // 4 * 4
    for quartet in range(whole // 4):
        i = 4 * quartet
        a, b, c, d = a + values[i], b + values[i + 1], c + values[i + 2], d + values[i + 3]
    for i in range(whole, len(values)):
        a += values[i]
    return (a + b) + (c + d)
