"""Whatever is done to a payload of any kind, it is read or refused, and nothing else."""

import math
import struct

import cbor2
import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sigstream.messages.payloads.survey import decode, guess
from sigstream.messages.refusal import BadMessage
from sigstream_pipelines.block import FULL_SCALE
from support.reading import Feed

PACK = [{"bn": "x/", "bt": 1.7e9, "n": "a", "v": 3, "u": "V"}, {"n": "b", "t": 1, "vb": True}]
HEADER = struct.pack(
    "<4sI8sIHHIIHH4sI", b"RIFF", 0, b"WAVEfmt ", 16, 3, 2, 8000, 0, 8, 32, b"data", 16
)
SAMPLES = [
    ("auto", b'[{"a": nan, "b": "4 V", "t": "13/03/2025 2:30 PM", "id": 1}, {"a": [1, 2]}]'),
    ("auto", HEADER + struct.pack("<4f", 0.5, 900, -900, 900)),
    ("auto", msgpack.packb({"a": bytes(8), "b": "AAAAAAAAAAA=", "dtype": "ulaw", "t": 1})),
    (
        "cbor",
        cbor2.dumps({"a": cbor2.CBORTag(4, [-1, 5]), "b": cbor2.CBORTag(85, bytes(4)), "t": 1}),
    ),
    ("senml", str(PACK).replace("'", '"').lower().encode()),
    ("senml", cbor2.dumps([{-2: "x/", 0: "a", 2: 3.5, 6: -1}])),
    ("line-protocol", b'm,id=a\\ b a=1.5,b=3i,t="x" 1700000000\nm a=t'),
    (
        "sparkplug",
        b"\x08\x01\x12\x0c\x0a\x01a\x10\x01\x20\x17\x82\x01\x02ab\x12\x04\x10\x01\x50\x05",
    ),
]
TOPIC = "spBv1.0/g/NBIRTH/n"


@settings(max_examples=300)
@given(st.sampled_from(SAMPLES), st.data(), st.booleans(), st.sampled_from([None, "t"]))
def test_a_damaged_payload_is_read_or_refused(sample, data, audio, time):
    kind, payload = sample
    for _ in range(data.draw(st.integers(0, 2))):
        at = data.draw(st.integers(0, len(payload)))
        payload = payload[:at] + data.draw(st.binary(max_size=2)) + payload[at + 1 :]
    feed = Feed("a", "b", audio=audio, payload=kind, time=time, timezone="CET")
    try:
        readings = feed.readings(payload, topic=TOPIC)
    except BadMessage:
        return
    for reading in readings:
        assert reading.values.shape[1:] == (2,)
        assert not np.isinf(reading.values).any()
        assert all(map(math.isfinite, reading.times))
        assert reading.dtype in FULL_SCALE


@pytest.mark.parametrize(("kind", "payload"), SAMPLES, ids=lambda value: repr(value)[:20])
def test_each_kind_is_recognised_and_read_with_no_pipeline(kind, payload):
    topic = TOPIC if kind == "sparkplug" else "a/b"
    assert guess(payload, topic) == kind
    assert decode(payload, kind, topic=topic)[0]
