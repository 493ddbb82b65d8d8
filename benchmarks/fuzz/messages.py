"""Coverage-guided fuzzing of what reads messages: formats, fields, numbers, times and seq.

    python -m benchmarks.fuzz.messages -max_total_time=600

An input is several payloads for one stream. A finding is a crash, an error of the code `failure`,
an output that can't be encoded, or a refused message that has changed the stages' state.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import atheris
import msgpack

with atheris.instrument_imports(include=["sigstream"]):
    from sigstream.config.file import check_config
    from sigstream.messages.encode import encode
    from sigstream.streams.entry import Arrived
    from sigstream.streams.route import build_routes
    from sigstream.streams.state_codec import pack_state, unpack_state
    from sigstream.streams.stream import Stream

BETWEEN = b"\n\n"
LEVEL = {"type": "kalman", "model": "level", "Q": 1, "R": 1}
PIPELINES = {
    "plain": {"stages": [LEVEL]},
    "timed": {"stages": [LEVEL], "fields": ["a.0.b", "value"], "time": "t", "timezone": "CET"},
    "audio": {"stages": [{"type": "level"}], "time": "t"},
    "listed": {"stages": [LEVEL], "records": "r", "where": {"k": [1, "a"]}, "invalid": [85, "e"]},
    **{
        kind: {"stages": [LEVEL], "payload": kind, "valid": [-9, 9]}
        for kind in ("cbor", "senml", "line-protocol")
    },
    "pcm": {"stages": [{"type": "level"}], "payload": "pcm", "dtype": "alaw", "rate": 100},
    "sparkplug": {"stages": [LEVEL], "payload": "sparkplug", "input": "spBv1.0/#"},
}
ROUTES = build_routes(
    check_config({"pipelines": {name: {"input": "in", **keys} for name, keys in PIPELINES.items()}})
).values()
SEEDS = [
    b'{"k": 1, "seq": 2, "r": [{"value": "4 V", "id": 1}, {"value": -nan(ind)}, [1], true]}',
    b'[{"value": "ON", "t": "26/10/2025 2:30 AM"}, {"value": [1, 9], "t": "20251026020000"}]',
    b'[{"bn": "a/", "bt": 1.7e9, "bv": 1, "n": "value", "v": 3, "u": "V"}, {"n": "value", "s": 1}]',
    b"\x81\xa3\x21\x62a/\x00\x65value\x02\xc4\x82\x20\x05\n\n\xa1\x65value\xd8\x55\x44\0\0\xc0\x3f",
    b'm,id=a\\ b value=1.5,n=3i,s="x\\"" 1700000000\nm value=t',
    b"\x08\x01\x12\x10\x0a\x05value\x10\x01\x20\x17\x82\x01\x02ab\n\n\x12\x04\x10\x01\x50\x05",
    b"RIFF\0\0\0\0WAVEfmt \x10\0\0\0\x03\0\x02\0\x64\0\0\0" + bytes(6) + b"\x20\0data" + bytes(20),
    b'{"value": "AAAAAAAAAAA=", "dtype": "ulaw", "rate": 100, "t": 1}',
    b'\xef\xbb\xbf"21.5"\0\n\nunavailable\n\n[1e3, null]',
    b'{"a": [{"b": "7"}], "t": "2024-03-31T02:30:00.5+01:00", "seq": 1}\n\n{"seq": 0, "value": 1}',
    b'{"value": [0.5, 1], "t": [1711886400250, 2], "rate": 8000, "channels": {"value": 1}}',
    BETWEEN.join(
        msgpack.packb({"value": bytes(24), "dtype": dtype, "rate": 100, "t": seq, "seq": seq})
        for seq, dtype in ((0, "int24"), (5, "float32"))
    ),
]


def stages(stream: Stream) -> bytes:
    return pack_state(unpack_state(stream.save())["chain"])


def try_payloads(raw: bytes) -> None:
    for route in ROUTES:
        stream, topic = Stream(route), "spBv1.0/g/NBIRTH/n" if route.name == "sparkplug" else "in"
        for payload in raw.split(BETWEEN)[:4]:
            before = stages(stream)
            events = [sent.event for sent in stream.process([Arrived(topic, payload)])]
            for event in events:
                encode(event, "json")
                encode(event, "msgpack")
                assert event.fields.get("code") != "failure", event.fields["reason"]
            if events and all(event.fields.get("code", "warning") != "warning" for event in events):
                assert stages(stream) == before
            stream, topic = Stream(route, stream.save()), topic.replace("BIRTH", "DATA")


if __name__ == "__main__":
    for each in ROUTES:
        each.pipeline.warm_up()
    with TemporaryDirectory() as corpus:
        for number, seed in enumerate(SEEDS):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([*sys.argv, corpus], try_payloads)
        atheris.Fuzz()
