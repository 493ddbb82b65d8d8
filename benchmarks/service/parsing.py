"""The CPU time from bytes to samples, for each kind of payload, beside release 0.1.0.

    python -m benchmarks.service.parsing [PYTHON_OF_0.1.0]

Each figure is the best of several rounds of one message on a stream that is past its start.
"""

import io
import json
import subprocess
import sys
import time
import timeit
import wave
from base64 import b64encode
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import msgpack
import numpy as np

ROWS = 20_000
SOUND = np.random.default_rng(0).integers(-9000, 9000, 160).astype("<i2").tobytes()
READING = b'{"value": 21.5, "t": 1711886400.25, "seq": 7}'
CALL = msgpack.packb({"seq": 7, "rate": 16_000, "far": SOUND, "mic": SOUND})


def wav_file() -> bytes:
    file = io.BytesIO()
    with wave.open(file, "wb") as sound:
        sound.setparams((1, 2, 16_000, 0, "NONE", ""))
        sound.writeframes(SOUND)
    return file.getvalue()


# Each case's payload, whether it is audio, and its pipeline's keys.
CASES = {
    "JSON, a value": (b'{"value": 21.5}', False, {}),
    "JSON, with a time and a seq": (READING, False, {"time": "t"}),
    "JSON, nested, with an ISO time": (
        b'{"Time": "2024-03-31T12:00:00", "AM2301": {"Temperature": 21.5, "Humidity": 40.1}}',
        False,
        {"fields": ["AM2301.Temperature"], "time": "Time"},
    ),
    "a bare number": (b"21.5", False, {}),
    "10 ms of far and mic, MessagePack": (CALL, True, {"fields": ["far", "mic"]}),
    "10 ms, WAV": (wav_file(), True, {}),
    "10 ms, base64 in JSON": (b'{"value": "%s"}' % b64encode(SOUND), True, {}),
    "CBOR": (b"\xa1evalue\xf9\x4d\x60", False, {"payload": "cbor"}),
    "SenML": (b'[{"bn": "a/", "n": "value", "v": 21.5}]', False, {"payload": "senml"}),
    "line protocol": (b"tank,site=a value=21.5 1711886400", False, {"payload": "line-protocol"}),
    "Sparkplug B": (
        b"\x08\x01\x12\x0c\x0a\x05value\x65\x00\x00\xac\x41",
        False,
        {"payload": "sparkplug"},
    ),
}


def microseconds(call, number: int = 2000, repeat: int = 9) -> float:
    rounds = timeit.repeat(call, number=number, repeat=repeat, timer=time.process_time)
    return 1e6 * min(rounds) / number


def released() -> dict[str, float]:
    """The cases that release 0.1.0 can read, through its own modules."""
    from sigstream.config import PipelineSettings, ServiceLimits
    from sigstream.files.recording import read_recording
    from sigstream.messages.reader import Reader
    from sigstream.messages.wire import parse

    figures, limits = {}, ServiceLimits()
    for name, (payload, audio, keys) in list(CASES.items())[:5]:
        settings = PipelineSettings(input="a", stages=[], **keys)
        reader = Reader(settings, tuple(settings.fields or ["value"]), audio)
        figures[name] = microseconds(lambda r=reader, p=payload: r.read(parse(p, limits)[0]))
    reader = Reader(PipelineSettings(input="a", stages=[], time="t"), ("value",), False)
    return figures | tables(read_recording, reader.read)


def present() -> dict[str, float]:
    from sigstream.config.reading import ReadingSettings
    from sigstream.files.recording import read_recording
    from sigstream.messages.reader import Reader
    from sigstream.messages.reading import Memory

    figures = {}
    for name, (payload, audio, keys) in CASES.items():
        settings, memory = ReadingSettings(**keys), Memory()
        reader = Reader(settings, tuple(settings.fields or ["value"]), audio)
        figures[name] = microseconds(
            lambda r=reader, p=payload, m=memory: r.readings(r.split(p)[0][0], m)
        )
    reader, memory = Reader(ReadingSettings(time="t"), ("value",), False), Memory()
    return figures | tables(read_recording, lambda row: reader.readings(row, memory))


def tables(read_recording, read) -> dict[str, float]:
    seconds = 1_711_886_400 + np.arange(ROWS)
    columns = {"Unix time": seconds, "ISO time": seconds.astype("datetime64[s]")}
    with TemporaryDirectory() as folder:
        path, figures = Path(folder, "rows.csv"), {}

        def read_all() -> None:
            for record in read_recording(path, ["value"], "t"):
                read(record.content)

        for name, times in columns.items():
            path.write_text("t,value\n" + "".join(f"{t},21.537\n" for t in times))
            figures[f"a CSV row, {name}"] = microseconds(read_all, number=1, repeat=3) / ROWS
    return figures


def decoders() -> dict[str, float]:
    import msgspec

    candidates = {
        "json": (json.loads, READING),
        "msgspec.json": (msgspec.json.Decoder().decode, READING),
        "msgpack": (msgpack.unpackb, CALL),
        "msgspec.msgpack": (msgspec.msgpack.Decoder().decode, CALL),
    }
    return {f"{name} alone": microseconds(partial(*call)) for name, call in candidates.items()}


def main() -> None:
    if sys.argv[1:] == ["--released"]:
        print(json.dumps(released()))
        return
    before = {}
    if sys.argv[1:]:
        before = json.loads(subprocess.check_output([sys.argv[1], "-I", __file__, "--released"]))
    print(f"{'µs':36}{'now':>8}{'0.1.0':>8}")
    for name, now in (present() | decoders()).items():
        print(f"{name:36}{now:8.2f}" + (f"{before[name]:8.2f}" if name in before else ""))


if __name__ == "__main__":
    main()
