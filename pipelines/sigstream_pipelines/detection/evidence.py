"""The methods with two hypotheses: a source weighs each sample, and a sequential test decides."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from sigstream_pipelines.block import Floats
from sigstream_pipelines.detection.detector import (
    DECISION_SAMPLES,
    EDGE,
    H1_DECISIONS,
    H2_DECISIONS,
    Detector,
    Findings,
    saved,
)
from sigstream_pipelines.detection.sequential import SequentialTest
from sigstream_pipelines.stage import Context, Event, Names, State


class Evidence(NamedTuple):
    """A row a sample. `edge` has a column for h1 and one for h2; `mean` has their states."""

    llr: Floats
    edge: Floats
    mean: Floats

    @classmethod
    def without_grid(cls, llr: Floats) -> Self:
        return cls(llr, np.zeros((len(llr), 2)), np.empty((len(llr), 0)))


class EvidenceSource(ABC):
    """Turns one stream's samples into log-likelihood ratios of h1 over h2.

    states: the names of the columns of `Evidence.mean`.
    edge_alarms: for each hypothesis, a worrying probability at the edge of its grid.
    """

    states: Names = ()
    edge_alarms: tuple[float, ...] = (1.0, 1.0)

    @abstractmethod
    def weigh(self, samples: Floats) -> Evidence: ...

    @abstractmethod
    def save(self) -> State: ...

    @abstractmethod
    def restore(self, state: State) -> None: ...


class HypothesisTest(Detector):
    """`names` are those of h1 and h2, and `scale` multiplies the evidence."""

    def __init__(
        self,
        context: Context,
        source: EvidenceSource,
        test: SequentialTest,
        names: Names,
        scale: float,
        trace: bool,
    ) -> None:
        super().__init__(len(context.names), source.states if trace else None)
        self._source, self._test, self._meter = source, test, context.meter
        self._names, self._scale = names, scale

    def _examine(self, values: Floats, t: Floats) -> Findings:
        evidence = self._source.weigh(values)
        llr, decisions = self._test.process(evidence.llr * self._scale)
        events = []
        for row, h1, ratio, samples in decisions:
            name = self._names[not h1]
            fields = {"t": float(t[row]), "decision": name, "llr": ratio, "samples": samples}
            events.append((row, Event("decision", fields)))
            self._meter.record(H1_DECISIONS if h1 else H2_DECISIONS)
            self._meter.record(DECISION_SAMPLES, samples)
        # The wrong hypothesis is often pressed against its edge. That is how it loses.
        lead = llr[-1] or (0.0 if self._test.h1 else -1.0)
        self._watch_edge(int(lead < 0), float(evidence.edge[-1, int(lead < 0)]))
        return Findings(llr, evidence.mean, events)

    def _watch_edge(self, favoured: int, probability: float) -> None:
        self._meter.record(EDGE, probability)
        if probability > self._source.edge_alarms[favoured]:
            self._meter.warn(
                f"the state of h{favoured + 1} has reached the edge of its grid: either neither "
                "hypothesis fits the samples, or it needs a wider `domain`"
            )

    def glance(self) -> dict[str, float]:
        lower, upper = self._test.thresholds
        return {"llr": self._test.llr, "upper": upper, "lower": lower}

    def save(self) -> State:
        test = self._test
        return {"llr": test.llr, "samples": test.samples, "last_was_h1": test.h1} | (
            self._source.save()
        )

    def restore(self, state: State) -> None:
        test = self._test
        test.llr, test.samples, test.h1 = (
            saved(state, k) for k in ("llr", "samples", "last_was_h1")
        )
        self._source.restore(state)
