"""What `anomaly` and `baseline` share: the false alarms asked for, and the decisions' form."""

from dataclasses import dataclass

import numpy as np

from sigstream_hardware.jit.kernels import kernel
from sigstream_pipelines.block import Floats
from sigstream_pipelines.detection.detector import (
    ABNORMAL_DECISIONS,
    ANOMALY_DECISIONS,
    DECISION_SAMPLES,
    NORMAL_DECISIONS,
    Detector,
    saved,
)
from sigstream_pipelines.detection.learning.records import (
    Records,
    layout,
    restored_records,
    save_records,
)
from sigstream_pipelines.stage import Context, Event, State

# What a kernel writes down of each decision.
MARK = layout(row=int, alarm=int, field=int, samples=int)

FEWEST = 100.0  # Samples between false alarms. Below this, alarms run into each other.
_PACE_MEMORY = 1_024  # Steps that the mean time between samples rests on.
_BREAK = 10.0  # A step longer than this many usual ones is an outage, and counts as this many.
_PACE = layout(latest=float, samples=int, advances=int, advancing=float, advance=float)
_COUNTERS = {
    "anomaly": ANOMALY_DECISIONS,
    "abnormal": ABNORMAL_DECISIONS,
    "normal": NORMAL_DECISIONS,
}


@dataclass(frozen=True)
class Interval:
    """The mean run between false alarms: `seconds` by the timestamps if given, else `samples`."""

    samples: float
    seconds: float | None = None


@kernel
def _in_samples(paces: Records, t: Floats, seconds: float, out: Floats) -> None:
    """`seconds` over the mean time between samples, as it is known at each sample.

    That time is the share of samples at which the clock advances, times its mean advance.
    """
    pace = paces[0]
    for row in range(len(t)):
        step = t[row] - pace.latest
        if pace.samples > 0:
            pace.advancing += ((step > 0) - pace.advancing) / min(pace.samples, _PACE_MEMORY)
            if step > 0:
                if pace.advances > 0:
                    step = min(step, _BREAK * pace.advance)
                pace.advances += 1
                pace.advance += (step - pace.advance) / min(pace.advances, _PACE_MEMORY)
        pace.latest = t[row]
        pace.samples += 1
        period = pace.advancing * pace.advance
        out[row] = max(seconds / period if period > 0 else seconds, FEWEST)


class Monitor(Detector):
    """A detector that watches each field, and names the one that weighed most."""

    def __init__(self, context: Context, interval: Interval, trace: bool) -> None:
        super().__init__(len(context.names), context.names if trace else None)
        self._names, self._meter, self._interval = context.names, context.meter, interval
        self._pace = np.zeros(1, _PACE)

    def _intervals(self, t: Floats) -> Floats:
        """The samples between false alarms to aim for, at each of these times."""
        intervals = np.empty(len(t))
        if self._interval.seconds is None:
            intervals.fill(max(self._interval.samples, FEWEST))
        else:
            _in_samples(self._pace, t, self._interval.seconds, intervals)
        return intervals

    def _decision(self, name: str, t: float, llr: float, field: int, samples: int) -> Event:
        self._meter.record(_COUNTERS[name])
        self._meter.record(DECISION_SAMPLES, samples)
        fields = {"t": float(t), "decision": name, "llr": float(llr), "samples": samples}
        return Event("decision", fields | {"field": self._names[field]})

    def save(self) -> State:
        return {"pace": save_records(self._pace)}

    def restore(self, state: State) -> None:
        self._pace = restored_records(saved(state, "pace"), self._pace)
