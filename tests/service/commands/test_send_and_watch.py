import json
import signal
import socket
import subprocess
import time

import msgpack
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from sigstream.commands.display import as_json, describe, unpack
from sigstream.mqtt.client import choose_broker, connected
from support.broker import wait_for
from support.command import launched, read_until, refusal, sigstream
from support.service import Client


@pytest.fixture
def heard(mosquitto):
    """Gives the payloads on devices/a, once there are enough."""
    with Client(mosquitto.port, "devices/a") as client:

        def heard(count):
            wait_for(lambda: len(client.received) >= count)
            return [payload for _, payload, _ in client.received]

        yield heard


def test_rows_go_as_json_in_order_and_broken_ones_are_named(folder, mosquitto, heard):
    rows = "".join(f"{n};{n},5;é\n" for n in range(300))
    (folder / "a.csv").write_text(f"n;volume;note\n1;2;3;4\n{rows}", "utf-16")
    outcome = sigstream("send", "a.csv", "devices/a", "--broker", mosquitto.url, "--speed", 0)
    assert "skipped line 2" in outcome.err
    assert "sent 300 messages" in outcome.err
    assert [*map(json.loads, heard(300))] == [
        {"n": n, "volume": n + 0.5, "note": "é"} for n in range(300)
    ]


def test_audio_goes_in_10_ms_messages_no_faster_than_real_time(folder, mosquitto, heard):
    samples = np.random.default_rng(0).integers(-30_000, 30_000, (8000, 2), dtype=np.int16)
    soundfile.write("call.wav", samples, 16_000)
    began = time.monotonic()
    assert sigstream("send", "call.wav", "devices/a", "--broker", mosquitto.url).status == 0
    assert time.monotonic() - began >= 0.49
    assert [*map(msgpack.unpackb, heard(50))] == [
        {"seq": seq, "rate": 16_000, "far": frame[:, 0].tobytes(), "mic": frame[:, 1].tobytes()}
        for seq, frame in enumerate(samples.reshape(50, 160, 2))
    ]


def test_a_pipes_lines_go_as_they_come_and_ctrl_c_is_quiet(mosquitto, heard):
    with launched("send", "-", "devices/a", env={"SIGSTREAM_MQTT__URL": mosquitto.url}) as process:
        print("21.5", file=process.stdin, flush=True)
        assert heard(1) == [b"21.5"]
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
        assert not process.stderr.read().strip()


def test_a_config_supplies_the_password_and_tls(folder, mosquitto):
    mosquitto.stop()
    for command in (
        "mosquitto_passwd -c -b users ann secret",
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem"
        " -out cert.pem -subj /CN=broker -addext subjectAltName=IP:127.0.0.1",
    ):
        subprocess.run(command.split(), check=True, capture_output=True)
    mosquitto.configure(
        f"password_file {folder}/users\ncertfile {folder}/cert.pem\nkeyfile {folder}/key.pem"
    )
    mosquitto.start()
    url = f"mqtts://ann@127.0.0.1:{mosquitto.port}"
    (folder / "tls.toml").write_text(
        f'[mqtt]\nurl = "{url}"\nca_file = "cert.pem"\npassword_file = "password"\n'
        'client_id = "own"'
    )
    send = ("send", "flow.csv", "devices/a")
    (folder / "password").write_text("secret\n")
    assert "sent 4 messages" in sigstream(*send, "--config", "tls.toml").err
    assert " as own " not in (mosquitto.folder / "log").read_text()
    assert "mqtt.ca_file" in refusal(*send, "--broker", url)
    (folder / "password").write_text("hunter2\n")
    complaint = refusal(*send, "--config", "tls.toml")
    assert "check the user name and password" in complaint
    assert "hunter2" not in complaint


def test_mistakes_name_the_cause(folder, mosquitto):
    mosquitto.stop()
    broker = ("--broker", mosquitto.url)
    assert "is it running?" in refusal("send", "flow.csv", "a", *broker)
    assert "is it running?" in refusal("watch", *broker)
    assert "without + or #" in refusal("send", "flow.csv", "a/+", *broker)
    assert "--rate should be" in refusal("send", "flow.csv", "a", "--rate", 0, *broker)
    assert "FILTER: '#' may only come last" in refusal("watch", "a/#/b", *broker)
    assert "--broker: should look like mqtt://" in refusal("watch", "--broker", "http://")


def test_the_option_outranks_the_environment_and_that_the_config(folder, monkeypatch):
    (folder / "a.toml").write_text('[mqtt]\nurl = "mqtt://config"')
    monkeypatch.delenv("SIGSTREAM_MQTT__URL", raising=False)
    assert choose_broker(None, None).address == "mqtt://127.0.0.1:1883"
    assert choose_broker(None, folder / "a.toml").host == "config"
    monkeypatch.setenv("SIGSTREAM_MQTT__URL", "mqtt://environment")
    assert choose_broker(None, folder / "a.toml").host == "environment"
    assert choose_broker("mqtt://option", folder / "a.toml").host == "option"


async def test_the_connection_speaks_3_1_1_without_delay(mosquitto):
    async with connected(choose_broker(mosquitto.url, None)) as client:
        assert client._client.socket().getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
        assert client._client.protocol == 4


def test_watch_prints_text_as_text_and_outlasts_a_restart(mosquitto, client):
    estimate = {"v": 1, "seq": 3, "t": [7], "names": ["[red]a"], "x": [[1.5]], "std": [[0.25]]}
    with launched("watch", "--count", 2, "--broker", mosquitto.url) as process:
        read_until(process.stderr, "watching sigstream/#")
        client.send("sigstream/p/estimate/s", estimate)
        line = process.stdout.readline()
        assert line[10:] == "sigstream/p/estimate/s  #3  t = 7  [red]a = 1.5 ± 0.25\n"
        mosquitto.stop()
        read_until(process.stderr, "lost the connection")
        mosquitto.start()
        read_until(process.stderr, "watching")
        wait_for(client.paho.is_connected)
        client.send("sigstream/a\u202eb", "x\x1b]0;title\x07\nsecond line")
        assert (
            process.stdout.read()[10:] == r"sigstream/a\u202eb  x\x1b]0;title\x07\nsecond line" "\n"
        )
        assert process.wait(60) == 0


def test_watch_as_json_gives_whole_messages(mosquitto, client):
    audio = {"seq": 0, "dtype": "int16", "samples": b"\1\0\xfe\xff"}
    client.send("sigstream/p/audio/s", msgpack.packb(audio), retain=True)
    [message] = sigstream("watch", "--json", "--count", 1, "--broker", mosquitto.url).messages
    assert message == {"topic": "sigstream/p/audio/s", **audio, "samples": [1, -2]}


@pytest.mark.parametrize(
    ("kind", "fields", "line"),
    [
        (
            "smoothed",
            {"t": [0, 1], "names": ["a", "b"], "x": [[0, 0], [2, None]], "std": [[None] * 2] * 2},
            "t = 1  a = 2, b = ?  (last of 2)",
        ),
        (
            "decision",
            {"t": 0.5, "decision": "ship", "llr": 7.123, "samples": 12},
            "t = 0.5  ship  (llr 7.12 after 12 samples)",
        ),
        (
            "audio",
            {"rate": 8000, "dtype": "int16", "samples": bytes(8), "erle_db": 21.0, "delay_ms": 30},
            "4 samples at 8000 Hz  ERLE 21 dB, delay 30 ms",
        ),
        ("error", {"reason": "why", "topic": "a/b", "payload": "x"}, "why  (on a/b: x)"),
    ],
)
def test_each_kind_has_a_readable_line(kind, fields, line):
    assert describe(kind, {"v": 1, "seq": 5, **fields}) == f"#5  {line}"


def test_an_empty_payload_is_called_so():
    assert describe("estimate", unpack(b"")) == "(empty)"


VALUES = st.recursive(
    st.none() | st.integers(-9, 2**63) | st.floats() | st.text(max_size=5) | st.binary(max_size=5),
    lambda inner: st.lists(inner, max_size=2),
    max_leaves=3,
)
KEYS = ["seq", "t", "names", "x", "std", "decision", "llr", "samples", "dtype", "reason", "topic"]


@given(
    kind=st.sampled_from([None, "estimate", "decision", "audio", "error"]),
    payload=st.fixed_dictionaries(dict.fromkeys(KEYS, VALUES)).map(msgpack.packb) | st.binary(),
)
def test_any_payload_makes_one_printable_line(kind, payload):
    assert describe(kind, unpack(payload)).isprintable()
    line = as_json("a", unpack(payload))
    assert line.isprintable()
    assert json.loads(line)["topic"] == "a"
