"""The former name of `curves`."""

from sigstream.offline.plots.curves import Curves as Traces

__all__ = ["Traces"]
