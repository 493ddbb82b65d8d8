"""What a second replica gains.

python -m benchmarks.operations.replicas readings|calls|foreign

The replicas are frozen while the broker queues the messages, so that the sender takes no processor
from them. The clock runs from their waking until the broker has acknowledged every output.
"""

import argparse
import signal
import statistics
import time
from collections.abc import Iterator
from contextlib import ExitStack
from importlib.resources import files
from itertools import count

from benchmarks.service import rig
from benchmarks.service.lean import LeanClient, publish_packet
from sigstream.shards.shard import Shard, owner
from support import everything
from support.broker import wait_for
from support.service import Served

ROUNDS = 3
GAUGE = rig.GAUGE.replace("gauges/+", "INPUT")
# For each replica, its shard and the sites that it subscribes to.
LAYOUTS = {
    "one": [("0/1", "+")],
    "two, by hash": [("0/2", "+"), ("1/2", "+")],
    "two, by filter": [("0/1", "0"), ("0/1", "1")],
}


def readings(round: int) -> Iterator[tuple[str, bytes]]:
    """500 gauges with single readings."""
    topics = _topics(500)
    for step in range(40):
        for topic in topics:
            yield topic, b'{"value": %d}' % (1000 + round + step)


def calls(round: int) -> Iterator[tuple[str, bytes]]:
    """16 calls in messages of 10 ms, through the demo's pipeline."""
    topics = _topics(16)
    for step in range(150 * round, 150 * (round + 1)):
        payload = everything.tick(step, with_seq=True)[0][1]
        for topic in topics:
            yield topic, payload


def _topics(streams: int) -> list[str]:
    """Half at each site, with names such that the hash splits them just as the sites do."""
    names = [[f"{site}/{number}" for number in range(10 * streams)] for site in (0, 1)]
    halves = [[n for n in names[site] if owner(n, 2) == site][: streams // 2] for site in (0, 1)]
    return [f"in/{name}" for pair in zip(*halves, strict=True) for name in pair]


def measure(
    config: str, layout: list[tuple[str, str]], rounds: list[list[tuple[str, bytes]]], handled: int
) -> list[tuple[float, float]]:
    """For each round but the first: messages a second, and a replica's CPU seconds.

    A round is over once `handled` messages have been processed.
    """
    with rig.broker() as broker, ExitStack() as stack:
        client, replicas = LeanClient(broker.port, "all/queued"), []
        for number, (shard, sites) in enumerate(layout):
            own = config.replace("INPUT", f"in/{sites}/+")
            folder, options = broker.folder / f"{number}", ["--shard", shard]
            served = Served(folder, broker.url, own, "keepalive_s = 600", options)
            replicas.append(stack.enter_context(served))

        def total(metric: str) -> float:
            return sum(replica.metric(metric) for replica in replicas)

        results, sent = [], 0
        for done, messages in enumerate(rounds, 1):
            cpu = sum(map(rig.cpu_seconds, replicas))
            for replica in replicas:
                replica.process.send_signal(signal.SIGSTOP)
            for number, message in enumerate([*messages, ("all/queued", b"")]):
                client.send(publish_packet(*message, number))
            wait_for(lambda done=done: client.count(b"all/queued") == done)
            sent += handled
            began = time.monotonic()
            for replica in replicas:
                replica.process.send_signal(signal.SIGCONT)
            while total("sigstream_latency_seconds_count") < sent:
                time.sleep(0.1)
            while total("sigstream_outbox_messages"):
                time.sleep(0.01)
            rate = len(messages) / (time.monotonic() - began)
            results.append((rate, (sum(map(rig.cpu_seconds, replicas)) - cpu) / len(replicas)))
        return results[1:]


def foreign() -> None:
    """What a replica spends on another's message. Each round ends with one of its own."""
    shard = Shard(999, 1_000)
    own = next(name for number in count() if shard.owns(name := f"0/{number}"))
    messages = [m for m in readings(0) if not shard.owns(m[0].removeprefix("in/"))]
    rounds = [[*messages, (f"in/{own}", b"1")]] * (1 + ROUNDS)
    results = measure(GAUGE, [(str(shard), "+")], rounds, handled=1)
    report("a replica that owns nothing", results, len(messages))


def report(name: str, results: list[tuple[float, float]], messages: int) -> None:
    rates, seconds = zip(*results, strict=True)
    print(
        f"{name}: {statistics.median(rates):,.0f} messages a second"
        f" ({min(rates):,.0f} to {max(rates):,.0f}); each replica's CPU for a message of the"
        f" whole traffic: {1e6 * statistics.median(seconds) / messages:.0f} µs",
        flush=True,
    )


def compare(workload: str) -> None:
    intercom = (files("sigstream.demo") / "intercom.toml").read_text()
    config, traffic = {
        "readings": (GAUGE, readings),
        "calls": (intercom.replace("intercoms/+/audio", "INPUT"), calls),
    }[workload]
    rounds = [list(traffic(number)) for number in range(1 + ROUNDS)]
    for name, layout in LAYOUTS.items():
        report(name, measure(config, layout, rounds, len(rounds[0])), len(rounds[0]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workload", choices=["readings", "calls", "foreign"])
    chosen = parser.parse_args().workload
    foreign() if chosen == "foreign" else compare(chosen)
