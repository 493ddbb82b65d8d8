"""Stopping rules on a running log-likelihood ratio of h1 over h2.

Wald:  S ← S + llr, until S ≥ ln((1 − miss)/false alarm) or S ≤ ln(miss/(1 − false alarm))
Page:  S ← max(0, S + llr), until S ≥ ln(samples between false alarms)
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sigstream_pipelines.block import Floats
from sigstream_pipelines.errors import ConfigError


class Decision(NamedTuple):
    """`row` is where in the evidence just given it fell; `samples` is how many it rests on."""

    row: int
    h1: bool
    llr: float
    samples: int


class SequentialTest:
    """Wald's test, begun again after each decision.

    `false_alarm` is the chance of deciding h1 when h2 holds, and `miss` the reverse.

    With `samples_between_false_alarms`, only the first decision is Wald's. From then on Page's test
    watches for a change: evidence for the present condition is not banked, and the threshold is the
    logarithm of that number, which makes it a lower bound on the mean run without a false change.
    """

    def __init__(
        self, false_alarm: float, miss: float, samples_between_false_alarms: float | None = None
    ) -> None:
        if not (false_alarm > 0 and miss > 0 and false_alarm + miss < 1):
            raise ConfigError("miss", "`false_alarm` and `miss` must be above 0 and sum to below 1")
        run = samples_between_false_alarms
        if run is not None and not run > 1:
            raise ConfigError("samples_between_false_alarms", "should be above 1")
        self._wald = (
            math.log(miss) - math.log1p(-false_alarm),
            math.log1p(-miss) - math.log(false_alarm),
        )
        self._page = None if run is None else math.log(run)
        self.llr = 0.0
        self.samples = 0
        self.h1: bool | None = None  # The latest decision.

    @property
    def thresholds(self) -> tuple[float, float]:
        """The lower, which decides h2, and the upper, which decides h1."""
        if self._page is None or self.h1 is None:
            return self._wald
        return -self._page, self._page

    def process(self, evidence: ArrayLike) -> tuple[Floats, list[Decision]]:
        """Add each sample's log-likelihood ratio. Gives the running sum, and the decisions."""
        path: list[float] = []
        decisions: list[Decision] = []
        llr, samples = self.llr, self.samples
        lower, upper = self.thresholds
        present = None if self._page is None else self.h1
        for step in np.asarray(evidence, dtype=np.float64).tolist():
            llr += step
            samples += 1
            if present is not None and (llr > 0) == present:
                llr, samples = 0.0, 0
            path.append(llr)
            if llr >= upper or llr <= lower:
                self.h1 = llr > 0
                decisions.append(Decision(len(path) - 1, self.h1, llr, samples))
                llr, samples = 0.0, 0
                lower, upper = self.thresholds
                present = None if self._page is None else self.h1
        self.llr, self.samples = llr, samples
        return np.array(path), decisions
