"""Each recipe gives the true values from its device's traffic."""

import io
import json
import re
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
import soundfile
from jinja2 import Environment

from support import devices
from support.broker import wait_for
from support.command import sigstream
from support.service import Client

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/recipes.md").read_text()
RECIPES = dict(re.findall(r"^## ([^\n]*)\n.*?```toml\n(.*?)```", PAGE, re.MULTILINE | re.DOTALL))
SENSORS = {
    "Zigbee2MQTT": devices.zigbee,
    "Tasmota": devices.tasmota,
    "ESPHome": devices.esphome,
    "Shelly": devices.shelly,
    "rtl_433": devices.rtl_433,
    "OwnTracks": devices.owntracks,
    "Telegraf": devices.telegraf,
    "Sparkplug B": devices.sparkplug,
}


def test_the_readme_begins_with_a_recipe():
    first = re.search(r"```toml\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    assert first.endswith(RECIPES["Zigbee2MQTT"])


def test_the_sensors(serve, client):
    serve("\n".join(RECIPES[name] for name in SENSORS)).start()
    for name, device in SENSORS.items():
        traffic, pipeline = device(), re.search(r"pipelines\.(\w+)", RECIPES[name])[1]
        for topic, payload in traffic.messages:
            client.send(topic, payload)
        for stream, truth in traffic.truth.items():
            last = client.outputs(f"sigstream/{pipeline}/estimate/{stream}", devices.COUNT)[-1]
            assert last["x"][-1][0] == pytest.approx(truth, abs=4 * last["std"][-1][0]), name
    assert [message for message in client.received if "/error/" in message[0]] == []


def test_the_history(tmp_path):
    (tmp_path / "recipe.toml").write_text(RECIPES["Home Assistant's history"])
    (tmp_path / "history.csv").write_bytes(devices.history().recording())
    run = sigstream("run", tmp_path / "recipe.toml", tmp_path / "history.csv")
    finals = {message["stream"]: message["x"][-1][0] for message in run.of_kind("estimate")}
    assert finals == pytest.approx(devices.history().truth, rel=0.02)


def wav(samples):
    soundfile.write(file := io.BytesIO(), samples, 16_000, format="WAV", subtype="PCM_16")
    return file.getvalue()


def test_the_satellite(serve, mosquitto):
    far = soundfile.read(files("sigstream.demo") / "far.flac")[0][: 6 * 16_000]
    mic = 0.5 * np.concatenate([np.zeros(800), far[:-800]])
    frames = [wav(frame) for frame in np.split(mic, 150)]
    serve(RECIPES["A voice satellite"]).start()
    with Client(mosquitto.port, "cleaned/audioServer/hall/audioFrame") as client:
        client.send("hermes/audioServer/hall/playBytes/8f1c", wav(far))
        client.send("hermes/audioServer/hall/audioFrame", *frames)

        def heard():
            parts = [soundfile.read(io.BytesIO(payload))[0] for _, payload, _ in client.received]
            return np.concatenate([[], *parts])

        wait_for(lambda: len(heard()) >= 5 * 16_000, "the cleaned audio")
    late = slice(3 * 16_000, 5 * 16_000)
    assert 10 * np.log10(np.sum(mic[late] ** 2) / np.sum(heard()[late] ** 2 + 1e-12)) > 25


def test_home_assistant(serve, mosquitto):
    def announced():
        return [(topic, json.loads(p)) for topic, p, _ in client.received if "/config" in topic]

    with Client(mosquitto.port, "#") as client:
        serve(RECIPES["Results in Home Assistant"]).start()
        client.send("zigbee2mqtt/bell", {"action": "ring"})
        client.send("zigbee2mqtt/living room", {"temperature": 21.5})
        (estimate,) = client.outputs("sigstream/climate/estimate/living room", 1)
        wait_for(lambda: len(announced()) == 2, "the announcements")
        (topic, sensor), (_, event) = announced()
        assert re.fullmatch(r"homeassistant/sensor/sigstream/[A-Za-z0-9_-]+/config", topic)
        assert sensor["state_topic"] == "sigstream/climate/estimate/living room"
        assert (
            Environment().from_string(sensor["value_template"]).render(value_json=estimate)
            == "21.5"
        )
        assert event["event_types"] == ["anomaly"]
        assert (sensor["availability_topic"], b"online") in [m[:2] for m in client.received]

        client.send("homeassistant/status", "offline", "online")
        wait_for(lambda: len(announced()) == 4, "the announcements again")
        assert announced()[2:] == announced()[:2]
