"""Counters, gauges and histograms that cost next to nothing to update.

prometheus_client takes a lock for each update, and walks a histogram's buckets in Python. These
only add to a number, which CPython does without giving up the GIL, and are read at a scrape.
"""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from itertools import accumulate

from prometheus_client import metrics_core
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from sigstream_pipelines import Metric

SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0)


class Series:
    """One metric with one set of labels. This one is a counter."""

    __slots__ = ("value",)

    def __init__(self) -> None:
        self.value = 0.0

    def record(self, value: float) -> None:
        self.value += value

    def record_each(self, values: Iterable[float]) -> None:
        for value in values:
            self.record(value)


class _Gauge(Series):
    __slots__ = ()

    def record(self, value: float) -> None:
        self.value = value


class _Histogram(Series):
    __slots__ = ("bounds", "counts")

    def __init__(self, bounds: tuple[float, ...]) -> None:
        super().__init__()
        self.bounds = bounds
        self.counts = [0] * (len(bounds) + 1)

    def record(self, value: float) -> None:
        self.counts[bisect_left(self.bounds, value)] += 1
        self.value += value

    def record_each(self, values: Iterable[float]) -> None:
        bounds, counts, total = self.bounds, self.counts, 0.0
        for value in values:
            counts[bisect_left(bounds, value)] += 1
            total += value
        self.value += total


class Family(Collector):
    """All the series of one metric."""

    def __init__(self, metric: Metric, labels: tuple[str, ...]) -> None:
        self._metric = metric
        self._labels = labels
        self._series: dict[tuple[str, ...], Series] = {}

    def series(self, *labels: str) -> Series:
        kind, bounds = self._metric.kind, tuple(self._metric.buckets) or SECONDS
        new = (
            _Histogram(bounds) if kind == "histogram" else _Gauge() if kind == "gauge" else Series()
        )
        return self._series.setdefault(labels, new)

    def collect(self) -> Iterator[metrics_core.Metric]:
        kind = self._metric.kind
        name = f"sigstream_{self._metric.name}"
        name = name.removesuffix("_total") if kind == "counter" else name
        family = metrics_core.Metric(name, self._metric.help, kind)
        for values, series in self._series.copy().items():
            labels = dict(zip(self._labels, values, strict=True))
            if not isinstance(series, _Histogram):
                suffix = "_total" if kind == "counter" else ""
                family.add_sample(name + suffix, labels, series.value)
                continue
            counts = list(accumulate(series.counts.copy()))
            for bound, count in zip((*series.bounds, float("inf")), counts, strict=True):
                edge = floatToGoString(bound)  # type: ignore[no-untyped-call]
                family.add_sample(f"{name}_bucket", labels | {"le": edge}, count)
            family.add_sample(f"{name}_count", labels, counts[-1])
            family.add_sample(f"{name}_sum", labels, series.value)
        yield family
