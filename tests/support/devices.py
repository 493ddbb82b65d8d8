"""Traffic as common devices publish it, written from their documentation, around known values."""

import json
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from sigstream.messages.payloads.sparkplug_schema import Payload

START, STEP, COUNT = 1_740_816_900, 60, 40


class Traffic(NamedTuple):
    """`truth` is the first field's value for each stream of `pipeline`'s recipe."""

    messages: list[tuple[str, bytes]]
    truth: dict[str, float]

    def recording(self, topic_part=""):
        return b"\n".join(payload for topic, payload in self.messages if topic_part in topic)


def _ticks(seed):
    """Each reading's time, and a way to add noise of a given size."""
    rng = np.random.default_rng(seed)

    def near(value, std, digits=1):
        return round(value + std * rng.standard_normal(), digits)

    return [(START + STEP * tick, near) for tick in range(COUNT)]


def _iso(t, form="%Y-%m-%dT%H:%M:%S"):
    return datetime.fromtimestamp(t, UTC).strftime(form)


def _traffic(messages, truth):
    def raw(payload):
        text = payload if isinstance(payload, bytes | str) else json.dumps(payload)
        return text if isinstance(text, bytes) else text.encode()

    return Traffic([(topic, raw(payload)) for topic, payload in messages], truth)


def tasmota():
    truth, messages = {"cellar": 12.0, "loft": 27.0}, [("tele/loft/LWT", "Online")]
    for t, near in _ticks(1):
        for name, value in truth.items():
            probe = {"Id": "01131B0E7A2C", "Temperature": near(value, 0.2)}
            sensor = {"Time": _iso(t), "DS18B20": probe, "TempUnit": "C"}
            state = {"Time": _iso(t), "UptimeSec": t - START, "LoadAvg": 19, "Wifi": {"RSSI": 70}}
            messages += [(f"tele/{name}/SENSOR", sensor), (f"tele/{name}/STATE", state)]
    return _traffic(messages, truth)


def tasmota_plug():
    messages = []
    for t, near in _ticks(2):
        energy = {
            "TotalStartTime": "2024-01-05T10:00:00", "Total": 3.2 + (t - START) / 4e4,
            "Yesterday": 0.4, "Today": 0.1, "Period": 1, "Power": near(84, 2, None),
            "Factor": 0.9, "Voltage": near(231, 1, None), "Current": near(0.4, 0.01, 3),
        }  # fmt: skip
        messages.append(("tele/fridge/SENSOR", {"Time": _iso(t), "ENERGY": energy}))
    return _traffic(messages, {"fridge": 84})


def zigbee():
    truth = {"kitchen": 21.5, "porch": 4.0}
    messages = [("zigbee2mqtt/bridge/state", {"state": "online"})]
    for _, near in _ticks(3):
        for name, value in truth.items():
            reading = {
                "battery": 97, "humidity": near(48, 0.5), "linkquality": near(120, 9, None),
                "temperature": near(value, 0.2, 2), "voltage": 2995,
            }  # fmt: skip
            messages.append((f"zigbee2mqtt/{name}", reading))
    return _traffic(messages, truth)


def esphome():
    truth, messages = {"shed": 8.0, "study": 19.0}, [("shed/status", "online")]
    for _, near in _ticks(4):
        for node, value in truth.items():
            messages += [
                (f"{node}/sensor/temperature/state", str(near(value, 0.2))),
                (f"{node}/sensor/wifi_signal/state", str(near(-60, 3, None))),
                (f"{node}/debug", "[D][sensor:094]: 'Temperature': Sending state"),
            ]
    return _traffic(messages, truth)


def shelly():
    name, messages = "shellyplus1pm-a8032ab1", []
    for t, near in _ticks(5):
        energy = {"total": 6.5 + (t - START) / 60, "by_minute": [9.1, 9.0, 9.2], "minute_ts": t}
        switch = {"id": 0, "apower": near(540, 4), "voltage": near(230, 1), "aenergy": energy}
        notice = {"src": name, "dst": f"{name}/events", "method": "NotifyStatus"}
        messages.append((f"{name}/events/rpc", notice | {"params": {"ts": t, "switch:0": switch}}))
    press = {"ts": t, "events": [{"component": "input:0", "id": 0, "event": "single_push"}]}
    messages.append((f"{name}/events/rpc", notice | {"method": "NotifyEvent", "params": press}))
    return _traffic(messages, {name: 540})


def rtl_433():
    messages = []
    for t, near in _ticks(6):
        time = _iso(t, "%Y-%m-%d %H:%M:%S")
        for number, value in ((17, 4.0), (203, 21.0)):
            reading = {
                "time": time, "model": "Nexus-TH", "id": number, "channel": 1, "battery_ok": 1,
                "temperature_C": near(value, 0.2), "humidity": near(60, 1, None),
            }  # fmt: skip
            messages.append(("rtl_433/pi/events", reading))
        if t % 600 == START % 600:
            bell = {"time": time, "model": "Generic-Remote", "id": 9, "cmd": 14}
            messages.append(("rtl_433/pi/events", bell))
    return _traffic(messages, {"pi/Nexus-TH/17": 4.0, "pi/Nexus-TH/203": 21.0})


def owntracks():
    messages = [("owntracks/crew/van", {"_type": "lwt", "tst": START})]
    for t, near in _ticks(7):
        fix = {
            "_type": "location", "acc": 8, "alt": 171, "batt": 80, "conn": "m", "t": "u",
            "lat": near(48.2, 6e-5, 6), "lon": near(16.4 + (t - START) * 1e-5, 9e-5, 6),
            "tid": "vn", "tst": t, "vel": 3,
        }  # fmt: skip
        messages.append(("owntracks/crew/van", fix))
    return _traffic(messages, {"crew/van": 48.2})


def _metrics():
    for t, near in _ticks(8):
        for core, value in (("cpu0", 20), ("cpu1", 70)):
            yield "cpu", {"cpu": core, "host": "mill"}, {"usage_user": near(value, 1)}, t
        yield "mem", {"host": "mill"}, {"used_percent": near(41, 0.3)}, t


def telegraf():
    def line(name, tags, fields, t):
        tagged, measured = (",".join(f"{k}={v}" for k, v in d.items()) for d in (tags, fields))
        return f"{name},{tagged} {measured} {t}000000000"

    messages = [(f"telegraf/mill/{metric[0]}", line(*metric)) for metric in _metrics()]
    return _traffic(messages, {"mill/cpu0": 20, "mill/cpu1": 70})


def telegraf_json():
    keys = ("name", "tags", "fields", "timestamp")
    metrics = [dict(zip(keys, metric, strict=True)) for metric in _metrics()]
    batches = [{"metrics": metrics[at : at + 6]} for at in range(0, len(metrics), 6)]
    return _traffic([("telegraf/mill", batch) for batch in batches], {"cpu0": 20, "cpu1": 70})


def sparkplug():
    node = Payload(timestamp=1000 * START)
    node.metrics.add(name=b"bdSeq", datatype=4, long_value=0)
    node.metrics.add(name=b"Node Control/Rebirth", datatype=11, boolean_value=False)
    birth = Payload(timestamp=1000 * START)
    birth.metrics.add(name=b"Outlet/Pressure", alias=1, datatype=10, double_value=6.0)
    messages = [("spBv1.0/plant/NBIRTH/edge", node), ("spBv1.0/plant/DBIRTH/edge/pump", birth)]
    for t, near in _ticks(9)[1:]:
        data = Payload(timestamp=1000 * t)
        data.metrics.add(alias=1, double_value=near(6, 0.05, 3))
        messages.append(("spBv1.0/plant/DDATA/edge/pump", data))
    return _traffic([(t, m.SerializeToString()) for t, m in messages], {"plant/edge/pump": 6.0})


def history():
    """Home Assistant's export: one entity after another."""
    truth, rows = {"sensor.hall_temperature": 18.0, "sensor.boiler_power": 900.0}, []
    for entity, value in truth.items():
        for index, (t, near) in enumerate(_ticks(10)):
            state = "unavailable" if index == 7 else near(value, value / 100)
            rows.append(f"{entity},{state},{_iso(t)}.000Z")
    return _traffic([("", row) for row in ("entity_id,state,last_changed", *rows)], truth)
