"""The new ways in, from a topic or a file to the outputs."""

import json
from pathlib import Path

import pytest

from support.streams import Bench, Fleet

T = 1_700_000_000
WRITTEN = json.loads((Path(__file__).parent / "payloads" / "pysparkplug.json").read_text())


@pytest.mark.parametrize(
    ("keys", "payload"),
    [
        ({"time": "ts"}, [{"ts": 1000 * T, "flow": "3 l/s"}, {"ts": 1000 * (T + 10), "flow": 4}]),
        ({"payload": "senml"}, [{"bt": T, "n": "flow", "v": 3}, {"n": "flow", "t": 10, "v": 4}]),
        ({"payload": "line-protocol"}, b"pump flow=3 %d\npump flow=4i %d" % (T, T + 10)),
    ],
)
def test_two_readings_in_a_message_give_what_two_clean_messages_do(keys, payload):
    clean = Bench(fields=["flow"], time="t").feed({"t": T, "flow": 3}, {"t": T + 10, "flow": 4})
    assert Bench(fields=["flow"], **keys).feed(payload) == clean


def test_two_devices_get_a_warning_or_a_stream_each():
    messages = [{"id": 7, "c": 4.0}, {"id": 9, "c": 21.0}] * 5
    (warning,) = Fleet(fields=["c"]).publish("in", *messages).outputs("error")
    assert (warning["code"], 'stream_by = "id"' in warning["reason"]) == ("warning", True)
    fleet = Fleet(fields=["c"], stream_by="id").publish("in", *messages)
    assert [fleet.column("x", stream)[-1] for stream in "79"] == [[4], [21]]


def test_sparkplug_data_is_read_by_its_birth_across_restarts():
    fleet = Fleet(input="spBv1.0/#", payload="sparkplug", fields=["Tank/Level"])
    for kind, name in (
        ("DDATA", "data"),
        ("DDATA", "data"),
        ("DBIRTH", "birth"),
        ("DDATA", "data"),
    ):
        fleet.publish(f"spBv1.0/plant/{kind}/edge/tank", bytes.fromhex(WRITTEN[name]))
    assert len(fleet.outputs("error", "plant/edge/tank")) == 1
    assert fleet.column("t", "plant/edge/tank") == [T, T + 1]
