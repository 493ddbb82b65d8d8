"""Sparkplug B, against messages that pysparkplug 0.6.1 wrote.

Its birth declares Tank/Level, a Double, as alias 0; Tank/Temp, an Int16, as 1; and Mode as 2.
"""

import gzip
import json
import zlib
from pathlib import Path

import pytest

from sigstream.messages.payloads.sparkplug import Address, BirthMissed, address, rebirth_request
from sigstream.messages.payloads.sparkplug_schema import Payload
from sigstream.messages.reading import Memory
from support.reading import Feed

T = 1_700_000_000
WRITTEN = json.loads(Path(__file__).with_name("pysparkplug.json").read_text())
SENT = {name: bytes.fromhex(text) for name, text in WRITTEN.items()}
BIRTH, DATA = "spBv1.0/plant/DBIRTH/edge/tank", "spBv1.0/plant/DDATA/edge/tank"


def tank(born=True, **keys):
    feed = Feed("Tank/Level", "Tank/Temp", payload="sparkplug", **keys)
    if born:
        assert feed.timed(SENT["birth"], topic=BIRTH) == [(T, 1.5, -4)]
    return feed


def compressed(body):
    return Payload(uuid=b"SPBV1.0_COMPRESSED", body=body).SerializeToString()


@pytest.mark.parametrize(
    ("name", "values"),
    {
        "Int8": [-23], "Int16": [-30_000], "Int32": [-2e9], "Int64": [-(2**40)], "UInt8": [250],
        "UInt16": [65_000], "UInt32": [4e9], "UInt64": [2**63], "Float": [1.5], "Double": [-0.1],
        "Boolean": [1], "String": [18.4], "Int16Array": [-30_000, 7], "DoubleArray": [0.1, -2],
        "BooleanArray": [0, 1, 1],
    }.items(),
)  # fmt: skip
def test_every_type(name, values):
    rows = Feed(name, payload="sparkplug").rows(SENT["types"], topic="spBv1.0/plant/NBIRTH/edge")
    assert rows == [[value] for value in values]


def test_aliases_and_types_come_from_the_birth():
    messages = [SENT[name] for name in ("data", "null", "other", "historical")]
    assert tank().timed(*messages, topic=DATA) == [
        (T + 1, 1.75, -5),
        (T + 2, None, -6),
        (T + 3, 2, None),
        (T + 4, 2.5, None),
        (T + 9, 3, None),
    ]


def test_a_birth_outlasts_a_change_of_the_pipeline_but_not_the_next_birth():
    feed = tank()
    feed.memory = Memory.restore(feed.memory.save(), changed=True)
    assert feed.rows(SENT["data"], topic=DATA) == [[1.75, -5]]
    feed.readings(SENT["types"], topic=BIRTH)
    assert "alias 0" in feed.refusal(SENT["data"], topic=DATA)


def test_data_before_a_birth_is_news_once():
    feed, news = tank(born=False), []
    for _ in range(3):
        with pytest.raises(BirthMissed, match="rebirth = true") as missed:
            feed.readings(SENT["data"], topic=DATA)
        news.append(missed.value.first)
    assert news == [True, False, False]
    assert feed.rows(SENT["birth"], topic=DATA) == [[1.5, -4]]  # Names need no birth.
    feed.readings(SENT["birth"], topic=BIRTH)
    assert feed.rows(SENT["data"], topic=DATA) == [[1.75, -5]]


def test_a_metric_without_a_time_takes_its_payloads_or_the_arrival():
    metrics = [{"name": b"Tank/Level", "float_value": 2}]
    messages = Payload(metrics=metrics, timestamp=1000 * T), Payload(metrics=metrics)
    found = tank().timed(*(each.SerializeToString() for each in messages), topic=DATA, arrival=7)
    assert found == [(T, 2, None), (7, 2, None)]


def test_members_of_a_template_are_named_by_their_path():
    def pump(member, **keys):
        metric = {"alias": 5, "template_value": {"metrics": [{"name": b"rpm", **member}]}, **keys}
        return Payload(metrics=[metric]).SerializeToString()

    feed = Feed("Pump/rpm", payload="sparkplug")
    assert feed.rows(pump({"datatype": 3, "int_value": 9}, name=b"Pump"), topic=BIRTH) == [[9]]
    assert feed.rows(pump({"int_value": 2**32 - 9}), topic=DATA) == [[-9]]


@pytest.mark.parametrize("compress", [zlib.compress, gzip.compress])
def test_compressed_payloads_are_read_within_the_limit(compress):
    assert tank().rows(compressed(compress(SENT["data"])), topic=DATA) == [[1.75, -5]]
    assert "limit: the payload inflates" in tank().refusal(compressed(compress(bytes(2**21))))
    assert "malformed" in tank().refusal(compressed(compress(SENT["data"])[:-5]))


def test_what_is_cut_off_or_too_deep_is_refused():
    metric = {"name": b"a", "int_value": 1}
    for _ in range(33):
        metric = {"name": b"a", "template_value": {"metrics": [metric]}}
    assert "payload_depth" in tank().refusal(Payload(metrics=[metric]).SerializeToString())
    assert "not Sparkplug B" in tank().refusal(SENT["data"][:-4])


@pytest.mark.parametrize("topic", ["g/DDEATH/n/d", "g/NDEATH/n", "g/NCMD/n", "STATE/host"])
def test_deaths_commands_and_state_are_no_readings(topic):
    assert tank().documents(b'{"online": true}', f"spBv1.0/{topic}") == []


def test_a_rebirth_is_asked_of_the_node():
    assert address(DATA) == Address("plant", "DDATA", "edge", "tank")
    assert rebirth_request(address(DATA), T) == ("spBv1.0/plant/NCMD/edge", SENT["rebirth"])
