"""Several readings or devices in a message, and the paths that find a value."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sigstream.messages.documents import pack, unpack
from sigstream.messages.paths import find, leaves
from sigstream.messages.refusal import BadMessage
from support.reading import Feed, timed_rows

T = 1_700_000_000
FLOW, HEAD = {"name": "flow", "value": 3}, {"name": "head", "value": 9}


@pytest.mark.parametrize(
    ("field", "message"),
    [
        ("channels[name=flow].value", {"channels": [FLOW, HEAD]}),
        ("channels[name=flow].value", {"channels": [HEAD, 7, FLOW]}),
        ("channels[name='Flow'].value", {"Channels": [HEAD, FLOW]}),
        ("[name=flow].value", [HEAD, FLOW]),
        ("1.value", [HEAD, FLOW]),
        ("1", [9, 3]),
        ("a[1].value", {"a": [HEAD, FLOW]}),
        ("a[tag.id=1.5].b[k=2].v", {"a": [{"tag": {"id": 1.5}, "b": [{"k": 2.0, "v": 3}]}]}),
        ("room.1.c", {"room.1": {"c": 3}}),
        ("room.1.c", {"room": {"2": 0}, "Room.1": {"C": 3}}),
        ("pm.PM2.5", {"pm": {"PM2.5": 3}}),
        ("flow [l/s].now", {"flow [l/s]": {"now": 3}}),
    ],
)
def test_a_path_finds_its_value(field, message):
    assert Feed(field).rows(message) == [[3]]


def test_an_item_that_is_not_there_is_missing():
    feed = Feed("c[name=flow].value", "c[name=head].value")
    assert feed.rows({"c": [HEAD]}) == [[None, 9]]


NAMES = st.sampled_from(["a", "b", "name", "id"])
DOCUMENTS = st.recursive(
    st.integers(0, 3) | NAMES,
    lambda inner: st.lists(inner) | st.dictionaries(NAMES, inner),
    max_leaves=8,
)


@given(st.dictionaries(NAMES, DOCUMENTS))
def test_every_leaf_is_found_by_its_path(document):
    assert all(find(document, path) == value for path, value in leaves(document).items())


@pytest.mark.parametrize("order", [1, -1])
def test_a_list_of_objects_is_several_readings_oldest_first(order):
    listed = [{"ts": 1000 * (T + 60 * n), "values": {"c": 4 + n}} for n in (0, 1)][::order]
    assert Feed("values.c", time="ts").timed(listed) == [(T, 4), (T + 60, 5)]


def test_records_of_other_measurements_are_passed_over_unless_all_are():
    ours, other = {"fields": {"c": 4.0}, "timestamp": T}, {"fields": {"d": 1}, "timestamp": T}
    feed = Feed("fields.c", time="timestamp", records="metrics")
    assert feed.timed({"metrics": [ours, other, ours]}, {"metrics": []}) == [(T, 4)] * 2
    assert "lacks fields.c; its keys are 'fields'" in feed.refusal({"metrics": [other, other]})
    assert "lacks metrics, the list of `records`" in feed.refusal(ours)
    assert "3 is not a list" in feed.refusal({"metrics": 3})


def test_records_may_be_rows_and_leave_keys_to_their_message():
    assert Feed("1", time="0", records="r").timed({"r": [[T, 4], [T + 1, 5]]}) == [
        (T, 4),
        (T + 1, 5),
    ]
    feed = Feed("c", time="at.t", records="r", stream_by=["gw", "id"], where={"kind": "a"})
    message = {"gw": "g", "id": 1, "kind": "a", "at": {"t": T}, "r": [{"c": 4}, {"c": 5, "id": 2}]}
    assert list(map(feed.reader.key, feed.documents(message))) == [("g", "1"), ("g", "2")]
    assert feed.timed(message, message | {"kind": "b"}, {"kind": "status"}) == [(T, 4), (T, 5)]


def test_records_under_one_seq_are_one_reading():
    feed = Feed("c", time="t", records="r")
    (reading,) = feed.readings({"seq": 8, "r": [{"t": 1, "c": "4 V"}, {"t": 2, "c": 5}]})
    assert (reading.seq, timed_rows([reading])) == (8, [(1, 4), (2, 5)])
    assert "unit changed" in feed.refusal({"r": [{"t": 3, "c": "4 mV"}]})


def test_where_passes_over_what_does_not_match_every_key():
    feed = Feed("c", where={"model": "Probe-7", "tags": {"channel": [1, 2]}})
    cases = [("Probe-7", 1), ("Probe-7", "2"), ("Probe-7", 2.0), ("Probe-7", 3), ("Probe-8", 1)]
    messages = [{"model": m, "tags": {"channel": c}, "c": n} for n, (m, c) in enumerate(cases)]
    assert feed.rows(*messages, {"model": "Probe-7", "tags": True}, b"online") == [[0], [1], [2]]
    assert feed.rows(messages) == [[0], [1], [2]]


def test_the_values_of_stream_by():
    key = Feed(stream_by="id").reader.key
    assert [key({"id": value}) for value in (7, 7.0, "7", "a/b", b"\1")] == [
        *[("7",)] * 3,
        ("a/b",),
        ("01",),
    ]
    for document in (
        {"value": 1},
        {"id": None},
        {"id": ""},
        {"id": "K\ufffdche"},
        {"id": [1]},
        21.5,
    ):
        with pytest.raises(BadMessage, match="id"):
            key(document)


@pytest.mark.parametrize(
    ("keys", "payload"),
    [
        ({"time": "t"}, b'[{"id": "\\ud800", "value": 100000000000000000000000, "t": 5}]'),
        ({"time": "t", "records": "r"}, b'{"seq": 1, "t": 5, "r": [{"id": 1, "value": 2}]}'),
        ({"payload": "senml"}, b'[{"n": "id", "vs": "a"}, {"n": "value", "v": 1, "u": "V"}]'),
        ({"payload": "line-protocol"}, b"m,id=a value=1 5"),
    ],
)
def test_packed_documents_read_the_same(keys, payload):
    direct, packed = (Feed(stream_by="id", **keys) for _ in range(2))
    documents = direct.documents(payload)
    assert packed.take(unpack(pack(documents)))[0].values == direct.take(documents)[0].values
    assert packed.take(unpack(pack(documents)), 9)[0].times == direct.take(documents, 9)[0].times
    assert packed.memory == direct.memory


def test_a_joined_field_comes_bare_or_under_either_name():
    assert (
        Feed("lat", joined=True).rows(b"48.2", {"lat": 48.2}, [{"value": 48.2}] * 2) == [[48.2]] * 4
    )


@pytest.mark.parametrize(
    ("payload", "advice"),
    [
        (b"tank,site=north depth=1.5", 'payload = "line-protocol"'),
        (b'[{"n": "value", "v": 3}]', 'payload = "senml"'),
        (b"\xa1evalue\x03", "set `payload`"),
        (b"\x08\x80\xd0\x95", "see `payload`"),
    ],
)
def test_another_kind_of_payload_is_refused_with_the_key_to_set(payload, advice):
    assert advice in Feed().refusal(payload)
