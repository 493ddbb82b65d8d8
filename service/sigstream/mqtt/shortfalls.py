"""Where a broker gives less than the delivery guarantee needs, and what that costs."""

from collections.abc import Iterator, Mapping

from sigstream.config.mqtt import MqttSettings
from sigstream.monitoring.logs import Throttle
from sigstream.monitoring.metrics import Metrics
from sigstream.mqtt.listener import Terms
from sigstream_pipelines import Metric

_SESSIONS_LOST = Metric("sessions_lost", "Times that the broker had forgotten our session.")
_SHORTENED = Metric("session_shortened", "1 if the broker cut the session's expiry.", "gauge")
_QOS = Metric("broker_qos", "The lowest QoS that the broker grants or takes.", "gauge")
_RETAINS = Metric("broker_retains", "1 if the broker takes retained messages.", "gauge")


class ShortfallMeter:
    """Tells the log and the metrics."""

    def __init__(self, settings: MqttSettings, metrics: Metrics) -> None:
        self._settings = settings
        self._throttle = Throttle()
        self._lost, self._shortened = metrics.family(_SESSIONS_LOST), metrics.family(_SHORTENED)
        self._qos, self._retains = metrics.family(_QOS), metrics.family(_RETAINS)
        self.connected(Terms(), {})

    def connected(self, terms: Terms, granted: Mapping[str, int]) -> None:
        for text in shortfalls(self._settings, terms, granted):
            self._throttle.warning(text, text)
        self._shortened.set(_shortened(self._settings, terms))
        self._qos.set(min([terms.qos, *granted.values()]))
        self._retains.set(terms.retain)

    def session_lost(self) -> None:
        if self._settings.session_expiry_s:
            self._lost.inc()
            text = "the broker has lost our session, and with it any inputs that were waiting"
            self._throttle.warning(text, text)


def shortfalls(settings: MqttSettings, terms: Terms, granted: Mapping[str, int]) -> Iterator[str]:
    """`granted` is the QoS of each subscription."""
    if not terms.qos:
        yield "the broker takes only QoS 0, so outputs can be lost on their way to subscribers"
    if weak := [topic_filter for topic_filter, qos in granted.items() if not qos]:
        yield (
            f"the broker grants only QoS 0 for {', '.join(weak)}, so inputs are lost while the"
            " service is away or far behind"
        )
    if not terms.retain:
        yield (
            "the broker takes no retained messages from us, so the status and outputs reach only"
            " those who are subscribed at the time"
        )
    if _shortened(settings, terms):
        yield (
            f"the broker shortens our session's expiry to {terms.session_expiry_s} s, from the"
            f" {settings.session_expiry_s} of mqtt.session_expiry_s, so a longer outage loses"
            " inputs"
        )


def _shortened(settings: MqttSettings, terms: Terms) -> bool:
    return terms.session_expiry_s is not None and terms.session_expiry_s < settings.session_expiry_s
