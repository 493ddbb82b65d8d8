"""The examples of using the service. Those of the algorithms are tested with their stages."""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import jinja2
import pytest
import yaml

from support.broker import wait_for

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_device(serve, mosquitto, client):
    serve((EXAMPLES / "device/config.toml").read_text()).start()
    script = EXAMPLES / "device/device.py"
    with subprocess.Popen([sys.executable, script, str(mosquitto.port)]) as device:
        try:
            estimate = client.outputs("sigstream/rooms/estimate/kitchen", 10)[9]
        finally:
            device.kill()
    assert estimate["std"] == [[pytest.approx(0.3 / 10**0.5, rel=0.2)]]
    assert estimate["x"] == [[pytest.approx(21.5, abs=0.6)]]
    assert len(script.read_text().splitlines()) <= 20


def test_home_assistant(serve, mosquitto, client):
    folder = EXAMPLES / "home-assistant"
    (sensor,) = yaml.safe_load((folder / "configuration.yaml").read_text())["mqtt"]["sensor"]
    config = (folder / "config.toml").read_text()
    serve(config, url=None, env={"SIGSTREAM_MQTT__URL": mosquitto.url}).start()
    readings = ["unavailable", {"temperature": 21.004, "battery": 90}, {"temperature": 22}]
    client.send("zigbee2mqtt/kitchen", *readings)
    template = jinja2.Template(sensor["value_template"])
    shown = [template.render(value_json=out) for out in client.outputs(sensor["state_topic"], 3)]
    assert shown == ["None", "21.0", "21.5"]
    wait_for(lambda: (sensor["availability_topic"], b"online") in [m[:2] for m in client.received])


def test_a_stage_of_ones_own(tmp_path):
    folder = EXAMPLES / "own-stage"
    # What `pip install .` leaves behind, without needing a network.
    project = tomllib.loads((folder / "pyproject.toml").read_text())["project"]
    ((group, points),) = project["entry-points"].items()
    installed = tmp_path / "peak_stage-1.0.dist-info"
    installed.mkdir()
    lines = [f"[{group}]", *(f"{name} = {target}" for name, target in points.items())]
    (installed / "entry_points.txt").write_text("\n".join(lines))

    command = (folder / "README.md").read_text().split("pip install .\n")[1].splitlines()[0]
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, [tmp_path, folder]))}
    printed = subprocess.check_output([sys.executable, "-m", *command.split()], cwd=folder, env=env)
    peaks = [json.loads(line) for line in printed.splitlines()]
    assert [(peak["kind"], peak["t"], peak["value"]) for peak in peaks] == [
        ("peak", 1, 12),
        ("peak", 4, 15),
    ]
