"""Line protocol, by InfluxDB's reference and against a line that influxdb-client 1.50 wrote."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sigstream.messages.payloads.line_protocol import decode
from sigstream.messages.refusal import BadMessage
from support.reading import Feed, timed_rows

T = 1_700_000_000
BY_INFLUXDB_CLIENT = (
    rb"water\ tank\,A,path=C:\x,si\ te=north\=1\,b big=1e+21,count=-3i,depth\ m=1.5,"
    rb'note="say \"hi\", a=b \\",ok=true 1700000000123456789'
)


def lines(*fields, **keys):
    return Feed(*fields, payload="line-protocol", **keys)


def test_a_line_by_another_library():
    (point,) = decode(BY_INFLUXDB_CLIENT)
    assert point.time == 1700000000.123456789
    assert point == {
        "measurement": "water tank,A",
        "path": "C:\\x",
        "si te": "north=1,b",
        "big": 1e21,
        "count": -3,
        "depth m": 1.5,
        "note": 'say "hi", a=b \\',
        "ok": True,
    }


def test_several_lines_with_tags_that_choose_and_name_streams():
    payload = (
        b"# exported\r\ntank,site=north depth=1.5,count=3i 1700000000000000000\r\n\r\n"
        b"pump,site=north depth=9 1700000000000000000\ncpu idle=1\n"
        b"tank,site=south depth=2,count=4u,rate=0,seq=t 1700000060000000000\n"
    )
    feed = lines("depth", "count", where={"measurement": ["tank", "cpu"]}, stream_by="site")
    assert feed.timed(payload) == [(T, 1.5, 3), (T + 60, 2, 4)]
    assert list(map(feed.reader.key, feed.documents(payload))) == [("north",), ("south",)]


def test_times_have_any_precision_or_count_from_the_arrival():
    payload = b"m value=1 1700000000\nm value=2 1700000000000\nm value=3"
    assert lines().timed(payload, arrival=5) == [(T, 1), (T, 2), (5, 3)]
    assert lines(time_unit="ns").timed(b"m value=1 2000\nm value=0 1000") == [(1e-6, 0), (2e-6, 1)]


@pytest.mark.parametrize(
    "bad", [b"m", b"m value", b"m value=", b'm value="open', b"m value=1x", b"m value=1 now", b"{}"]
)
def test_a_bad_line_spoils_no_other(bad):
    feed = lines()
    first, fault, last = feed.documents(b"m value=1 1\n%s\n%s\nm value=2 2" % (bad, b"junk"))
    assert isinstance(fault, BadMessage)
    assert "line protocol" in feed.refusal(bad)
    assert timed_rows(feed.take([first, last])) == [(1, 1), (2, 2)]


NAMES = st.text('a ,="\\é', min_size=1, max_size=5).map(lambda name: f"k{name}")
VALUES = (
    st.booleans() | st.integers(-(2**63), 2**63) | st.floats(-1e300, 1e300) | st.text('a ,="\\\n')
)


def escaped(text, special):
    return re.sub(rf"([{special}\\])", r"\\\1", text)


def written(value):
    if type(value) is str:
        return '"' + escaped(value, '"') + '"'
    return f"{value}i" if type(value) is int else str(value)


@given(NAMES, st.dictionaries(NAMES, NAMES), st.dictionaries(NAMES, VALUES, min_size=1))
def test_whatever_is_written_by_the_rules_comes_back(measurement, tags, fields):
    head = [escaped(measurement, ", ")]
    head += [f"{escaped(key, ',= ')}={escaped(text, ',= ')}" for key, text in tags.items()]
    body = [f"{escaped(key, ',= ')}={written(value)}" for key, value in fields.items()]
    line = f"{','.join(head)} {','.join(body)}\n".encode()
    assert decode(2 * line) == [{"measurement": measurement} | tags | fields] * 2
