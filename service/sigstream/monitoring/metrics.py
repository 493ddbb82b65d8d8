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
from sigstream_pipelines import Meter, Metric

SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0)

RECEIVED = Metric("messages_received", "Messages taken from the broker.")
RECEIVED_BYTES = Metric("received_bytes", "Payload bytes taken from the broker.")
DROPPED = Metric("dropped_messages", "Messages dropped unprocessed because of overload.")
LATENCY = Metric(
    "latency_seconds", "From a message's arrival until its outputs are ready.", "histogram", SECONDS
)
PROCESSING = Metric("processing_seconds", "Time spent on messages.")
SIGNAL = Metric("signal_seconds", "Duration of the signal processed, where its rate is known.")
TRAFFIC = (RECEIVED, RECEIVED_BYTES, DROPPED, LATENCY, PROCESSING, SIGNAL)


class Metrics:
    """One service's registry."""

    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self._families: dict[str, Any] = {}
        self._meters: dict[str, PipelineMeter] = {}

    def family(self, metric: Metric, *labels: str) -> Any:
        """The prometheus_client object for a metric, made on first use."""
        if metric.name not in self._families:
            kind: Any = {"counter": Counter, "gauge": Gauge, "histogram": Histogram}[metric.kind]
            options = {"buckets": metric.buckets or SECONDS} if kind is Histogram else {}
            self._families[metric.name] = kind(
                f"sigstream_{metric.name}", metric.help, labels, registry=self.registry, **options
            )
        return self._families[metric.name]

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
        self._recorders: dict[Metric, Callable[[float], None]] = {}
        self._outputs: dict[str, Counter] = {}
        errors = metrics.family(
            Metric("errors", "Messages turned away, by reason."), "pipeline", "reason"
        )
        self._errors: dict[str, Counter] = {code: errors.labels(pipeline, code) for code in CODES}
        self._published = metrics.family(
            Metric("messages_published", "Outputs queued for the broker."), "pipeline", "kind"
        )
        self.declare(TRAFFIC)

    def declare(self, metrics: Iterable[Metric]) -> None:
        """Export these from the start, so that their first increase shows as one."""
        for metric in metrics:
            series = self._metrics.family(metric, "pipeline").labels(self._pipeline)
            method = {"counter": "inc", "gauge": "set", "histogram": "observe"}[metric.kind]
            self._recorders[metric] = getattr(series, method)

    def record(self, metric: Metric, value: float = 1.0) -> None:
        if metric not in self._recorders:
            self.declare([metric])
        self._recorders[metric](value)

    def warn(self, text: str) -> None:
        self._throttle.warning(text, text, pipeline=self._pipeline)

    def published(self, kind: str) -> None:
        if kind not in self._outputs:
            self._outputs[kind] = self._published.labels(self._pipeline, kind)
        self._outputs[kind].inc()

    def refused(self, fields: dict[str, Any]) -> None:
        """Count an `error` event, and log it unless its like was logged a moment ago."""
        code = fields.get("code", "refused")
        self._errors[code].inc()
        details = {"topic": fields.get("topic"), "reason": fields["reason"]}
        self._throttle.warning(code, "message turned away", pipeline=self._pipeline, **details)
