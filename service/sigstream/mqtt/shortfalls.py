"""Where a broker gives less than the delivery guarantee needs, and what that costs."""

from collections.abc import Iterator, Mapping

from sigstream.config.mqtt import MqttSettings
from sigstream.mqtt.listener import Terms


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
    if shortened(settings, terms):
        yield (
            f"the broker shortens our session's expiry to {terms.session_expiry_s} s, from the"
            f" {settings.session_expiry_s} of mqtt.session_expiry_s, so a longer outage loses"
            " inputs"
        )


def shortened(settings: MqttSettings, terms: Terms) -> bool:
    return terms.session_expiry_s is not None and terms.session_expiry_s < settings.session_expiry_s
