"""How a stage reports numbers without knowing who collects them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, eq=False)
class Metric:
    """Something worth watching. The service exports it as `sigstream_<name>`, by pipeline.

    Name it as Prometheus does, ending in its base unit; counters get their `_total` on export. All
    streams of a pipeline share the series, so a gauge shows whichever stream reported last.
    """

    name: str
    help: str
    kind: Literal["counter", "gauge", "histogram"] = "counter"
    buckets: tuple[float, ...] = ()


class Meter:
    """Takes a stage's reports. This one discards them."""

    def record(self, metric: Metric, value: float = 1.0) -> None:
        """Add to a counter, set a gauge, or put one observation in a histogram."""

    def record_each(self, metric: Metric, values: Iterable[float]) -> None:
        """The same as one `record` for each value."""
        for value in values:
            self.record(metric, value)

    def warn(self, text: str) -> None:
        """Tell the operator. Repeats of one text are held back, so keep changing numbers out."""
