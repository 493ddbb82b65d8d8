"""Sequential detection: of surprises, of a change from normal, and between two conditions."""

from typing import TYPE_CHECKING, Any

from sigstream_pipelines.detection.fitting.fit import fit_baseline, fit_table
from sigstream_pipelines.detection.hypothesis import Hypothesis
from sigstream_pipelines.detection.sequential import Decision, SequentialTest

if TYPE_CHECKING:
    from sigstream_pipelines.detection.zakai.filter import Filtered, ZakaiFilter

__all__ = [
    "Decision",
    "Filtered",
    "Hypothesis",
    "SequentialTest",
    "ZakaiFilter",
    "fit_baseline",
    "fit_table",
]


def __getattr__(name: str) -> Any:
    """The Zakai filter and its solvers are imported only where they are used."""
    if name not in ("Filtered", "ZakaiFilter"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from sigstream_pipelines.detection.zakai import filter as zakai

    return getattr(zakai, name)
