"""The topics and habits of widely used devices, which a short sample can't show."""

from collections.abc import Collection
from typing import NamedTuple

from sigstream.mqtt.topics import match


class Device(NamedTuple):
    """`marks` are the keys by which a recording is known to be of it."""

    name: str
    input: str
    marks: tuple[str, ...] = ()
    stream_by: tuple[str, ...] = ()


DEVICES = (
    Device("zigbee", "zigbee2mqtt/+", ("linkquality",)),
    Device("rtl_433", "rtl_433/+/events", ("time", "model", "id"), ("model", "id")),
    Device("shelly", "+/events/rpc", ("src", "method")),
    Device("shelly", "+/status/switch:0", ("apower",)),
    Device("owntracks", "owntracks/+/+", ("_type", "tst")),
    Device("telegraf", "telegraf/#", ("name", "timestamp", "tags.host")),
    Device("telegraf", "telegraf/#", ("measurement", "host")),
    Device("history", "sensors/+", ("entity_id", "state", "last_changed"), ("entity_id",)),
    Device("tasmota", "tele/+/SENSOR", ("Time", "TempUnit")),
    Device("tasmota", "tele/+/SENSOR", ("Time", "ENERGY.Total")),
    Device("sparkplug", "spBv1.0/+/+/+"),
    Device("sparkplug", "spBv1.0/+/+/+/+"),
)
HERMES = {
    "mic": "hermes/audioServer/+/audioFrame",
    "far": "hermes/audioServer/+/playBytes/+",
}
# Announcements, logs and copies of readings that come on other topics too.
_NO_READINGS = (
    "sigstream/#",
    "homeassistant/+/+/config",
    "homeassistant/+/+/+/config",
    "tasmota/discovery/#",
    "esphome/discover/#",
    "zigbee2mqtt/bridge/#",
    "zigbee2mqtt/+/set",
    "tele/+/STATE",
    "tele/+/INFO1",
    "tele/+/INFO2",
    "tele/+/INFO3",
    "+/status/sys",
    "+/online",
    "shellies/+/online",
    "shellies/announce",
)


def matches(topic_filter: str, topic: str) -> bool:
    return match(topic_filter.split("/"), topic.split("/")) is not None


def carries_readings(topic: str) -> bool:
    return not any(matches(each, topic) for each in _NO_READINGS)


def recognise(topic: str, paths: Collection[str]) -> Device | None:
    """By the topic if there is one, since a device can be told to use another, else by its keys."""
    if topic:
        known = (each for each in DEVICES if each.name != "history" and matches(each.input, topic))
        if device := next(known, None):
            return device
    return next((d for d in DEVICES if d.marks and all(mark in paths for mark in d.marks)), None)
