"""The demo, and the example that shares its pipeline."""

import re
import signal
import socket
import tomllib
import urllib.request
from importlib.resources import files
from itertools import islice

import numpy as np
import pytest
import soundfile

from sigstream.demo.scene import FRAME, RATE, simulate
from sigstream.demo.scorecard import Scorecard
from sigstream.files.sound import audio_record
from support.command import finish, launched, read_until, refusal, sigstream


def figure(pattern, text):
    return float(re.search(pattern, text)[1].replace(",", ""))


@pytest.fixture(scope="module")
def example(request):
    return request.config.rootpath / "examples" / "intercom" / "config.toml"


def test_the_example_is_the_demos_pipeline(example):
    demo = (files("sigstream.demo") / "intercom.toml").read_text()
    assert tomllib.loads(example.read_text()) == tomllib.loads(demo)


def test_the_pipeline_cancels_the_echo_and_hears_the_near_end(folder, example):
    scene = simulate()
    soundfile.write("call.wav", np.stack([scene.far, scene.mic], axis=1), RATE)
    scorecard = Scorecard(scene.speaking)
    for record in islice(scene.records(), len(scene.speaking)):
        scorecard.sent(record, 0.0)
    outcome = sigstream("run", example, "call.wav")
    for message in outcome.messages:
        scorecard.heard(message["kind"], message, 0.0)
    summary = scorecard.summary()
    assert figure(r"([\d.]+) dB", summary["ERLE"]) > 20
    assert figure(r"(\d+)% agree", summary["Decisions"]) >= 90
    for t, expected in ((4, "quiet"), (6, "speaking"), (10, "quiet"), (12, "speaking")):
        assert [m for m in outcome.of_kind("decision") if m["t"] < t][-1]["decision"] == expected


def test_the_summary_is_computed_from_what_came_back():
    scorecard = Scorecard([False] * 300 + [True] * 100)
    for seq in range(400):
        scorecard.sent(audio_record(seq, RATE, {"mic": np.full(FRAME, 1000 / 32768)}), seq / 100)
    for seq in range(0, 400, 2):
        cleaned = [10 if 200 <= seq < 290 else 1000] * 2 * FRAME
        audio = {"samples": cleaned, "dtype": "int16", "erle_db": 0}
        scorecard.heard("audio", audio, (seq + 3) / 100)
    for t, said in ((1, "quiet"), (2, "speaking"), (3.2, "quiet"), (3.9, "speaking")):
        scorecard.heard("decision", {"t": t, "decision": said}, t)
    summary = scorecard.summary()
    assert summary["ERLE"].startswith("40.0 dB")
    assert summary["Decisions"] == "2 speaking, 2 quiet; 75% agree with the simulated truth"
    assert summary["Latency"].startswith("25 ms median, 30 ms at the 99th")


def test_it_runs_end_to_end_when_the_usual_ports_are_taken(folder):
    with (
        socket.create_server(("127.0.0.1", 0)) as http,
        socket.create_server(("127.0.0.1", 0)) as mqtt,
    ):
        taken = (http.getsockname()[1], mqtt.getsockname()[1])
        (temporary := folder / "temporary").mkdir()
        with launched("demo", "--seconds", 3, ports=taken, env={"TMPDIR": temporary}) as process:
            page = read_until(process.stderr, "live page").split()[-1]
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            assert direct.open(f"{page}readyz").read() == b"ok\n"
            outcome = finish(process)
    assert outcome.status == 0
    assert "3.0 s sent in 300 messages" in outcome.out
    assert figure(r"ERLE +([\d.]+) dB", outcome.out) > 20
    assert figure(r"Estimates +(\d+)", outcome.out) > 140
    assert figure(r"(\d+) quiet", outcome.out) > 5
    assert figure(r"Latency +(\d+) ms", outcome.out) > 0
    assert not [*temporary.iterdir(), *folder.glob("state")]


def test_it_plays_the_users_recordings_and_sums_up_after_ctrl_c(folder):
    scene = simulate()
    soundfile.write("far.wav", scene.far, RATE)
    soundfile.write("mic.wav", scene.mic, RATE, "FLOAT")
    with launched("demo", "--far", "far.wav", "--mic", "mic.wav") as process:
        read_until(process.stderr, "near end:")
        process.send_signal(signal.SIGINT)
        outcome = finish(process)
    assert (outcome.status, "Traceback" in outcome.err) == (0, False)
    assert "the service's reports" in outcome.out
    assert "truth" not in outcome.out


def test_mistakes_name_the_cause(folder):
    assert "give both --far" in refusal("demo", "--far", "flow.csv")
    assert "can't read flow.csv as audio" in refusal("demo", "--far=flow.csv", "--mic=flow.csv")
    assert "--seconds should be above 0" in refusal("demo", "--seconds", 0)
