"""What the service publishes is what `sigstream run` prints."""

import json
import subprocess
import sys

import msgpack
import numpy as np
import pytest
import soundfile

from support.broker import wait_for
from support.everything import CONFIG, call
from support.service import decode


def run(service, file, pipeline):
    command = [sys.executable, "-m", "sigstream", "run", service.path, file, "--pipeline", pipeline]
    lines = subprocess.run(command, check=True, capture_output=True).stdout.splitlines()
    return [json.loads(line) for line in lines]


def end_to_end(messages, field):
    parts = [message[field] for message in messages]
    parts = [np.frombuffer(p, "<i2").tolist() if isinstance(p, bytes) else p for p in parts]
    return [item for part in parts for item in (part if isinstance(part, list) else [part])]


def test_audio_in_messages_of_any_length(serve, client, tmp_path):
    service = serve(CONFIG).start()
    far, mic = (signal[:80_000] for signal in call())
    soundfile.write(tmp_path / "call.wav", np.c_[far, mic], 16_000)
    printed = run(service, tmp_path / "call.wav", "call")

    cuts = np.sort(np.random.default_rng(0).integers(0, len(far), 200))
    for seq, pair in enumerate(zip(np.split(far, cuts), np.split(mic, cuts), strict=True)):
        message = {"seq": seq, "rate": 16_000, "far": pair[0].tobytes(), "mic": pair[1].tobytes()}
        client.send("calls/a", msgpack.packb(message))
    client.send("calls/a", "the end")
    client.outputs("sigstream/call/error/a", 1)

    # Only `run` flushes: the service still holds the last 32 ms or so, and a part window.
    for kind, field, held_back in [
        ("audio", "samples", 512),
        ("estimate", "t", 2),
        ("estimate", "x", 2),
        ("smoothed", "x", 18),
        ("decision", "llr", 2),
    ]:
        served = end_to_end(client.outputs(f"sigstream/call/{kind}/a"), field)
        expected = end_to_end([line for line in printed if line["kind"] == kind], field)
        assert served == expected[: len(served)]
        assert len(served) >= len(expected) - held_back > 0
    cleaned = np.array(end_to_end(client.outputs("sigstream/call/audio/a"), "samples"))
    far_alone = slice(24_000, 48_000)
    assert np.std(cleaned[far_alone]) < np.std(mic[far_alone]) / 10


def test_the_nile_one_reading_at_a_time(serve, client, data):
    service = serve("""
        [pipelines.river]
        input = "gauges/+/flow"
        fields = ["volume"]
        stages = [{type = "kalman", F = 1, H = 1, Q = 1469.1, R = 15099}]
    """).start()
    volumes = np.genfromtxt(data / "kalman/nile.csv", delimiter=",", names=True)["volume"]
    client.send("gauges/aswan/flow", *({"volume": volume} for volume in volumes))
    served = client.outputs("sigstream/river/estimate/aswan", 100)
    printed = run(service, data / "kalman/nile.csv", "river")
    for field in ("t", "x", "std"):
        assert end_to_end(served, field) == end_to_end(printed, field)
    assert served[-1]["loglik"] == pytest.approx(-632.5456, abs=5e-5)
    assert served[-1]["x"] == [[pytest.approx(798.3703, abs=5e-5)]]


def test_after_a_config_change_only_changed_pipelines_start_again(serve, client):
    def pipeline(name, topic="in", gate=""):
        stages = f'[{{type = "unruly", gate = "{gate}"}}]'
        return f'[pipelines.{name}]\ninput = "{topic}"\nstages = {stages}\n'

    def totals(name, count):
        return [out["total"] for out in client.outputs(f"sigstream/{name}/total/main", count)]

    before = pipeline("same") + pipeline("changed") + pipeline("removed", "old")
    service = serve(before).start()
    for topic in ("in", "old"):
        client.send(topic, 1)
    assert totals("same", 1) == totals("changed", 1) == totals("removed", 1) == [1]
    service.stop()
    service.configure(pipeline("same") + pipeline("changed", gate="x"))
    service.start()
    client.send("in", 2)
    assert (totals("same", 2), totals("changed", 2)) == ([1, 3], [1, 2])
    wait_for(lambda: service.log.count('"ready"') == 2)
    said = [decode(line.encode()) for line in service.log.splitlines()]
    warnings = {entry["pipeline"]: entry["event"] for entry in said if entry["level"] == "warning"}
    assert warnings.keys() == {"changed", "removed"}
    assert "start again" in warnings["changed"]

    service.stop()
    client.send("old", 100)  # No longer subscribed to, so the broker doesn't keep it for us.
    service.configure(before)
    service.start()
    client.send("old", 2)
    assert totals("removed", 2) == [1, 3]
