"""What every method's stage does alike: it turns a running statistic into messages."""

from abc import abstractmethod
from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from sigstream_pipelines.block import Block, Floats
from sigstream_pipelines.errors import BadInput
from sigstream_pipelines.meter import Metric
from sigstream_pipelines.stage import Event, Names, Output, Outputs, Stage, State

H1_DECISIONS = Metric("detect_h1_decisions", "Decisions for h1")
H2_DECISIONS = Metric("detect_h2_decisions", "Decisions for h2")
ANOMALY_DECISIONS = Metric("detect_anomaly_decisions", "Surprises that `anomaly` has reported")
ABNORMAL_DECISIONS = Metric("detect_abnormal_decisions", "Times that a stream has left its normal")
NORMAL_DECISIONS = Metric("detect_normal_decisions", "Times that a stream has been found normal")
RELEARNINGS = Metric("detect_relearnings", "Times that a stream was told to learn again")
DECISION_SAMPLES = Metric(
    "detect_decision_samples",
    "Samples that a decision rested on",
    "histogram",
    (1, 3, 10, 30, 100, 300, 1_000, 3_000, 10_000),
)
EDGE = Metric(
    "detect_edge_probability",
    "Probability in the outermost cells of the favoured hypothesis's grid",
    "gauge",
)
METRICS = (
    H1_DECISIONS,
    H2_DECISIONS,
    ANOMALY_DECISIONS,
    ABNORMAL_DECISIONS,
    NORMAL_DECISIONS,
    RELEARNINGS,
    DECISION_SAMPLES,
    EDGE,
)


class Findings(NamedTuple):
    """A block's statistic and the other columns of its trace, and each event with its row."""

    llr: Floats
    x: Floats
    events: list[tuple[int, Event]]


class Detector(Stage):
    """One stream of the `detect` stage. `traced` names the columns of a trace, if one is wanted."""

    def __init__(self, channels: int, traced: Names | None) -> None:
        self._channels, self._traced = channels, traced

    @abstractmethod
    def _examine(self, values: Floats, t: Floats) -> Findings:
        """Take samples whose shape has been checked."""

    def process(self, block: Block) -> Output:
        outputs = self.process_each(block, (len(block),))
        return Output({"detect": outputs.signals["detect"][0]}, outputs.events[0])

    def process_each(self, block: Block, ends: Sequence[int]) -> Outputs:
        if block.values.shape != (len(block), self._channels):
            raise BadInput(f"each sample should have {self._channels} values and a timestamp")
        values = np.ascontiguousarray(block.values, np.float64)
        llr, x, found = self._examine(values, np.ascontiguousarray(block.t, np.float64))
        events: list[list[Event]] = [[] for _ in ends]
        if self._traced is not None:
            for message, (start, end) in enumerate(pairwise((0, *ends))):
                if start < end:
                    trace = {"t": block.t[start:end], "llr": llr[start:end]}
                    columns = {"names": [*self._traced], "x": x[start:end]}
                    events[message].append(Event("trace", trace | columns))
        for row, event in found:
            events[bisect_right(ends, row)].append(event)
        return Outputs({"detect": (Block(llr[:, np.newaxis], block.t, block.rate), ends)}, events)


def saved(state: State, key: str) -> Any:
    """A part of a saved state. Raises `BadInput` if it has none, as another method's hasn't."""
    if not isinstance(state, dict) or key not in state:
        raise BadInput(f"the state is of another kind of detector: it has no {key!r}")
    return state[key]


def saved_array(state: State, key: str, *shape: int | None) -> Floats:
    """A copy of a saved array, which must have this shape. None stands for any length."""
    array = np.array(saved(state, key))
    fits = array.ndim == len(shape) and all(
        wanted in (None, length) for wanted, length in zip(shape, array.shape, strict=True)
    )
    if not fits or array.dtype.kind not in "biuf":
        raise BadInput(
            f"the state is of a detector of another size: its {key!r} has the shape {array.shape}"
        )
    return array.astype(np.float64)
