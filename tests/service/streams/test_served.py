"""What a stream holds and waits for, in the real service and through a crash."""

import itertools

import pytest

from sigstream.messages.payloads.sparkplug_schema import Payload
from support.broker import wait_for

STAGE = 'stages = [{type = "kalman", model = "level", measurement_std = 1e-6, process_std = 1}]'
CONFIG = f"""
[state]
checkpoint_s = 0.05

[pipelines.boat]
input = {{lat = "boats/+/lat", lon = "boats/+/lon"}}
join_s = 600
shape = "flat"
{STAGE}

[pipelines.probe]
input = "probes"
stream_by = "id"
reorder_s = 600
{STAGE}

[pipelines.hasty]
input = "hasty"
reorder_s = 0.05
{STAGE}

[pipelines.door]
input = "door"
clock = "arrival"
repeat_s = 0.25
{STAGE}
"""


def test_joins_gaps_and_repeats_outlive_a_crash(serve, client):
    def values(topic, count):
        return [round(output["x"][0][0], 3) for output in client.outputs(topic, count)]

    service = serve(CONFIG).start()
    client.send("boats/a/lat", 48.2)
    client.send("probes", *[{"id": "a/1", "seq": n, "value": n} for n in (1, 2, 5)])
    client.send("door", 1)
    client.send("hasty", *[{"seq": n, "value": n} for n in (1, 2, 5)])
    assert values("sigstream/hasty/estimate/main", 3) == [1, 2, 5]
    client.send("hasty", {"seq": 3, "value": 3})
    wait_for(lambda: service.metric("sigstream_late_messages_total", pipeline="hasty") == 1)
    repeats = len(client.outputs("sigstream/door/estimate/main", 3))
    service.kill()
    service.start()

    client.send("boats/a/lon", 16.4)
    client.send("probes", [{"id": i, "seq": n, "value": n} for n in (3, 4) for i in ("a/1", "b")])
    assert values("sigstream/probe/estimate/a%2F1", 5) == [1, 2, 3, 4, 5]
    assert values("sigstream/probe/estimate/b", 2) == [3, 4]
    [fix] = client.outputs("sigstream/boat/estimate/a", 1)
    assert (fix["lat"], fix["lon"]) == pytest.approx((48.2, 16.4))
    times = [m["t"][0] for m in client.outputs("sigstream/door/estimate/main", repeats + 5)]
    assert times == pytest.approx([times[0] + 0.25 * n for n in range(len(times))], abs=1e-4)


@pytest.mark.parametrize("sign", ["DDEATH/n/a", "NBIRTH/n"])
def test_a_device_s_old_aliases_are_not_trusted_when_its_birth_was_missed(serve, client, sign):
    def send(topic, **metric):
        payload = Payload(timestamp=next(clock), metrics=[metric] if metric else [])
        client.paho.publish(f"spBv1.0/g/{topic}", payload.SerializeToString(), 1)

    clock = itertools.count(1_700_000_000_000, 1_000)
    keys = 'input = "spBv1.0/#"\npayload = "sparkplug"\nfields = ["flow"]'
    service = serve(f"[pipelines.plant]\n{keys}\n{STAGE}").start()
    for device in ("n/a", "n2/a"):
        send(f"DBIRTH/{device}", name=b"flow", alias=3, datatype=10, double_value=1)
        client.outputs(f"sigstream/plant/estimate/g/{device}", 1)
    if sign.startswith("NBIRTH"):  # It must reach a device that is only in the store.
        service.stop()
        service.start()
    send(sign)
    for device in ("n/a", "n2/a"):
        send(f"DDATA/{device}", alias=3, double_value=2)
    [error] = client.outputs("sigstream/plant/error/g/n/a", 1)
    assert "alias 3" in error["reason"]
    send("DBIRTH/n/a", name=b"flow", alias=4, datatype=10, double_value=3)
    for device, value in {"n/a": 3, "n2/a": 2}.items():
        _, second = client.outputs(f"sigstream/plant/estimate/g/{device}", 2)
        assert second["x"] == [[pytest.approx(value)]]
