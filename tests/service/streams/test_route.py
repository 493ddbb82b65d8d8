import json
import sqlite3
import tomllib
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from sigstream.config.file import check_config
from sigstream.messages.reading import Memory
from sigstream.streams.route import build_routes
from sigstream.streams.routing.fingerprint import _FORMAT_1_KEYS
from sigstream.streams.stream import Stream
from sigstream_pipelines import ConfigError
from sigstream_pipelines.block import FULL_SCALE
from support.streams import LEVEL, Bench

FORMAT_1 = Path(__file__).parents[1] / "delivery/format_1"
ECHO = {"type": "echo"}
DRIFTING = {"drift": "-x", "diffusion": 1, "observe": "x", "noise": 1}
DETECT = {"type": "detect", "dt": 1, "h1": DRIFTING | {"name": "a"}, "h2": DRIFTING | {"name": "b"}}


def test_the_fingerprints_that_format_1_stored_still_match():
    store = f"{(FORMAT_1 / 'sigstream.db').as_uri()}?immutable=1"
    with closing(sqlite3.connect(store, uri=True)) as database:
        [(stored,)] = database.execute("SELECT value FROM meta WHERE key = 'pipelines'")
    routes = build_routes(check_config(tomllib.loads((FORMAT_1 / "pipelines.toml").read_text())))
    assert {name: route.fingerprint for name, route in routes.items()} == json.loads(stored)
    # An old key that is written at its default counted, and so it must go on counting.
    assert Bench(ECHO | {"suppress": True}).route.fingerprint == "8431944be8a1a1a7"


@pytest.mark.parametrize(
    "keys",
    [
        {"retain": True, "shape": "flat", "format": "wav", "audio_topic": "x", "reorder_s": 5},
        {"payload": "auto", "envelope": True, "join_s": 1, "dtype": "int16", "rebirth": False},
        {"overload": "drop-oldest", "queue": 5},
    ],
)
def test_writing_keys_and_defaults_are_no_change(keys):
    assert Bench(**keys).route.fingerprint == Bench().route.fingerprint


@pytest.mark.parametrize("stage", [ECHO, LEVEL, LEVEL | {"type": "smooth", "window": 8}, DETECT])
def test_every_stage_key_since_format_1_is_no_change_at_its_default(stage):
    route = Bench(stage).route
    old = {"source", *_FORMAT_1_KEYS[stage["type"]].split()}
    defaults = route.pipeline.steps[0].config.model_dump(exclude=old)
    assert Bench(stage | defaults).route.fingerprint == route.fingerprint


def test_large_floats_are_scaled_for_an_echo_stage_and_not_for_a_level():
    message = {"rate": 4000, "dtype": "float32", "far": [0.0] * 400, "mic": [100.0, -100.0] * 200}
    level = Bench({"type": "level"}, LEVEL, fields=["mic"])
    assert level.column("x", message)[0] == [pytest.approx(40)]
    [reading] = Bench(ECHO).route.reader.readings(message, Memory())
    assert np.abs(reading.values).max() / FULL_SCALE[reading.dtype] == 100 / 32_768


def test_a_changed_pipeline_starts_again_and_its_outputs_count_on():
    changes = [{"repeat_s": 5}, {"clock": "arrival"}, {"invalid": [85]}, {"stream_by": "id"}, {}]
    changes += [{"input": dict.fromkeys(order, "in")} for order in ("ab", "ba")]
    assert len({Bench({"type": "copy"}, **keys).route.fingerprint for keys in changes}) == 7
    before, after = Bench({"type": "copy"}), Bench({"type": "copy"}, repeat_s=5)
    before.feed(1, 2)
    after.stream = Stream(after.route, before.stream.save())
    assert [(output["seq"], output["seen"]) for output in after.feed(3)] == [(2, 1)]


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"input": 5}, "p.input: should be a topic filter"),
        ({"input": {}}, "or a table with one for each field"),
        ({"input": {"a": "x/#/y"}}, "p.input.a: '#' may only come last"),
        ({"input": {"a": {"b": "x"}}}, "put a field with dots in quotes"),
        ({"input": {"a": "x"}, "fields": ["b"]}, "p.fields: the keys of `input` are the fields"),
        ({"input": {"a": "x", "b": "y"}, "fields": ["b"]}, "p.input.a: no stage reads it"),
        ({"input": {"a": "x"}, "payload": "sparkplug"}, "can't be joined"),
        ({"input": {"value": "sigstream/p/estimate/+"}}, "would feed back in"),
        ({"clock": "arrival", "time": "t"}, "p.clock: the arrival would take the place"),
        ({"rebirth": True}, "only Sparkplug has births"),
        ({"repeat_s": 1, "stages": [ECHO]}, "audio can't be repeated"),
        ({"shape": "flat", "fields": ["v"]}, "stages[0].names: with shape = \"flat\", 'v'"),
        ({"shape": "flat", "stages": [LEVEL | {"names": ["seq"]}]}, "set `names`"),
        ({"audio_topic": "a/+"}, "no wildcards"),
        ({"audio_topic": "a/{site}"}, "only {stream}"),
        ({"audio_topic": "in"}, "p.audio_topic: it matches pipelines.p.input"),
        ({"input": "h/+/mic", "audio_topic": "h/{stream}-clean/mic"}, "would feed back in"),
        ({"input": "h/#", "audio_topic": "h/clean/{stream}"}, "would feed back in"),
        ({"input": "h/main", "audio_topic": "h/{stream}"}, "would feed back in"),
    ],
)
def test_keys_that_cannot_work_are_explained(keys, complaint):
    with pytest.raises(ConfigError) as refusal:
        Bench(**keys)
    assert complaint in str(refusal.value)


@pytest.mark.parametrize(
    ("given", "template"),
    [("h/hall/mic", "h/{stream}/mic"), ("h/+/mic", "h/{stream}/out"), ("+/+", "clean/{stream}")],
)
def test_an_audio_topic_beside_the_input_is_accepted(given, template):
    assert Bench(input=given, audio_topic=template).route.settings.audio_topic == template
