"""Sequential decisions between two hypotheses about a hidden diffusion (Baras, 1988)."""

from sigstream_pipelines.detection.fitting.table import fit_table
from sigstream_pipelines.detection.hypothesis import Hypothesis
from sigstream_pipelines.detection.sequential import Decision, SequentialTest
from sigstream_pipelines.detection.zakai.filter import Filtered, ZakaiFilter

__all__ = ["Decision", "Filtered", "Hypothesis", "SequentialTest", "ZakaiFilter", "fit_table"]
