"""A config with every kind of stage, traffic for it, and the outputs that it must give."""

import threading
import tomllib
from collections import defaultdict
from functools import cache
from importlib.resources import files
from itertools import count

import msgpack
import numpy as np
import soundfile

from sigstream.config.file import check_config
from sigstream.streams.entry import Arrived
from sigstream.streams.route import build_routes
from sigstream.streams.stream import Stream
from support.broker import wait_for

CONFIG = """
[state]
checkpoint_s = 0.4

[pipelines.call]
input = "calls/+"

[[pipelines.call.stages]]
type = "echo"
tail_ms = 64

[[pipelines.call.stages]]
type = "level"
frame_ms = 20

[[pipelines.call.stages]]
type = "kalman"
F = 1
H = 1
Q = 4
R = 36

[[pipelines.call.stages]]
type = "smooth"
source = "level"
method = "rts"
window = 16
F = 1
H = 1
Q = 4
R = 36

[[pipelines.call.stages]]
type = "detect"
source = "level"
dt = 0.02
false_alarm = 0.01
miss = 0.01
h1 = {name = "loud", drift = "-40*x", diffusion = 90, observe = "-32 + x", noise = 12}
h2 = {name = "quiet", drift = "-40*x", diffusion = 90, observe = "-66 + x", noise = 12}

[pipelines.gauge]
input = "gauges/+"
stages = [{type = "kalman", F = 1, H = 1, Q = 1, R = 9}]
"""
FRAME = 160


@cache
def call():
    """The demo's speech, with a simple echo: far and mic as 16-bit samples."""
    far, near = (
        soundfile.read(files("sigstream.demo") / f"{name}.flac", dtype="int16")[0]
        for name in ("far", "near")
    )
    mic = 0.4 * np.roll(far, 90) - 0.2 * np.roll(far, 300)
    mic[48_000:80_000] += 0.4 * near[:32_000]
    return far, mic.astype("<i2")


def tick(step, with_seq):
    """The messages of 10 ms. Unless `with_seq`, only the broker's packet ids reveal repeats."""
    far, mic = call()
    at = step * FRAME % (len(far) - FRAME)
    audio = {"rate": 16_000, "far": far[at : at + FRAME].tobytes()}
    audio["mic"] = mic[at : at + FRAME].tobytes()
    seq, fifth = ({"seq": step}, {"seq": step // 5}) if with_seq else ({}, {})
    return [
        ("calls/a", msgpack.packb({**audio, "seq": step})),
        ("calls/b", msgpack.packb({**audio, **seq})),
        ("gauges/steady", msgpack.packb({"value": 1.5, **seq})),
        (f"gauges/{step % 5}", msgpack.packb({"value": float(np.sin(step)), **fifth})),
    ]


def undisturbed(messages):
    """The payloads for each output topic, worked out with no broker, journal or checkpoint."""
    routes = build_routes(check_config(tomllib.loads(CONFIG))).values()
    entries, outputs = defaultdict(list), defaultdict(list)
    for topic, payload in messages:
        for route in routes:
            for name, share in route.targets(topic, payload):
                entries[route, name].append(Arrived(topic, share))
    for (route, name), arrived in entries.items():
        for output in Stream(route, name=name).process(arrived):
            outputs[output.topic].append(output.payload)
    return dict(outputs)


class Traffic:
    """Publishes in real time while the context lasts, then checks every output, bit for bit."""

    def __init__(self, client, with_seq=False):
        self._client, self._with_seq = client, with_seq
        self._sent = []
        self._done, self._sending = threading.Event(), threading.Lock()
        self._thread = threading.Thread(target=self._publish)

    def _publish(self):
        for step in count():
            with self._sending:
                for message in tick(step, self._with_seq):
                    self._client.in_order.wait(60)
                    self._client.paho.publish(*message, qos=1)
                    self._sent.append(message)
            if self._done.wait(0.01) and step >= 100:
                return

    def flowing(self):
        """Wait until more outputs have come."""
        before = len(self._client.received)
        wait_for(lambda: len(self._client.received) > before + 50, "outputs to flow")

    def let_catch_up(self):
        """Pause until every output so far has come, so that no backlog is left."""
        with self._sending:
            self._await_outputs()

    def _await_outputs(self):
        expected = undisturbed(self._sent)
        for topic, payloads in expected.items():
            self._client.outputs(topic, len(payloads), timeout=240)
        return expected

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, failure, *_):
        self._done.set()
        self._thread.join()
        if failure:
            return
        expected = self._await_outputs()
        kinds = {topic.split("/")[2] for topic in expected}
        assert kinds == {"audio", "estimate", "smoothed", "decision"}
        for topic, payloads in expected.items():
            assert self._client.payloads(topic) == payloads, topic
        assert not any("/error/" in topic for topic, *_ in self._client.received)
