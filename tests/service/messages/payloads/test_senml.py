"""SenML, by the rules of RFC 8428 and against a pack that kpn-senml 1.0.1 wrote."""

import pytest

from support.reading import Feed

T = 1_700_000_000
KPN_JSON = (
    b'[{"n": "flow", "v": 3, "t": 0, "u": "l/s", "bn": "pump/", "bt": 1700000000},'
    b' {"n": "on", "vb": true, "t": 0}, {"n": "flow", "v": 4.5, "t": 10, "u": "l/s"}]'
)
KPN_CBOR = bytes.fromhex(
    "83a60064666c6f770203060001636c2f73216570756d702f221a6553f100"
    "a300626f6e04f50600a40064666c6f7702fb4012000000000000060a01636c2f73"
)


def senml(*fields, **keys):
    return Feed(*fields, payload="senml", **keys)


@pytest.mark.parametrize("field", ["flow", "pump/flow"])
@pytest.mark.parametrize("pack", [KPN_JSON, KPN_CBOR])
def test_a_pack_by_another_library(pack, field):
    assert senml(field, "on").timed(pack) == [(T, 3, 1), (T + 10, 4.5, None)]


def test_base_fields_hold_until_they_are_replaced_and_records_are_sorted():
    pack = [
        {"bn": "urn:dev:ow:10e2:", "bt": T, "bv": 10, "bs": 100, "bver": 5},
        {"n": "current", "v": 1.5},
        {"n": "current", "t": -5, "v": 1},
        {"n": "energy", "s": 7},
        {"bt": T + 60, "bv": 0, "bn": "urn:dev:ow:10e2:current", "v": 2},
    ]
    assert senml("current", "energy").timed(pack) == [
        (T - 5, 11, None),
        (T, 11.5, 107),
        (T + 60, 2, None),
    ]


def test_a_time_below_2_to_the_28_counts_from_the_arrival():
    pack = [{"n": "a", "v": 1, "t": -10}, {"n": "a", "v": 2}, {"n": "a", "v": 3, "t": 2**28}]
    readings = senml("a").readings(pack, arrival=T)
    assert [(r.times, r.from_arrival) for r in readings] == [
        ([T - 10], True),
        ([T], True),
        ([2**28], False),
    ]


def test_base_names_make_one_sample_or_several_streams():
    pack = [{"bn": "a/", "n": "c", "v": 1}, {"bn": "b/", "n": "c", "v": 2}]
    assert senml("a/c", "b/c").rows(pack) == [[1, 2]]
    apart, blended = senml("c", stream_by="bn"), senml("c")
    assert list(map(apart.reader.key, apart.documents(pack))) == [("a/",), ("b/",)]
    assert senml("c", where={"bn": "b/"}).rows(pack) == [[2]]
    assert blended.rows(pack, pack) == [[1], [2]] * 2
    assert 'stream_by = "bn"' in blended.warnings[0]


def test_other_measurements_are_passed_over_and_a_new_unit_is_refused():
    feed = senml("c")
    assert feed.rows([{"bu": "Cel", "n": "c", "v": 1}], [{"n": "rh", "v": 5}], []) == [[1]]
    assert senml("c").rows([{"u": "\ud800", "n": "c", "v": 1}]) == [[1]]
    assert "from Cel to K" in feed.refusal([{"n": "c", "v": 274, "u": "K"}])


@pytest.mark.parametrize(
    ("pack", "cause"),
    [
        ([{"n": "c", "v": 1, "bver": 11}], "version 11"),
        ([{"n": "c", "v": 1, "scale_": 2}], "'scale_' must be understood"),
        ([{"n": 5, "v": 1}], "not a SenML name"),
        ([{"bn": "x" * 600, "v": 1}], "not a SenML name"),
        ([{"n": "c", "v": 1, "t": None}], "not a time"),
        ([1], "list of objects"),
        ({"c": 1}, "is this SenML"),
        (b"[" * 40 + b"]" * 40, "payload_depth"),
        (b"\x81" * 40 + b"\0", "payload_depth"),
    ],
)
def test_a_bad_pack_names_its_cause(pack, cause):
    assert cause in senml("c").refusal(pack)
