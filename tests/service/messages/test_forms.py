"""Messages as real devices send them. An ordinary form gives the result of the clean one."""

import struct

import msgpack
import numpy as np
import pytest

from support.streams import LEVEL, Bench

THREE = {"type": "kalman", "F": np.eye(3).tolist(), "H": np.eye(3).tolist(), "Q": 1, "R": 1}
NOON = 1_711_886_400.25  # 2024-03-31 12:00:00.25 UTC


@pytest.mark.parametrize(
    "payload",
    [
        b"21.5",
        b'"21.5"',
        b'{"value": "21.5"}',
        b'{"Value": 21.5, "battery": 90}',
        b"  21.5 \t",
        b"21.5\r\n",
        b"+2.15E1",
        b"\xef\xbb\xbf21.5",
        b'\xef\xbb\xbf{"value": 21.5}\n',
        '{"value": 21.5}'.encode("utf-16"),
        b"21.5\0",
        b'{"value": 21.5}\n\0\0',
        b"[21.5]",
        msgpack.packb(21.5),
        msgpack.packb("21.5"),
        msgpack.packb({"value": 21.5}, use_single_float=True),
        msgpack.packb({"value": struct.pack("<f", 21.5), "dtype": "float32"}),
    ],
)
def test_every_spelling_of_a_reading(payload):
    assert Bench().column("x", payload) == [[21.5]]


@pytest.mark.parametrize("dtype", ["int8", "int16", "int24", "int32", "float64", None])
def test_binary_fields_are_little_endian_and_int16_by_default(dtype):
    width = int((dtype or "int16")[3:]) // 8 if dtype != "float64" else 0
    raw = b"".join(
        v.to_bytes(width, "little", signed=True) if width else struct.pack("<d", v)
        for v in (-7, 100)
    )
    packed = msgpack.packb({"value": raw, "dtype": dtype})
    assert Bench().feed(packed) == Bench().feed([-7, 100])


def test_a_dotted_path_goes_through_objects_and_lists():
    nested = {"meter": {"phases": [{"watts": 80}]}}
    flat = {"meter.phases.0.watts": 80}
    for payload in (nested, flat):
        assert Bench(fields=["meter.phases.0.watts"]).column("x", payload) == [[80]]


@pytest.mark.parametrize(
    "payload",
    [b"null", b"NULL", b"nan", b"NaN", b"Unknown", b"UNAVAILABLE", b'""', b" ", b"\xc0"]
    + [b'{"value": %s}' % text for text in (b"null", b"NaN", b'""', b'"unavailable"', b"[null]")],
)
def test_a_missing_sample_is_predicted(payload):
    _, missing = Bench().feed(10, payload)
    assert missing["x"] == [[10]]
    assert missing["std"][0] == pytest.approx([5**0.5])


@pytest.mark.parametrize("second", [{}, {"b": None}, {"b": "unknown"}])
def test_two_of_three_fields_are_used(second):
    bench = Bench(THREE, fields=["a", "b", "c"])
    x = bench.column("x", {"a": 0, "b": 5, "c": 0}, {"a": 3, "c": 6, **second})
    assert x[1] == pytest.approx([2, 5, 4])


@pytest.mark.parametrize(
    ("payload", "code", "cause"),
    [
        (b"online", "field", "'online' is not a number"),
        (b"21,5", "field", "decimals with a point"),
        (b"1_000", "field", "not a number"),
        (b'{"value": {}}', "field", "an object is not a number"),
        (b'{"value": 21.', "malformed", "cut off"),
        (msgpack.packb({"value": 21.5})[:-2], "malformed", "cut off"),
        (b"2\xff", "malformed", "neither UTF-8"),
        (b"1\x002\x00", "malformed", "binary"),
        (b"inf", "field", "infinite"),
        (b'{"value": -Infinity}', "field", "infinite"),
        (b'{"value": [1, 1e999]}', "field", "infinite"),
        (b"1e300", "field", "larger than"),
        (b"[" + b"9" * 5000 + b"]", "malformed", "too many digits"),
        (msgpack.packb({"value": b"\0\0\x80\x7f", "dtype": "float32"}), "field", "infinite"),
        (msgpack.packb({"value": b"abc"}), "field", "3 bytes are no whole number of int16"),
        (b'{"value": 1, "dtype": "object"}', "field", "'object' is not one of"),
        (b'{"volume": 1}', "field", "lacks value; its keys are 'volume'"),
        (b'{"value": [[1, 2]]}', "field", "a list is not a number"),
        (b'{"value": 1, "seq": -1}', "field", "seq"),
        (b'{"value": 1, "seq": 1.5}', "field", "seq"),
        (b'{"value": 1, "rate": 0}', "field", "rate"),
        (b"[" * 33 + b"]" * 33, "limit", "limits.payload_depth"),
        (b"[" * 500_000, "limit", "limits.payload_depth"),
        (b"\x91" * 500_000, "limit", "limits.payload_depth"),
        (b"\xdd\x00\x0f\x00\x00" * 1000 + bytes(1_000_000), "malformed", "cut off"),
        (b"1" * (2**20 + 1), "limit", "limits.payload_bytes"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_bad_message_names_its_cause_and_changes_nothing(payload, code, cause):
    first, error, second = Bench().feed(1, payload, 2)
    assert [first, second] == Bench().feed(1, 2)
    assert (error["kind"], error["seq"], error["code"], error["topic"]) == ("error", 0, code, "in")
    assert cause in error["reason"]
    assert error["payload"] == payload[:120].decode(errors="backslashreplace")


def test_nesting_up_to_the_limit_is_read():
    assert Bench().column("x", b'{"value": 1, "other": ' + b"[" * 31 + b"]" * 31 + b"}") == [[1]]


def test_fields_of_different_lengths_and_bare_numbers_for_several_fields_are_refused():
    uneven, bare = Bench(THREE, fields=["a", "b", "c"]).feed({"a": [1, 2], "b": 1, "c": None}, 5)
    assert "a has 2, b has 1" in uneven["reason"]
    assert "keys a, b, c" in bare["reason"]


def test_an_empty_payload_and_an_empty_list_are_ignored():
    assert Bench().feed(1, b"", [], 2) == Bench().feed(1, 2)


@pytest.mark.parametrize(
    ("stamp", "keys"),
    [
        (NOON, {}),
        (str(NOON), {}),
        (1_711_886_400_250, {}),
        (1_711_886_400_250_000, {}),
        (1_711_886_400_250_000_000, {}),
        ("1711886400250000000", {}),
        ("2024-03-31T12:00:00.25Z", {}),
        ("2024-03-31t12:00:00.250000000z", {}),
        ("2024-03-31 12:00:00.25", {}),
        ("2024-03-31T17:30:00.25+05:30", {"timezone": "Europe/Paris"}),
        ("2024-03-31T14:00:00.25", {"timezone": "Europe/Paris"}),
        (msgpack.Timestamp.from_unix(NOON), {}),
    ],
)
def test_every_spelling_of_an_instant(stamp, keys):
    assert Bench(time="t", **keys).column("t", msgpack.packb({"t": stamp, "value": 1})) == [NOON]


def test_the_unit_can_be_set_for_clocks_that_count_from_boot():
    assert Bench(time="t", time_unit="ms").column("t", {"t": 1500, "value": 1}) == [1.5]


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        ({"value": 1}, "lacks its timestamp"),
        ({"value": 1, "t": "01/02/2024"}, "ISO 8601"),
        ({"value": 1, "t": None}, "not a time"),
        ({"value": [1, 2], "t": [1]}, "1 timestamps for 2 samples"),
        ({"value": [1, 2], "t": 1}, "needs a `rate`"),
    ],
)
def test_a_bad_time_is_refused(message, cause):
    (error,) = Bench(time="t").feed(message)
    assert error["code"] == "time"
    assert cause in error["reason"]


def test_times_follow_the_rate_without_a_jump_when_it_changes():
    assert Bench().column("t", 1, [1, 1]) == [0, 1, 2]
    assert Bench(rate=2).column("t", [1, 1], {"value": [1, 1], "rate": 4}, 1) == [
        0,
        0.5,
        1,
        1.25,
        1.5,
    ]
    timed = Bench(time="t").column("t", {"t": 7, "rate": 2, "value": [1, 1]}, b"unavailable")
    assert timed == [7, 7.5, 7.5]


def test_repeated_backward_and_distant_timestamps():
    bench = Bench({"type": "kalman", "model": "level", "Q": 1, "R": 4}, time="t")
    times = [100, 100, 90, 100 + 5 * 86_400]
    values = [10, 20, 30, None]
    outputs = bench.feed(*({"t": t, "value": v} for t, v in zip(times, values, strict=True)))
    assert [out["x"][0][0] for out in outputs] == pytest.approx([10, 15, 15, 15])
    assert [out.get("late") for out in outputs] == [None, None, [True], None]
    assert [out["std"][0][0] ** 2 for out in outputs] == pytest.approx([4, 2, 2, 2 + 432_000])
    assert bench.count("backward_timestamps") == 1


def test_outputs_answer_in_the_format_of_the_last_good_input_unless_it_is_set():
    bench, fixed = Bench(), Bench(LEVEL, format="json")
    for each in (bench, fixed):
        each.feed(msgpack.packb(1.0), b"junk")
        each.restart()
    assert (bench.stream.format, fixed.stream.format) == ("msgpack", "json")
