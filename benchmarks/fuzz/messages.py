"""Coverage-guided fuzzing of what reads messages: formats, fields, numbers, times and seq.

    python -m benchmarks.fuzz.messages -max_total_time=600

An input is several payloads for one stream. A finding is a crash, an error of the code `failure`,
an output that can't be encoded, or a refused message that has changed the stream's state.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import atheris
import msgpack

with atheris.instrument_imports(include=["sigstream"]):
    from sigstream.config.file import check_config
    from sigstream.messages.encode import encode
    from sigstream.streams.route import build_routes
    from sigstream.streams.state_codec import unpack_state
    from sigstream.streams.stream import Stream

BETWEEN = b"\n\n"
LEVEL = {"type": "kalman", "model": "level", "Q": 1, "R": 1}
PIPELINES = {
    "plain": {"stages": [LEVEL]},
    "timed": {"stages": [LEVEL], "fields": ["a.0.b", "value"], "time": "t", "timezone": "CET"},
    "audio": {"stages": [{"type": "level"}], "time": "t"},
}
ROUTES = build_routes(
    check_config({"pipelines": {name: {"input": "in", **keys} for name, keys in PIPELINES.items()}})
).values()
SEEDS = [
    b'\xef\xbb\xbf"21.5"\0\n\nunavailable\n\n[1e3, null]',
    b'{"a": [{"b": "7"}], "t": "2024-03-31T02:30:00.5+01:00", "seq": 1}\n\n{"seq": 0, "value": 1}',
    b'{"value": [0.5, 1], "t": [1711886400250, 2], "rate": 8000, "channels": {"value": 1}}',
    BETWEEN.join(
        msgpack.packb({"value": bytes(24), "dtype": dtype, "rate": 100, "t": seq, "seq": seq})
        for seq, dtype in ((0, "int24"), (5, "float32"))
    ),
]


def try_payloads(raw: bytes) -> None:
    for route in ROUTES:
        stream = Stream(route)
        for payload in raw.split(BETWEEN)[:4]:
            before = unpack_state(stream.save())
            for event in stream.feed("in", payload):
                encode(event, "json")
                encode(event, "msgpack")
                if event.kind == "error":
                    assert event.fields["code"] != "failure", event.fields["reason"]
                    after = unpack_state(stream.save())
                    assert after | {"published": None} == before | {"published": None}


if __name__ == "__main__":
    for each in ROUTES:
        each.pipeline.warm_up()
    with TemporaryDirectory() as corpus:
        for number, seed in enumerate(SEEDS):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([*sys.argv, corpus], try_payloads)
        atheris.Fuzz()
