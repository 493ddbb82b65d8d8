"""CBOR, against the examples of RFC 8949's appendix A and a message by the `cbor` package."""

import math
import tracemalloc

import cbor2
import pytest

from sigstream.config.keys import ServiceLimits
from sigstream.messages.payloads import cbor
from support.reading import Feed

BY_CBOR_1_0_0 = (
    "a36576616c7565fb40358000000000006174c11a6553f100646d6f72658422c249400000000000000000f6426162"
)


@pytest.mark.parametrize(
    ("encoded", "value"),
    [
        ("1bffffffffffffffff", 2**64 - 1),
        ("c249010000000000000000", 2**64),
        ("c349010000000000000000", -(2**64) - 1),
        ("3903e7", -1000),
        ("f93e00", 1.5),
        ("fa47c35000", 100000.0),
        ("f97c00", math.inf),
        ("f7", None),
        ("f0", None),
        ("c074323031332d30332d32315432303a30343a30305a", "2013-03-21T20:04:00Z"),
        ("c1fb41d452d9ec200000", 1363896240.5),
        ("c48221196ab3", 273.15),
        ("c5822003", 1.5),
        ("d74401020304", b"\1\2\3\4"),
        ("5f42010243030405ff", b"\1\2\3\4\5"),
        ("bf61610161629f0203ffff", {"a": 1, "b": [2, 3]}),
        ("d9d9f7a201020304", {1: 2, 3: 4}),
        ("d849440001fffe", [1, -2]),  # Big-endian int16 and little-endian float32, of RFC 8746.
        ("d855440000c03f", [1.5]),
    ],
)
def test_known_items(encoded, value):
    assert cbor.decode(bytes.fromhex(encoded), ServiceLimits()) == value


def test_a_message_by_another_library():
    message = bytes.fromhex(BY_CBOR_1_0_0)
    feed = Feed("value", "more.0", "more.1", "more.2", payload="cbor", time="t")
    assert feed.timed(message) == [(1_700_000_000, 21.5, -3, 2**70, None)]
    assert feed.reader.split(message)[1] == "json"


def test_integer_keys_and_lists_of_readings():
    assert Feed("1.-2", payload="cbor").rows(cbor2.dumps([{1: {-2: 3}}, {1: {-2: 4}}])) == [
        [3],
        [4],
    ]


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"\xa1evalue", "malformed: the CBOR is cut off"),
        (b"\x01\x02", "malformed: the payload is no single CBOR item"),
        (b"\x81" * 33 + b"\1", "limit: the payload is nested"),
        (b"\x81" * 100_000, "limit: the payload is nested"),
        (b"\xc6" * 100_000, "limit: the payload is nested"),
        (bytes(2**20 + 1), "limit: the payload has"),
        (b"\x9b" + (2**32).to_bytes(8), "malformed"),
        (b"\x9a\x00\x0f\x00\x00" * 30 + bytes(1000), "malformed"),
        (b"\x5b" + (2**36).to_bytes(8), "malformed"),
        (cbor2.dumps([[1]] * 2, value_sharing=True), "references"),
        (cbor2.dumps(["text"] * 2, string_referencing=True), "references"),
        (cbor2.dumps(2**8000), "too long"),
        (cbor2.dumps(cbor2.CBORTag(4, [2**60, 1])), "infinite"),
        (cbor2.dumps(cbor2.CBORTag(30, [1, 0])), "malformed"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_no_declared_length_or_tag_gets_round_the_limits(payload, cause):
    feed = Feed(payload="cbor")
    tracemalloc.start()
    refusal = feed.refusal(payload)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert cause in refusal
    assert peak < 2**20


def test_nesting_up_to_the_limit_is_read_with_a_tag_at_every_level():
    payload = b"\xc6\xa2evalue\x01ax" + b"\xc6\x81" * 31 + b"\xc6\x01"
    assert Feed(payload="cbor").rows(payload) == [[1]]
