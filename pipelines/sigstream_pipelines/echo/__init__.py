"""Acoustic echo cancellation on an exact least-squares core."""

from sigstream_pipelines.echo.canceller import EchoCanceller
from sigstream_pipelines.echo.fsu.filter import FilterErrors, FsuFilter
from sigstream_pipelines.echo.fsu.reference import Ftf, Rls, SuRls

__all__ = ["EchoCanceller", "FilterErrors", "FsuFilter", "Ftf", "Rls", "SuRls"]
