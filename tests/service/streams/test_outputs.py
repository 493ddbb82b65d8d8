import io

import numpy as np
import pytest
import soundfile

from sigstream.messages.encode import encode
from sigstream.streams.flat import flatten
from sigstream_pipelines import Event
from sigstream_pipelines.block import FULL_SCALE
from support.streams import LEVEL, Fleet

ECHO = {"type": "echo", "tail_ms": 64}
SMOOTH = LEVEL | {"type": "smooth", "source": "input", "window": 2, "overlap": 0}
RAMP = np.linspace(-0.9, 0.9, 101)


def test_flat_gives_a_message_a_sample_with_a_key_for_each_state():
    stages = (LEVEL | {"names": ["depth"]}, SMOOTH | {"names": ["depth"]})
    message = {"value": [None, 2, 3, 5], "t": [10, 11, 12, 13]}
    rows = Fleet(*stages, time="t").publish("in", message)
    flat = Fleet(*stages, time="t", shape="flat").publish("in", message)
    for kind in ("estimate", "smoothed"):
        columns = zip(*(rows.column(key, kind=kind) for key in ("t", "x", "std")), strict=True)
        expected = [
            {"v": 1, "seq": seq, "t": t, "depth": x, "depth_std": std}
            for seq, (t, [x], [std]) in enumerate(columns)
        ]
        assert flat.outputs(kind) == expected != []


def test_a_flat_trace_never_overwrites_our_keys():
    fields = {"t": np.array([5.0]), "llr": [2.0], "names": ["seq", "a"], "x": np.array([[7, 8]])}
    [sample] = flatten([Event("trace", fields)])
    assert sample.fields == {"t": 5, "llr": 2, "x_seq": 7, "a": 8}


def test_only_estimates_and_decisions_are_retained():
    for retain in (False, True):
        fleet = Fleet(LEVEL, SMOOTH, retain=retain).publish("in", [1, 2], b"junk")
        found = {message.event.kind: message.retain for message in fleet.sent}
        assert found == {"estimate": retain, "smoothed": False, "error": False}


def test_warnings_go_once_to_the_error_topic_with_the_inputs_topic():
    fleet = Fleet({"type": "copy"}, rate=3).publish("in", 1, 2, 3, 4)
    [warning] = fleet.outputs("error")
    assert (warning["code"], warning["topic"], warning["payload"]) == ("warning", "in", "3")
    fleet = Fleet().publish("in", *[{"id": n % 2, "value": 4 + 17 * (n % 2)} for n in range(60)])
    [warning] = fleet.outputs("error")
    assert (warning["code"], "stream_by" in warning["reason"]) == ("warning", True)
    assert len(fleet.outputs()) == 60


@pytest.mark.parametrize(
    ("dtype", "coding", "subtype", "step"),
    [
        ("int8", None, "PCM_U8", 2**-8),
        ("int8", "uint8", "PCM_U8", 2**-8),
        ("int16", None, "PCM_16", 2**-16),
        ("int24", None, "PCM_24", 2**-24),
        ("int32", None, "PCM_32", 2**-32),
        ("float32", None, "FLOAT", 2**-24),
        ("float64", None, "DOUBLE", 0),
        ("int16", "ulaw", "ULAW", 0.02),
        ("int16", "alaw", "ALAW", 0.02),
    ],
)
def test_libsndfile_reads_our_wav_and_pcm(dtype, coding, subtype, step):
    event = Event("audio", {"rate": 8000, "dtype": dtype, "samples": RAMP * FULL_SCALE[dtype]})
    with soundfile.SoundFile(io.BytesIO(encode(event, "wav", coding))) as file:
        assert (file.samplerate, file.channels, file.subtype) == (8000, 1, subtype)
        np.testing.assert_allclose(file.read(), RAMP, rtol=0, atol=step)
    raw = {"format": "RAW", "samplerate": 8000, "channels": 1, "endian": "LITTLE"}
    subtype = "PCM_S8" if (dtype, coding) == ("int8", None) else subtype
    bare = soundfile.read(io.BytesIO(encode(event, "pcm", coding)), subtype=subtype, **raw)[0]
    np.testing.assert_allclose(bare, RAMP, rtol=0, atol=step)


@pytest.mark.parametrize(("dtype", "width"), [("int16", 2), ("ulaw", 1)])
def test_pcm_is_answered_in_kind_and_other_kinds_in_json(dtype, width):
    fleet = Fleet(ECHO, payload="pcm", dtype=dtype, rate=16_000)
    fleet.publish("in", b"\xff" * (2 * width * 1024), b"\0")
    [audio] = fleet.payloads("sigstream/p/audio/main")
    assert len(audio) in [width * count for count in range(512, 1025, 256)]
    assert fleet.payloads("sigstream/p/error/main")[0].startswith(b'{"v":1')


def test_the_format_and_topic_of_audio_can_be_chosen():
    fleet = Fleet(ECHO, input="in/+", format="wav", audio_topic="asr/{stream}-clean/frame")
    fleet.publish("in/a+b", {"rate": 16_000, "far": [0] * 1024, "mic": [9] * 1024})
    [audio] = fleet.payloads("asr/a%2Bb-clean/frame")
    assert soundfile.info(io.BytesIO(audio)).samplerate == 16_000
