"""Sequential detection: of surprises, of a change from normal, and between two conditions."""

from sigstream_pipelines.detection.fitting.fit import fit_baseline, fit_table
from sigstream_pipelines.detection.hypothesis import Hypothesis
from sigstream_pipelines.detection.sequential import Decision, SequentialTest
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
