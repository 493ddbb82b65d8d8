"""`sigstream init --from` writes a config that runs as it is, and gives the true values."""

import json
import tomllib

import numpy as np
import pytest
import soundfile

from sigstream.survey.pipelines import propose
from sigstream.survey.specimen import specimens
from support import devices
from support.broker import wait_for
from support.command import finish, launched, read_until, refusal, sigstream


@pytest.fixture
def made(tmp_path):
    """Makes a config from a recording, and gives its pipeline, its text and a run of it."""

    def make(content, name="recording.jsonl"):
        recording, config = tmp_path / name, tmp_path / "made.toml"
        if content is not None:
            recording.write_bytes(content if isinstance(content, bytes) else content.encode())
        outcome = sigstream("init", config, "--from", recording)
        assert outcome.status == 0, outcome.err
        (pipeline,) = tomllib.loads(config.read_text())["pipelines"].values()
        run = sigstream("run", config, recording)
        assert run.status == 0, run.err
        return pipeline, config.read_text(), run

    return make


def finals(run):
    return {m["stream"]: m["x"][-1][0] for m in run.of_kind("estimate")}


def lines(*documents):
    return "\n".join(map(json.dumps, documents))


RECORDINGS = [
    (devices.tasmota, "loft/SENSOR", {"fields": ["DS18B20.Temperature"], "time": "Time"}, [27]),
    (devices.tasmota_plug, "", {"input": "tele/+/SENSOR", "time": "Time"}, [84]),
    (devices.zigbee, "porch", {"fields": ["temperature", "humidity"], "time": None}, [4]),
    (devices.esphome, "shed/sensor/temp", {"fields": ["value"]}, [8]),
    (devices.shelly, "", {"time": "params.ts", "where": {"method": "NotifyStatus"}}, [540]),
    (devices.rtl_433, "", {"stream_by": ["model", "id"], "input": "rtl_433/+/events"}, [4, 21]),
    (devices.owntracks, "", {"fields": ["lat", "lon"], "time": "tst"}, [48.2]),
    (devices.telegraf, "", {"payload": "line-protocol", "stream_by": "cpu"}, [20, 70]),
    (devices.telegraf_json, "", {"records": "metrics", "stream_by": "tags.cpu"}, [20, 70]),
    (devices.history, "", {"stream_by": "entity_id", "time": "last_changed"}, [18, 900]),
]


@pytest.mark.parametrize(("device", "part", "keys", "truth"), RECORDINGS)
def test_a_devices_recording(made, device, part, keys, truth):
    pipeline, text, run = made(device().recording(part), "recording.txt")
    assert {key: pipeline.get(key) for key in keys} == keys
    assert (run.of_kind("error"), "warning" in run.err) == ([], False), run.err
    assert sorted(finals(run).values()) == pytest.approx(truth, rel=0.05, abs=0.3)
    assert "noise: fitted" in text
    assert "a guess: put here the topics" in text


def test_the_noise_of_a_sensor_is_found(made):
    rng = np.random.default_rng(0)
    readings = np.cumsum(rng.normal(0, 0.05, 2000)) + rng.normal(0, 0.5, 2000)
    readings[[0, 700]] = 85
    rows = "\n".join(f"{10 * i};{value:.3f}".replace(".", ",") for i, value in enumerate(readings))
    pipeline, _, _ = made(f"Time;Depth\n{rows}", "tank.csv")
    (stage,) = pipeline["stages"]
    assert stage["measurement_std"] == pytest.approx(0.5, rel=0.1)
    assert stage["process_std"] == pytest.approx(0.05 / 10**0.5, rel=0.3)
    assert stage["gate"] == 5


def test_a_calm_recording_gives_a_config_that_follows_a_later_jump(made, tmp_path):
    made(devices.tasmota_plug().recording())
    stopped = {"ENERGY": {"Power": 0, "Current": 0, "Voltage": 231}}
    later = [stopped | {"Time": f"2025-03-01T08:{minute}:00"} for minute in range(55, 60)]
    with (tmp_path / "recording.jsonl").open("a") as file:
        file.write(f"\n{lines(*later)}")
    run = sigstream("run", tmp_path / "made.toml", tmp_path / "recording.jsonl")
    assert finals(run)["main"] == pytest.approx(0, abs=2)


def test_one_reading_gives_a_config_that_says_it_guessed(made):
    pipeline, text, run = made('{"c": 21.5}')
    assert (pipeline["fields"], finals(run)) == (["c"], {"main": 21.5})
    assert "a guess, from few readings" in text


@pytest.mark.parametrize(
    ("documents", "keys"),
    [
        ([{"id": 7, "c": 4.0}, {"id": 9, "c": 21.0}], {"stream_by": "id", "fields": ["c"]}),
        ([{"id": n, "c": 4.0} for n in range(5)], {"stream_by": None}),
        ([{"rate": 0, "value": 3}] * 3, {"envelope": False}),
        ([{"seq": n, "value": 3} for n in range(4)], {"envelope": None, "fields": ["value"]}),
        ([{"seq": n, "value": 3} for n in (9, 2, 2, 5)], {"envelope": False}),
        ([{"Power": [15, 700]}] * 2, {"fields": ["Power.0", "Power.1"]}),
        ([{"t": c} for c in (20.5, 20.1, 20.3)], {"fields": ["t"], "time": None}),
        ([{"millis": 500 * n, "c": 4} for n in range(3)], {"time": "millis", "time_unit": "ms"}),
        ([{"when": f"0{n}/02/2025", "c": 4} for n in (1, 3)], {"date_order": "day-first"}),
        ([[{"ts": 17e11 + n, "values": {"c": 4}} for n in (0, 1)]], {"fields": ["values.c"]}),
        ([{"of": [{"name": "flow", "value": 3}]}], {"fields": ["of[name=flow].value"]}),
        ([[{"bn": "pump/", "bt": 17e8, "n": "flow", "v": 3}]], {"payload": "senml"}),
        ([{"rate": 100, "value": [1, 2, 3, 2, 1, 2]}], {"fields": ["value"], "envelope": None}),
        ([{"c": "18.4 °C", "door": "ON"}], {"fields": ["c"]}),
        ([{'a"\n[x]': 1, "b\n#": True}], {"fields": ['a"\n[x]']}),
    ],
)
def test_the_keys_follow_from_the_messages(made, documents, keys):
    pipeline, _, run = made(lines(*documents))
    assert {key: pipeline.get(key) for key in keys} == keys
    assert run.of_kind("estimate")
    assert not run.of_kind("error")


def test_a_heading_is_an_angle(made):
    _, _, run = made(lines(*({"heading": degrees} for degrees in (356, 3, 358, 1))))
    assert min(finals(run)["main"], 360 - finals(run)["main"]) < 3


@pytest.mark.parametrize(("channels", "first"), [(1, "level"), (2, "echo")])
def test_audio_gets_a_stage_that_listens(tmp_path, channels, first):
    soundfile.write(tmp_path / "a.wav", np.zeros((1600, channels)), 16_000)
    assert sigstream("init", tmp_path, "--from", tmp_path / "a.wav").status == 0
    config = tomllib.loads((tmp_path / "sigstream.toml").read_text())
    assert config["pipelines"]["audio"]["stages"][0]["type"] == first


def test_a_source_with_no_readings_writes_nothing(tmp_path, mosquitto):
    (tmp_path / "words.jsonl").write_text('{"state": "online"}')
    assert "no key or column holds a number" in refusal(
        "init", tmp_path, "--from", tmp_path / "words.jsonl"
    )
    assert "absent.csv" in refusal("init", tmp_path, "--from", tmp_path / "absent.csv")
    assert "'#' may only come last" in refusal("init", tmp_path, "--from", "a/#/b")
    silent = ("--from", "in/#", "--seconds", 0.1, "--broker", mosquitto.url)
    assert "0 messages came on in/#" in refusal("init", tmp_path, *silent)
    assert not (tmp_path / "sigstream.toml").exists()


def test_unlike_devices_under_one_wildcard_are_kept_apart():
    heard = {"zigbee2mqtt/hall": {"temperature": 18}, "zigbee2mqtt/kettle": {"power": 0}}
    found = [each for topic, sent in heard.items() for each in specimens(sent, "auto", topic)]
    tables = [proposal.table.keys for proposal in propose(found, "zigbee2mqtt/+")]
    assert {t["input"]: t["fields"] for t in tables} == {t: [*sent] for t, sent in heard.items()}


def test_a_whole_broker_is_sorted_into_pipelines_that_serve_it(tmp_path, mosquitto, client, serve):
    makers = "tasmota zigbee esphome shelly rtl_433 owntracks telegraf sparkplug"
    traffic = [getattr(devices, name)() for name in makers.split()]

    def publish():
        for topic, payload in (message for each in traffic for message in each.messages):
            client.send(topic, payload)

    config = tmp_path / "heard.toml"
    env = {"SIGSTREAM_MQTT__URL": mosquitto.url}
    with launched("init", config, "--from", "#", "--seconds", 200, env=env) as init:
        read_until(init.stderr, "listening to #")
        publish()
        client.send("end/level", "1")
        read_until(init.stderr, "end/level")
        init.send_signal(2)
        assert finish(init).status == 0
    text = config.read_text()
    tables = tomllib.loads(text)
    assert tables["mqtt"] == {"url": mosquitto.url}
    assert {
        "tele/+/SENSOR", "zigbee2mqtt/+", "+/sensor/temperature/state", "+/events/rpc",
        "rtl_433/+/events", "owntracks/+/+", "spBv1.0/+/+/+/+",
    } <= {each["input"] for each in tables["pipelines"].values()}  # fmt: skip

    serve(text[text.index("\n# From") :]).start()
    publish()

    def latest():
        topics = {topic for topic, *_ in client.received if "/estimate/" in topic}
        outputs = [client.outputs(topic) for topic in topics]
        return [each[-1]["x"][-1][0] for each in outputs if len(each) == devices.COUNT]

    truths = [value for each in traffic for value in each.truth.values()]
    wait_for(lambda: len(latest()) >= len(truths) + 1, "every stream's estimates")  # And `mem`.
    assert sorted(latest()) == pytest.approx(sorted([*truths, 41]), rel=0.05, abs=0.3)
    assert [topic for topic, *_ in client.received if "/error/" in topic] == []
