"""Numba, without three libraries that it would import for next to nothing.

It imports SciPy to read its version, PyYAML in case there is a file of settings, and `numpy.ma` to
refuse masked arrays. Together they are a tenth of a short command's time.
"""

import sys
import threading
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np


def _import_numba() -> Any:
    unused = {"scipy"} if Path(".numba_config.yaml").exists() else {"scipy", "yaml"}
    hidden = unused - sys.modules.keys() if threading.active_count() == 1 else set()
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        return import_module("numba")
    finally:
        for name in hidden:
            del sys.modules[name]


numba = _import_numba()
_typeof = import_module("numba.core.typing.typeof").typeof_impl
_typeof_any_array = _typeof.dispatch(np.ndarray)


def _typeof_array(value: Any, context: Any) -> Any:
    if type(value) is not np.ndarray:
        return _typeof_any_array(value, context)
    layout = "C" if value.flags.c_contiguous else "F" if value.flags.f_contiguous else "A"
    number = numba.from_dtype(value.dtype)
    return numba.types.Array(number, value.ndim, layout, readonly=not value.flags.writeable)


_typeof.register(np.ndarray, _typeof_array)
