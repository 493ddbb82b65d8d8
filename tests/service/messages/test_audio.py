import json

import msgpack
import numpy as np
import pytest

from sigstream.messages.encode import encode
from sigstream.messages.values import numbers
from sigstream_pipelines import Event
from sigstream_pipelines.block import FULL_SCALE
from support.streams import LEVEL, Bench


def decibels(message):
    bench = Bench({"type": "level", "frame_ms": 10}, LEVEL)
    return bench.column("x", msgpack.packb({"rate": 400, **message}))[0][0]


@pytest.mark.parametrize(
    "message",
    [
        {"value": np.full(4, 2**14, "<i2").tobytes()},
        {"value": b"\0\0\x40" * 4, "dtype": "int24"},
        {"value": np.full(4, 0.5, "<f4").tobytes(), "dtype": "float32"},
        {"value": [2**14] * 4},
        {"value": [16384.0] * 4},
        {"value": [0.5] * 4},
        {"value": [0.25, 0.75] * 4, "channels": 2},
        {"value": [0.25, 0.75] * 4, "channels": {"value": 2}},
    ],
)
def test_every_form_of_half_scale_audio_is_six_decibels_down(message):
    assert decibels(message) == pytest.approx(20 * np.log10(0.5))


def test_audio_without_one_of_its_channels_or_its_rate_is_refused():
    bench = Bench({"type": "level"}, fields=["far", "mic"])
    lacking, rateless, ragged = bench.feed(
        {"mic": [1], "rate": 8000},
        {"far": [1], "mic": [1]},
        {"far": [1], "mic": [1], "channels": 2},
    )
    assert "lacks far" in lacking["reason"]
    assert "`rate`" in rateless["reason"]
    assert "2 channels" in ragged["reason"]


@pytest.mark.parametrize("dtype", FULL_SCALE)
def test_published_audio_is_rounded_and_clipped_to_its_type(dtype):
    scale = FULL_SCALE[dtype]
    event = Event("audio", {"dtype": dtype, "samples": np.array([-2 * scale, -1.75, 2 * scale])})
    expected = [-2, -1.75, 2] if scale == 1 else [-scale, -2, scale - 1]
    assert json.loads(encode(event, "json"))["samples"] == expected
    packed = msgpack.unpackb(encode(event, "msgpack"))["samples"]
    assert numbers(packed, "samples", dtype).tolist() == expected


@pytest.mark.parametrize(("format", "load"), [("json", json.loads), ("msgpack", msgpack.unpackb)])
def test_what_is_not_finite_is_published_as_null(format, load):
    event = Event("estimate", {"x": np.array([[1, np.nan]]), "loglik": -np.inf, "n": np.int64(3)})
    assert load(encode(event, format)) == {"x": [[1, None]], "loglik": None, "n": 3}
