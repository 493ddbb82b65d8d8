from urllib.parse import unquote

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sigstream.streams.routing import shares
from support.streams import Fleet, as_payload

COPY = {"type": "copy"}


def names(route, topic, message=1):
    return [name for name, _ in route.targets(topic, as_payload(message))]


@pytest.mark.parametrize(
    ("topic_filter", "topic", "found"),
    [
        ("a/b", "a/b", ["main"]),
        ("a/+/c", "a/7/c", ["7"]),
        ("+/b/+", "x/b/y", ["x/y"]),
        ("a/+/#", "a/x/y/z", ["x/y/z"]),
        ("a/+/#", "a/x", ["x"]),
        ("a/+", "a/b/c", []),
        ("#", "$SYS/load", []),
        ("in/+", "in/a+b", ["a%2Bb"]),  # RabbitMQ's form of in/a*b.
        ("in/#", "in/50%/#\x01\ufffe", ["50%/%23%01%EF%BF%BE"]),
        ("#", "sigstream/p/peak/a", []),
        ("#", "sigstream/elsewhere/error/a", []),
        ("#", "sigstream/_control/other/relearn/a", []),
        ("sigstream/+/+", "sigstream/_status/a", []),
        ("sigstream/+/estimate/+", "sigstream/p/estimate/a", []),
        ("sigstream/elsewhere/#", "sigstream/elsewhere/estimate/a", ["estimate/a"]),
        ("sigstream/p/+", "sigstream/p/device", ["device"]),
        ("sigstream/#", "sigstream/in/site/device", ["in/site/device"]),
        ({"a": "s/+/a", "b": "s/+/b/+"}, "s/x/b/request-7", ["x"]),
        ({"a": "s/+/a", "b": "s/+/b/#"}, "s/x/b/y/z", ["x"]),
        ({"a": "a/#", "b": "b/#"}, "b/x/y", ["x/y"]),
        ({"a": "a/+", "b": "b/#"}, "b/x/y", ["x"]),
        ({"a": "a", "b": "b/+"}, "b/x", ["main"]),
    ],
)
def test_a_stream_is_named_by_what_the_wildcards_match(topic_filter, topic, found):
    assert names(Fleet(COPY, input=topic_filter).route, topic) == found


def test_devices_on_one_topic_are_told_apart():
    fleet = Fleet(fields=["c"], stream_by="id")
    fleet.publish("in", *[{"id": 7, "c": 4.0}, {"id": 9, "c": 21.0}, {"id": "7", "c": 4.0}])
    assert (fleet.column("x", "7"), fleet.column("x", "9")) == ([[4], [4]], [[21]])
    route = Fleet(input="in/+", stream_by=["site", "id"]).route
    assert names(route, "in/a", {"site": "n", "id": 7}) == ["a/n/7"]


@given(st.text(st.sampled_from("/+#%\0\n\x85\uffff\U0001fffeé 2F") | st.characters(), min_size=1))
def test_a_value_adds_no_level_or_wildcard_and_can_be_read_back(value):
    [name] = names(Fleet(COPY, stream_by="id").route, "in", {"id": f"<{value}>", "value": 1})
    assert not set(name) & set("/+#\0\n\x85\uffff\U0001fffe")
    assert unquote(name, errors="surrogatepass") == f"<{value}>"


def test_each_device_of_one_message_gets_only_its_share():
    records = [{"id": n % 100, "value": n} for n in range(200)]
    fleet = Fleet(COPY, stream_by="id").publish("in", msgpack.packb(records))
    assert [fleet.column("x", str(n)) for n in range(100)] == [[[n], [n + 100]] for n in range(100)]
    assert max(len(entry.payload) for _, entry in fleet.journal) < 200
    assert fleet.sent[0].payload[:1] != b"{"


def test_what_names_no_device_is_reported_once_under_the_topics_stream():
    fleet = Fleet(COPY, input="in/+", stream_by="id")
    fleet.publish("in/a", [{"id": 1, "value": 5}, {"value": 6}, {"id": 2, "value": "x"}])
    fleet.publish("in/a", b"{", shares.pack([{"id": 1, "value": 7}], "json", b""))
    assert fleet.column("x", "a/1") == [[5]]
    assert [error["code"] for error in fleet.outputs("error", "a")] == ["field", *["malformed"] * 2]
    assert fleet.outputs("error", "a/2")[0]["payload"].startswith('[{"id": 1')
    assert len(fleet.sent) == 5


def test_what_where_passes_over_opens_no_stream():
    route = Fleet(stream_by="id", where={"model": "A"}).route
    assert names(route, "in", {"id": 1, "model": "B", "value": 1}) == []


def test_sparkplug_streams_are_nodes_and_devices_whatever_the_filter():
    route = Fleet(input="spBv1.0/plant/#", payload="sparkplug").route
    assert names(route, "spBv1.0/plant/NDATA/edge") == ["plant/edge"]
    assert names(route, "spBv1.0/plant/DBIRTH/edge/pump") == ["plant/edge/pump"]
    assert names(route, "spBv1.0/plant/NCMD/edge") == []
    assert route.shard_key("plant/edge/pump") == route.shard_key("plant/edge") == "plant/edge"
    assert Fleet().route.shard_key("a/b/c") == "a/b/c"
    route = Fleet(input="spBv1.0/+/DDATA/edge/+", payload="sparkplug").route
    assert route.filters == ("spBv1.0/+/DDATA/edge/+", "spBv1.0/+/DBIRTH/edge/+")
    assert names(route, "spBv1.0/plant/DBIRTH/edge/pump") == ["plant/edge/pump"]


@pytest.mark.parametrize("rebirth", [False, True])
def test_unknown_aliases_get_one_error_and_a_node_is_asked_now_and_then(rebirth):
    from sigstream.messages.payloads.sparkplug_schema import Payload

    data = Payload(timestamp=1_700_000_000_000)
    data.metrics.add(alias=3, double_value=1.5)
    fleet = Fleet(COPY, input="spBv1.0/#", payload="sparkplug", fields=["flow"], rebirth=rebirth)
    for _ in range(3):
        for device in "ab":
            fleet.publish(f"spBv1.0/g/DDATA/n/{device}", data.SerializeToString())
        fleet.wait(6)
    assert [len(fleet.outputs("error", f"g/n/{device}")) for device in "ab"] == [1, 1]
    asked = [message for message in fleet.sent if message.topic == "spBv1.0/g/NCMD/n"]
    assert [(message.qos, message.retain) for message in asked] == [(0, False)] * 2 * rebirth
    for message in asked:
        assert Payload.FromString(message.payload).metrics[0].boolean_value

    birth = Payload(timestamp=1_700_000_000_000)
    birth.metrics.add(name=b"flow", alias=3, datatype=10, double_value=1.0)
    fleet.publish("spBv1.0/g/DBIRTH/n/a", birth.SerializeToString())
    fleet.publish("spBv1.0/g/DDATA/n/a", data.SerializeToString())
    assert fleet.column("x", "g/n/a") == [[1.0], [1.5]]


def test_any_message_on_the_control_topic_makes_one_stream_learn_again():
    fleet = Fleet({"type": "copy", "relearns": True}, input="in/#")
    assert fleet.route.filters == ("in/#", "sigstream/_control/p/relearn/#")
    fleet.publish("in/a/b", 1, 2).publish("in/c", 1, 2)
    fleet.publish("sigstream/_control/p/relearn/a/b", b"")
    fleet.publish("in/a/b", -500, 3).publish("in/c", 3)  # A failure mustn't undo the relearning.
    assert [fleet.outputs(stream=name)[-1]["seen"] for name in ("a/b", "c")] == [1, 3]
    route = Fleet(COPY).route
    assert (route.filters, names(route, "sigstream/_control/p/relearn/main")) == (("in",), [])


@pytest.mark.parametrize(
    ("keys", "message", "dated"),
    [
        ({}, {"value": 1}, False),
        ({}, {"value": 1, "seq": 0}, True),
        ({"envelope": False}, {"value": 1, "seq": 0}, False),
        ({"time": "t"}, {"value": 1, "t": 5}, True),
        ({"time": "t"}, b"{", False),
        ({"clock": "arrival"}, {"value": 1}, False),
        ({"payload": "line-protocol"}, b"m value=1 1700000000", True),
        ({"payload": "line-protocol"}, b"m value=1", False),
    ],
)
def test_a_message_is_dated_by_its_seq_or_a_time_of_its_own(keys, message, dated):
    assert Fleet(COPY, **keys).route.is_dated("in", as_payload(message)) is dated
