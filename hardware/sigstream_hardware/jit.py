"""The one way in which sigstream compiles a kernel.

Kernels compile on first use, are cached on disk and release the GIL. Numba's cache notices edits
to a kernel's own file only: after changing a kernel that another file's kernels call, run
`make clean-kernels`.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast, overload

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(**options: Any) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, **options: Any) -> Any:
    """Compile `function` with Numba. Use as `@kernel`, or `@kernel(fastmath=...)` with options."""

    def compiled(plain: Function) -> Function:
        settings = {"cache": True, "nogil": True, "error_model": "numpy", **options}
        return cast(Function, numba.njit(**settings)(plain))

    return compiled if function is None else compiled(function)
