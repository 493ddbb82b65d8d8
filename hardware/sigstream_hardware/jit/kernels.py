"""The one way in which sigstream compiles a kernel.

Kernels compile on first use, are cached on disk and release the GIL.

No kernel may use fast-math: any freedom in rounding could make a replay differ from the first run.
Use `multiply_add` and `total` for speed instead. Nor may a kernel call itself.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast, overload

import numpy as np
from numpy.typing import NDArray

from sigstream_hardware.jit.compiler import trimmed
from sigstream_hardware.jit.compiler.calls import OPTIONS
from sigstream_hardware.jit.compiler.dispatcher import Kernel
from sigstream_hardware.jit.instructions import fused

numba = trimmed.numba
Floats: TypeAlias = NDArray[np.float64]
Function = TypeVar("Function", bound=Callable[..., Any])


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(**options: Any) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, **options: Any) -> Any:
    """Compile `function` with Numba. Use as `@kernel`, or with options: `@kernel(inline=...)`."""
    if "fastmath" in options:
        raise TypeError("no kernel may use fastmath")

    def compiled(plain: Function) -> Function:
        return cast(Function, Kernel(plain, targetoptions=OPTIONS | options))

    return compiled if function is None else compiled(function)


# For kernels that allocate nothing. They compile sooner, and count no references to their
# arguments, which can cost more than a short loop's arithmetic.
inner = kernel(_nrt=False)
inlined = kernel(_nrt=False, forceinline=True)


# Casts. An unsigned index is not tested for being negative, and a constant that is cast doesn't
# get a compilation of its own from the kernel that it is passed to.
boolean: Any = numba.boolean
int64: Any = numba.int64
uint64: Any = numba.uint64


def specialised(function: Function, *examples: Any) -> Function:
    """A kernel for arguments of these types, which saves time by not looking at what it is given.

    The caller answers for each array's dtype, dimensions and layout.
    """
    return cast(Function, cast(Any, function).compile(tuple(map(numba.typeof, examples))))


def _multiply_add(_typing: Any, _a: Any, _b: Any, _c: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return fused(builder, *values)

    return numba.float64(numba.float64, numba.float64, numba.float64), generate


# a·b + c inside a kernel, as one instruction where the processor has it.
multiply_add: Callable[[float, float, float], float] = numba.extending.intrinsic(_multiply_add)


def _fused_multiply_add(_typing: Any, _a: Any, _b: Any, _c: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.fma(*values)

    return numba.float64(numba.float64, numba.float64, numba.float64), generate


# a·b + c with a single rounding on every processor, however slow that is.
fused_multiply_add: Callable[[float, float, float], float] = numba.extending.intrinsic(
    _fused_multiply_add
)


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
