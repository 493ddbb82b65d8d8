"""Single JSON readings through `kalman`, beside a bare relay and perhaps an earlier release.

python -m benchmarks.service.readings cost [--streams 10000] [--per-second N] [--earlier PYTHON]
python -m benchmarks.service.readings latency [--earlier PYTHON]
"""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.service import rig
from benchmarks.service.lean import LeanClient, publish_packet
from support.broker import wait_for
from support.service import Served

OUTPUTS = "sigstream/gauge/estimate/"
BURSTS_A_SECOND = 200


def _packets(count: int, streams: int) -> list[bytes]:
    return [
        publish_packet(f"gauges/{step % streams}", b'{"value": %.1f}' % (1000 + step % 97), step)
        for step in range(count)
    ]


def _load(start: Callable, packets: list[bytes], per_second: int | None) -> tuple[float, ...]:
    """CPU seconds for each reading, its checkpoint included; readings a second; and peak MB."""
    with start() as (broker, peer):
        client = LeanClient(broker.port, f"{OUTPUTS}#")
        cpu, began = rig.cpu_seconds(peer), time.monotonic()
        if per_second:
            size = per_second // BURSTS_A_SECOND
            for burst in rig.paced(-(-len(packets) // size), BURSTS_A_SECOND):
                client.send(b"".join(packets[burst * size : (burst + 1) * size]))
        else:
            client.send(b"".join(packets))
        wait_for(lambda: client.count(OUTPUTS.encode()) == len(packets), "every output", 200)
        rate = len(packets) / (time.monotonic() - began)
        while isinstance(peer, Served) and peer.metric("sigstream_journal_messages"):
            time.sleep(1)
        return (rig.cpu_seconds(peer) - cpu) / len(packets), rate, rig.megabytes(peer, "VmHWM")


def cost(peers: dict[str, Callable], options: argparse.Namespace) -> None:
    packets = _packets(options.count or 60_000, options.streams)
    results: dict[str, list[tuple[float, ...]]] = {name: [] for name in peers}
    for _ in range(options.rounds):
        for name, start in peers.items():
            results[name].append(_load(start, packets, options.per_second))
    relay = statistics.median(cpu for cpu, *_ in results["relay"])
    for name, found in results.items():
        cpu, rate, memory = np.median(found, axis=0)
        each = ", ".join(f"{1e6 * cpu:.0f}" for cpu, *_ in found)
        print(
            f"{name}: {1e6 * cpu:.0f} µs of CPU a reading ({each}), {cpu / relay:.2f} of the"
            f" relay's; {rate:,.0f} a second; at most {memory:.0f} MB"
        )


def latency(peers: dict[str, Callable], options: argparse.Namespace) -> None:
    packets = _packets(options.count or 2_000, 1)
    for name, start in peers.items():
        with start() as (broker, _):
            client, sent = LeanClient(broker.port, f"{OUTPUTS}#"), []
            for step in rig.paced(len(packets), 100):
                sent.append(time.monotonic())
                client.send(packets[step])
            wait_for(lambda c=client: c.count(OUTPUTS.encode()) == len(packets))
            came = np.array([arrival for *_, arrival in client.finish()])
            print(f"{name}: {rig.percentiles_ms(came - sent)}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cost, latency)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--earlier", type=Path, help="the interpreter of an earlier release")
    parser.add_argument("--streams", type=int, default=1)
    parser.add_argument("--per-second", type=int, help="by default, as fast as they are taken")
    parser.add_argument("--count", type=int)
    parser.add_argument("--rounds", type=int, default=3)
    chosen = parser.parse_args()
    contenders = {"relay": rig.relay, "sigstream": partial(rig.service, rig.GAUGE)}
    if chosen.earlier:
        contenders["earlier"] = partial(rig.service, rig.GAUGE, chosen.earlier)
    parts[chosen.part](contenders, chosen)
