"""Prometheus metrics. Label values come from the config or a fixed set, never from a topic."""

from collections.abc import Callable, Iterable
from typing import Any

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)

from sigstream.messages.refusal import CODES
from sigstream.monitoring.logs import Throttle
from sigstream.monitoring.series import SECONDS, Family, Series
from sigstream_pipelines import Meter, Metric

RECEIVED = Metric("messages_received", "Messages taken from the broker.")
RECEIVED_BYTES = Metric("received_bytes", "Payload bytes taken from the broker.")
DROPPED = Metric("dropped_messages", "Messages dropped unprocessed because of overload.")
LATENCY = Metric(
    "latency_seconds", "From a message's arrival until its outputs are ready.", "histogram", SECONDS
)
PROCESSING = Metric("processing_seconds", "Time spent on messages.")
SIGNAL = Metric("signal_seconds", "Duration of the signal processed, where its rate is known.")
WARNINGS = Metric("warnings", "Warnings sent to streams' error topics.")
TRAFFIC = (RECEIVED, RECEIVED_BYTES, DROPPED, LATENCY, PROCESSING, SIGNAL, WARNINGS)
_ERRORS = Metric("errors", "Messages turned away, by reason.")
_PUBLISHED = Metric("messages_published", "Outputs queued for the broker.")


class Metrics:
    """One service's registry."""

    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self._families: dict[str, Any] = {}
        self._by_pipeline: dict[str, Family] = {}
        self._meters: dict[str, PipelineMeter] = {}

    def family(self, metric: Metric, *labels: str) -> Any:
        """The prometheus_client object for a metric of the whole service, made on first use."""
        if metric.name not in self._families:
            kind: Any = {"counter": Counter, "gauge": Gauge, "histogram": Histogram}[metric.kind]
            options = {"buckets": metric.buckets or SECONDS} if kind is Histogram else {}
            self._families[metric.name] = kind(
                f"sigstream_{metric.name}", metric.help, labels, registry=self.registry, **options
            )
        return self._families[metric.name]

    def by_pipeline(self, metric: Metric, *labels: str) -> Family:
        """A metric that each message may update, labelled by pipeline and then by `labels`."""
        if metric.name not in self._by_pipeline:
            self._by_pipeline[metric.name] = Family(metric, ("pipeline", *labels))
            self.registry.register(self._by_pipeline[metric.name])
        return self._by_pipeline[metric.name]

    def watch(self, name: str, help: str, read: Callable[[], float], **labels: str) -> None:
        """A gauge that is read at each scrape, from the HTTP thread."""
        gauge = self.family(Metric(name, help, "gauge"), *labels)
        (gauge.labels(**labels) if labels else gauge).set_function(read)

    def meter(self, pipeline: str) -> "PipelineMeter":
        if pipeline not in self._meters:
            self._meters[pipeline] = PipelineMeter(self, pipeline)
        return self._meters[pipeline]


class PipelineMeter(Meter):
    """Exports what one pipeline's streams and stages report."""

    def __init__(self, metrics: Metrics, pipeline: str) -> None:
        self._metrics = metrics
        self._pipeline = pipeline
        self._throttle = Throttle()
        self._series: dict[Metric, Series] = {}
        self._outputs: dict[str, Series] = {}
        self._errors = metrics.by_pipeline(_ERRORS, "reason")
        self._published = metrics.by_pipeline(_PUBLISHED, "kind")
        for code in {*CODES} - {"warning"}:
            self._errors.series(pipeline, code)
        self.declare(TRAFFIC)
        self.latency, self.processing = self._series[LATENCY], self._series[PROCESSING]

    def declare(self, metrics: Iterable[Metric]) -> None:
        """Export these from the start, so that their first increase shows as one."""
        for metric in metrics:
            self._add(metric)

    def record(self, metric: Metric, value: float = 1.0) -> None:
        (self._series.get(metric) or self._add(metric)).record(value)

    def record_each(self, metric: Metric, values: Iterable[float]) -> None:
        (self._series.get(metric) or self._add(metric)).record_each(values)

    def warn(self, text: str) -> None:
        self._throttle.warning(text, text, pipeline=self._pipeline)

    def published(self, kind: str, count: int = 1) -> None:
        if kind not in self._outputs:
            self._outputs[kind] = self._published.series(self._pipeline, kind)
        self._outputs[kind].value += count

    def refused(self, fields: dict[str, Any]) -> None:
        """Count an `error` event, and log it unless its like was logged a moment ago."""
        code, reason = fields.get("code", "refused"), fields["reason"]
        details = {"pipeline": self._pipeline, "topic": fields.get("topic")}
        if code == "warning":
            self.record(WARNINGS)
            self._throttle.warning(reason, reason, **details)
        else:
            self._errors.series(self._pipeline, code if code in CODES else "refused").record(1)
            self._throttle.warning(code, "message turned away", **details, reason=reason)

    def _add(self, metric: Metric) -> Series:
        self._series[metric] = self._metrics.by_pipeline(metric).series(self._pipeline)
        return self._series[metric]
