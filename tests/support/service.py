"""The real `sigstream serve` process, and a real client to talk to it through a broker."""

import json
import os
import socket
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
import uuid
from pathlib import Path

import msgpack
import paho.mqtt.client as mqtt
from prometheus_client.parser import text_string_to_metric_families

from support.broker import free_port, wait_for

# Holds the entry point of the stage types in support/unruly.py.
PLUGINS = os.pathsep.join(map(str, [Path(__file__).parent / "plugins", Path(__file__).parents[1]]))
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Served:
    """`config` is the TOML after the [http] table; `mqtt` is more lines for the [mqtt] table."""

    def __init__(self, folder, url, config, mqtt="", arguments=(), env=None, python=None):
        self.folder, self.url = folder, url
        self.port = free_port()
        self.arguments, self.python = arguments, python or sys.executable
        self.env = {**os.environ, "PYTHONPATH": PLUGINS, **(env or {})}
        self.path = folder / "config.toml"
        self.process = None
        self.log = ""
        folder.mkdir(parents=True, exist_ok=True)
        self.configure(config, mqtt)

    def configure(self, config, mqtt=""):
        broker = f'[mqtt]\nurl = "{self.url}"\n{mqtt}\n' if self.url else ""
        self.path.write_text(f'{broker}[http]\nlisten = "127.0.0.1:{self.port}"\n{config}\n')

    def launch(self):
        command = [self.python, "-m", "sigstream", "serve", self.path, *self.arguments]
        self.process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=self.env)
        self._reader = threading.Thread(target=self._read_log, args=[self.process.stderr])
        self._reader.start()
        return self

    def start(self):
        return self.launch().wait_ready()

    def wait_ready(self):
        def ready():
            assert self.process.poll() is None, self.log
            return self.get("/readyz")[0] == 200

        wait_for(ready, "the service to be ready", timeout=240)
        return self

    def wait(self):
        """The exit status."""
        status = self.process.wait(120)
        self._reader.join()
        return status

    def stop(self):
        self.process.terminate()
        return self.wait()

    def kill(self):
        if self.process:
            self.process.kill()
            self.wait()

    def get(self, path):
        """The status and the body; the status is None if nothing listens."""
        try:
            with _DIRECT.open(f"http://127.0.0.1:{self.port}{path}", timeout=30) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return None, ""

    def samples(self):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        return [sample for family in families for sample in family.samples]

    def metric(self, name, **labels):
        """The sum of the matching series, of which there must be one at least."""
        found = [s for s in self.samples() if s.name == name and labels.items() <= s.labels.items()]
        assert found, f"no series {name} {labels}"
        return sum(sample.value for sample in found)

    def _read_log(self, pipe):
        with pipe:
            for line in pipe:
                self.log += line

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()


class Client:
    """Publishes, and collects what matches `topic_filter`. Its session outlasts the broker's."""

    def __init__(self, port, topic_filter="sigstream/#", set_up=lambda client: None):
        self.received = []  # (topic, payload, arrival)
        self._by_topic = {}
        self._taken = 0
        # Set once older messages have been sent again. paho would let a newer one overtake them.
        self.in_order = threading.Event()
        self.paho = client = mqtt.Client(
            mqtt.CallbackAPIVersion.VERSION2, uuid.uuid4().hex[:20], clean_session=False
        )
        client.reconnect_delay_set(0.1, 0.2)
        client.on_socket_open = lambda _c, _u, sock: sock.setsockopt(
            socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
        )
        client.on_pre_connect = lambda *_: self.in_order.clear()
        client.on_connect = lambda *_: client.subscribe(topic_filter, 1)
        client.on_subscribe = lambda *_: self.in_order.set()
        client.on_message = lambda _c, _u, message: self.received.append(
            (message.topic, message.payload, time.monotonic())
        )
        set_up(client)
        client.connect("127.0.0.1", port)
        client.loop_start()
        assert self.in_order.wait(30)

    def send(self, topic, *payloads, qos=1, retain=False):
        """Publish in order, and wait until the broker has them. Objects go as JSON."""
        for index, payload in enumerate(payloads, 1):
            raw = payload if isinstance(payload, bytes | str) else json.dumps(payload)
            assert self.in_order.wait(60)
            sent = self.paho.publish(topic, raw, qos, retain)
            if index % 1000 == 0 or index == len(payloads):
                sent.wait_for_publish(60)

    def payloads(self, topic):
        """One payload for each seq, in order. A repeat must be the same, byte for byte."""
        fresh = self.received[self._taken :]
        self._taken += len(fresh)
        for where, payload, _ in fresh:
            if where.startswith("sigstream/") and not where.startswith("sigstream/_status/"):
                first = self._by_topic.setdefault(where, {}).setdefault(
                    decode(payload)["seq"], payload
                )
                assert first == payload, f"two different messages with one seq on {where}"
        by_seq = self._by_topic.get(topic, {})
        return [by_seq[seq] for seq in sorted(by_seq)]

    def outputs(self, topic, count=0, timeout=60):
        """The decoded messages on a topic, once there are at least `count`."""
        wait_for(lambda: len(self.payloads(topic)) >= count, f"{count} on {topic}", timeout)
        messages = [decode(payload) for payload in self.payloads(topic)]
        assert [message["seq"] for message in messages] == list(range(len(messages)))
        return messages

    def close(self):
        self.paho.disconnect()
        self.paho.loop_stop()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


def decode(payload):
    return json.loads(payload) if payload.startswith(b"{") else msgpack.unpackb(payload)
