"""Real replicas on one broker, and changes of their number while devices go on publishing."""

import subprocess
import sys
import threading
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

from sigstream.messages.payloads.sparkplug_schema import Payload
from sigstream.shards.shard import owner
from support import everything
from support.broker import wait_for
from support.service import Client
from support.sessions import has_session

TOTAL = """
[state]
sync = false

[pipelines.sum]
input = "in/+"
stages = [{type = "unruly"}]
"""
STREAMS = [f"s{number}" for number in range(9)]


class Fleet:
    """Three state folders with one config, of which the first few are in use."""

    def __init__(self, serve, config=TOTAL, mqtt='client_id = "plant"'):
        self.replicas = [serve(config, mqtt=mqtt) for _ in range(3)]
        self.folders = [replica.folder / "state" for replica in self.replicas]
        self.running = []

    def start(self, total):
        self.running = [self.launch(number, total) for number in range(total)]
        for replica in self.running:
            replica.wait_ready()

    def launch(self, number, total):
        self.replicas[number].arguments = ["--shard", f"{number}/{total}"]
        return self.replicas[number].launch()

    def stop(self):
        for replica in self.running:
            replica.process.terminate()
        assert [replica.wait() for replica in self.running] == [0] * len(self.running)

    def python(self, *arguments):
        env = self.replicas[0].env
        return subprocess.run([sys.executable, *arguments], env=env, capture_output=True, text=True)

    def reshard(self, total, *options, order=(0, 1, 2)):
        folders = [self.folders[number] for number in order]
        config = self.replicas[0].path
        return self.python(
            "-m", "sigstream", "reshard", config, *folders, f"--to={total}", *options
        )


@contextmanager
def counting(client, pause_s=0.02):
    """Sends the same reading, with no seq, so that any loss or repeat shows in a stream's total."""
    done, rounds = threading.Event(), []

    def publish():
        while not done.wait(pause_s):
            rounds.append([client.paho.publish(f"in/{name}", "1", qos=1) for name in STREAMS])

    thread = threading.Thread(target=publish)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
    for name in STREAMS:
        client.send(f"in/{name}", "0")
    for name in STREAMS:
        outputs = client.outputs(f"sigstream/sum/total/{name}", len(rounds) + 1)
        assert [out["total"] for out in outputs] == [*range(1, len(rounds) + 1), len(rounds)]


def flowing(client):
    before = len(client.received)
    wait_for(lambda: len(client.received) > before + 100, "outputs to flow")


def test_two_replicas_and_then_three_give_the_outputs_of_one(serve, client):
    fleet = Fleet(serve, everything.CONFIG)
    names = ["a", "b", "steady", "s8", *"01234"]

    def assert_each_has_its_own(total):
        shares = Counter(owner(name, total) for name in names)
        wanted = [shares[number] for number in range(total)]
        assert all(wanted)
        client.send("gauges/s8", "1")  # The traffic has nothing for replica 1 of 3.
        wait_for(lambda: [each.metric("sigstream_streams") for each in fleet.running] == wanted)

    fleet.start(2)
    with everything.Traffic(client) as traffic:
        traffic.flowing()
        assert_each_has_its_own(2)
        traffic.let_catch_up()  # A stop waits only so long, and what it leaves is sent again.
        traffic.flowing()
        fleet.stop()
        done = fleet.reshard(3)
        assert done.returncode == 0, done.stderr
        assert f"Moved {sum(owner(name, 3) == 2 for name in names)} streams" in done.stdout
        fleet.start(3)
        assert_each_has_its_own(3)
    outputs = [(topic, payload) for topic, payload, _ in client.received if "/_" not in topic]
    assert len(set(outputs)) == len(outputs)


def test_one_replica_becomes_three_and_after_a_crash_two(serve, client, mosquitto):
    fleet = Fleet(serve, mqtt='protocol = "3.1.1"')  # And with client ids that are made up.
    fleet.start(1)
    with counting(client):
        flowing(client)
        fleet.stop()
        assert fleet.reshard(3).returncode == 0
        fleet.start(3)
        flowing(client)
        for replica in fleet.running:
            replica.kill()
        assert "no longer needed" in fleet.reshard(2).stdout
        fleet.start(2)

    statuses = {t: text for t, text, _ in client.received if t.split("/")[1:-1] == ["_status"]}
    assert sorted(statuses.values()) == [b"", b"online", b"online"]
    retired = next(topic for topic, text in statuses.items() if not text).rpartition("/")[2]
    assert not has_session(mosquitto, retired)


def test_a_move_that_is_killed_at_any_point_loses_and_repeats_nothing(serve, client):
    fleet = Fleet(serve)
    fleet.start(2)
    with counting(client, pause_s=0.1):
        flowing(client)
        fleet.stop()
        script = Path(__file__).with_name("killed_reshards.py")
        done = fleet.python(script, fleet.replicas[0].path, *fleet.folders)
        assert done.returncode == 0, done.stderr
        assert min(map(int, done.stdout.split())) > 15
        fleet.start(3)


def test_replicas_with_their_own_filters_take_only_their_own(serve, client):
    sites = {site: serve(TOTAL.replace("in/+", f"{site}/+")).launch() for site in ("east", "west")}
    for site, service in sites.items():
        service.wait_ready()
        client.send(f"{site}/{site}-1", "1", "2")
    for site, service in sites.items():
        assert client.outputs(f"sigstream/sum/total/{site}-1", 2)[1]["total"] == 3
        assert service.metric("sigstream_messages_received_total") == 2


def sparkplug(**metric):
    message = Payload(timestamp=1_700_000_000_000)
    message.metrics.add(alias=3, double_value=1, **metric)
    return message.SerializeToString()


def test_a_sparkplug_nodes_streams_stay_together_and_it_is_asked_for_one_birth(serve, mosquitto):
    keys = 'payload = "sparkplug"\nfields = ["flow"]\nrebirth = true'
    fleet = Fleet(serve, TOTAL.replace("in/+", "spBv1.0/#") + keys)
    node = next(name for name in STREAMS if owner(f"g/{name}", 2) == 1)
    fleet.start(1)
    with Client(mosquitto.port) as client, Client(mosquitto.port, "spBv1.0/+/NCMD/+") as edge:
        for name in STREAMS:
            client.send(f"spBv1.0/g/DDATA/{node}/{name}", sparkplug(), qos=0)
        for name in STREAMS:
            client.outputs(f"sigstream/sum/error/g/{node}/{name}", 1)
            client.send(f"spBv1.0/g/DBIRTH/{node}/{name}", sparkplug(name=b"flow", datatype=10))
        fleet.stop()
        assert [topic for topic, *_ in edge.received] == [f"spBv1.0/g/NCMD/{node}"]
        assert fleet.reshard(2, order=(0, 1)).returncode == 0
        fleet.start(2)
        for name in STREAMS:
            client.send(f"spBv1.0/g/DDATA/{node}/{name}", sparkplug(), qos=0)
            assert client.outputs(f"sigstream/sum/total/g/{node}/{name}", 2)[1]["total"] == 2
    assert [each.metric("sigstream_streams") for each in fleet.running] == [0, len(STREAMS)]


def test_devices_that_share_messages_and_topics_move_with_their_waits(serve, client):
    fleet = Fleet(
        serve,
        f"""{TOTAL}
        stream_by = "id"
        [pipelines.pair]
        input = {{x = "x/+", y = "y/+"}}
        join_s = 600
        stages = [{{type = "unruly"}}]
        """,
    )
    everyone = [{"id": name, "value": 1} for name in STREAMS]
    fleet.start(2)
    client.send("in/hub", everyone)
    for name in STREAMS:
        client.send(f"x/{name}", 3)
        client.outputs(f"sigstream/sum/total/hub/{name}", 1)
    fleet.stop()
    client.send("in/hub", everyone)
    assert fleet.reshard(3).returncode == 0
    fleet.start(3)
    client.send("in/hub", everyone)
    for name in STREAMS:
        client.send(f"y/{name}", 4)
        outputs = client.outputs(f"sigstream/sum/total/hub/{name}", 3)
        assert [out["total"] for out in outputs] == [1, 2, 3]
        assert [out["total"] for out in client.outputs(f"sigstream/pair/total/{name}", 1)] == [7]
    assert sum(each.metric("sigstream_streams") for each in fleet.running) == 2 * len(STREAMS)
