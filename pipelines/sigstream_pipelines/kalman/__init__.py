"""Kalman filtering and smoothing in square-root information form."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from sigstream_pipelines.kalman.filter import Estimates, KalmanFilter
from sigstream_pipelines.kalman.model import Model

if TYPE_CHECKING:
    from sigstream_pipelines.kalman.smoother import smooth
    from sigstream_pipelines.kalman.systolic.engine import emulate

__all__ = ["Estimates", "KalmanFilter", "Model", "emulate", "smooth"]

# Imported when asked for, so that a plain `kalman` stage starts sooner.
_MODULES = {"smooth": "smoother", "emulate": "systolic.engine"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return globals().setdefault(name, resolve_name(f"{__name__}.{_MODULES[name]}:{name}"))
