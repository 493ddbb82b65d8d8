"""Coverage-guided fuzzing of what reads users' files, and of what `watch` prints.

    python -m benchmarks.fuzz.files TARGET CORPUS_FOLDER -max_total_time=600

The targets are `text` (CSV, JSON, line protocol and GPX), `audio`, `config` and `display`.
A finding is any exception but those that the command line reports as the user's mistake, or a
broken promise below.
"""

import io
import json
import sys
from contextlib import suppress
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import atheris
import msgpack
import numpy as np
import soundfile

with atheris.instrument_imports(include=["sigstream", "tomllib"]):
    from sigstream.commands.display import as_json, describe, unpack
    from sigstream.commands.init import STARTER
    from sigstream.config.file import load_config
    from sigstream.config.keys import ServiceLimits
    from sigstream.config.reading import ReadingSettings
    from sigstream.errors import UserError
    from sigstream.files import sound  # noqa: F401 (it is otherwise imported on first use)
    from sigstream.files.recording import read_documents, read_recording
    from sigstream.messages.reader import Reader
    from sigstream.messages.reading import Memory
    from sigstream.messages.refusal import BadMessage
    from sigstream.mqtt.device import payload_of
    from sigstream_pipelines import ConfigError

LIMITS = ServiceLimits(payload_bytes=500)
SETTINGS = ReadingSettings(time="t", timezone="CET")
READER = Reader(SETTINGS, ("a", "b"), audio=False)


def text(path: Path) -> None:
    for fields, time, settings in (((), None, None), (("a", "b"), "t", SETTINGS)):
        with suppress(UserError):
            memory = Memory()
            for record in read_recording(path, fields, time, limits=LIMITS, settings=settings):
                if record.line is None:
                    return
                if not isinstance(record.content, BadMessage):
                    payload = payload_of(record)
                if isinstance(record.content, dict):
                    assert json.loads(payload) == record.content
                    with suppress(BadMessage):
                        assert not np.isinf(READER.readings(record.content, memory)[0].values).any()
    with suppress(UserError):
        list(read_documents(path, LIMITS))


def audio(path: Path) -> None:
    clean = path.with_name("clean.wav")
    if not clean.exists():
        clean.write_bytes(_sound("WAV", "PCM_16", 1))
    for mic, far in ((path, None), (clean, path)):
        with suppress(UserError):
            for record in islice(read_recording(mic, far=far), 200):
                if not isinstance(record.content, BadMessage):
                    assert payload_of(record)


def config(path: Path) -> None:
    with suppress(UserError, ConfigError):
        load_config(path)


def display(path: Path) -> None:
    message = unpack(path.read_bytes())
    for kind in (None, "estimate", "decision", "audio", "error"):
        assert describe(kind, message).isprintable()
    line = as_json("topic", message)
    assert line.isprintable()
    assert json.loads(line)["topic"] == "topic"


def _sound(container: str, subtype: str, channels: int) -> bytes:
    file = io.BytesIO()
    samples = np.random.default_rng(0).uniform(-1, 1, (200, channels))
    soundfile.write(file, samples, 8000, subtype, format=container)
    return file.getvalue()


_OUTPUTS = [
    {"seq": 0, "t": [1.0], "names": ["a"], "x": [[1.0]], "std": [[None]]},
    {"seq": 0, "t": 1.0, "decision": "a", "llr": 1.0, "samples": 3},
    {"seq": 0, "rate": 8, "dtype": "int16", "samples": [1], "erle_db": 1, "delay_ms": 1},
    {"seq": 0, "reason": "a", "topic": "b", "payload": "c"},
]
SEEDS = {
    text: [
        b't,a,b\n2024-01-31T12:00Z,1.5,"1,234.5"\n31.01.2024 9:00,n/a,"x\ny"\nTotal,1,2\n',
        "Title;;\n\nT;A;B\r\n1 Mar 2024;1.234,5;−１\r\n".encode("utf-16"),
        b"# t\ta\tb\n1\t2e3\t1'000\n",
        b'```\n{"t": 1, "a": [1, 2], "b": null}\n21.5\n',
        b'id,t,a,b\n07,13/03/2025 2:30 PM,"1,5 V",on\nx,12/03/2025,3%,20250301\n',
        b'[\n {"t": 2, "a": "]"},\n {"t": 1}\n]\n',
        b"# DML\nm,k=v a=1,b=2i 1700000000\n",
        b'<?xml version="1.0" encoding="UTF-8"?><gpx><wpt/><trk><name>n</name>'
        b'<trkpt lat="1" lon="2"><a>3</a><time>2025-10-26T02:30</time></trkpt></trk></gpx>',
    ],
    audio: [
        _sound(*form) for form in (("WAV", "PCM_16", 2), ("WAV", "FLOAT", 1), ("FLAC", "PCM_24", 2))
    ],
    config: [
        STARTER.encode(),
        b'[mqtt]\nurl = "mqtts://u:p@[::1]:1"\nca_file = "~/a"\nclient_id = "c"\nprotocol = 5\n'
        b'[limits]\nstreams = 1\n[pipelines.a]\ninput = "a/#"\ntimezone = "UTC"\nstages = [{}]\n',
    ],
    display: [
        *(json.dumps(output).encode() for output in _OUTPUTS),
        *map(msgpack.packb, [*_OUTPUTS, _OUTPUTS[2] | {"samples": b"ab"}]),
    ],
}


def main() -> None:
    target = {function.__name__: function for function in SEEDS}[sys.argv[1]]
    corpus = Path(sys.argv[2])
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(SEEDS[target]):
        (corpus / f"seed{number}").write_bytes(seed)
    with TemporaryDirectory() as folder:
        path = Path(folder) / "input"

        def attempt(data: bytes) -> None:
            path.write_bytes(data)
            target(path)

        atheris.Setup([sys.argv[0], f"-artifact_prefix={corpus}-", *sys.argv[2:]], attempt)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
