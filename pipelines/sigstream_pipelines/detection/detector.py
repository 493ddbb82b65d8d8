"""One stream of the `detect` stage: evidence in, decisions out."""

from dataclasses import dataclass

import numpy as np

from sigstream_pipelines.block import Block
from sigstream_pipelines.detection.evidence import Witness
from sigstream_pipelines.detection.sequential import SequentialTest
from sigstream_pipelines.meter import Meter, Metric
from sigstream_pipelines.stage import Event, Names, Output, Stage, State

H1_DECISIONS = Metric("detect_h1_decisions", "Decisions for h1")
H2_DECISIONS = Metric("detect_h2_decisions", "Decisions for h2")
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
METRICS = (H1_DECISIONS, H2_DECISIONS, DECISION_SAMPLES, EDGE)


@dataclass(frozen=True)
class Policy:
    """Pairs are for h1 and h2. `traced` names the columns of a trace, if one is wanted."""

    names: tuple[str, str]
    evidence_scale: float
    traced: Names | None
    edge_alarms: tuple[float, ...]


class Detector(Stage):
    def __init__(
        self, witness: Witness, test: SequentialTest, policy: Policy, meter: Meter
    ) -> None:
        self._witness, self._test, self._policy, self._meter = witness, test, policy, meter

    def process(self, block: Block) -> Output:
        evidence = self._witness.weigh(block.values)
        llr, decisions = self._test.process(evidence.llr * self._policy.evidence_scale)
        events = []
        if self._policy.traced is not None:
            trace = {"t": block.t, "llr": llr, "names": [*self._policy.traced], "x": evidence.mean}
            events.append(Event("trace", trace))
        for row, h1, ratio, samples in decisions:
            name = self._policy.names[not h1]
            fields = {"t": float(block.t[row]), "decision": name, "llr": ratio, "samples": samples}
            events.append(Event("decision", fields))
            self._meter.record(H1_DECISIONS if h1 else H2_DECISIONS)
            self._meter.record(DECISION_SAMPLES, samples)
        # The wrong hypothesis is often pressed against its edge. That is how it loses.
        lead = llr[-1] or (0.0 if self._test.h1 else -1.0)
        self._watch_edge(int(lead < 0), float(evidence.edge[-1, int(lead < 0)]))
        return Output({"detect": Block(llr[:, np.newaxis], block.t, block.rate)}, events)

    def _watch_edge(self, favoured: int, probability: float) -> None:
        self._meter.record(EDGE, probability)
        if probability > self._policy.edge_alarms[favoured]:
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
            self._witness.save()
        )

    def restore(self, state: State) -> None:
        test = self._test
        test.llr, test.samples, test.h1 = state["llr"], state["samples"], state["last_was_h1"]
        self._witness.restore(state)
