"""Other streams' latency in the real service, idle and while it solves long windows exactly.

python -m benchmarks.smoothing.neighbours local|dask
"""

import threading
import time

import numpy as np

from benchmarks.service import rig
from benchmarks.smoothing.timing import main
from support.broker import wait_for
from support.cluster import Dask
from support.service import Client, Served

SECONDS, PER_SECOND = 10, 20
LONG = {"value": np.random.default_rng(0).normal(size=4_096).tolist()}
MODEL = 'type = "smooth", method = "ntt", A = [1.5, -0.8], C = [0, 1], K = 1, R = 1, Q0 = 9'
CONFIG = f"""{rig.GAUGE}
[pipelines.short]
input = "short/+"
stages = [{{{MODEL}, window = 16}}]
[pipelines.long]
input = "long/+"
stages = [{{{MODEL}, window = 4096}}]
"""
# A Kalman filter needs no worker. The short exact windows share the workers with the long ones.
PROBES = {
    "gauge": ("gauges/a", '{"value": 1}'),
    "short": ("short/a", f'{{"value": {[*range(16)]}}}'),
}


def local() -> None:
    with rig.service(CONFIG) as (broker, served), Client(broker.port) as client:
        _compare(served, client)


def dask() -> None:
    with rig.broker() as broker, Dask(broker.folder) as cluster, Client(broker.port) as client:
        cluster.start_scheduler()
        cluster.start_workers(2)
        config = f'[workers]\nscheduler = "{cluster.address}"\n{CONFIG}'
        with Served(broker.folder / "service", broker.url, config) as served:
            wait_for(lambda: served.metric("sigstream_dask_workers") == 2)
            _compare(served, client)


def _compare(served: Served, client: Client) -> None:
    enough = threading.Event()

    def solve_long_windows() -> None:
        while not enough.is_set():
            done = len(_arrivals(client, "long"))
            client.send("long/a", LONG)
            wait_for(lambda done=done: len(_arrivals(client, "long")) > done)

    client.send("long/a", LONG)
    client.outputs("sigstream/long/smoothed/a", 1)
    print("idle:", *_probe(client), sep="\n  ")
    feeder = threading.Thread(target=solve_long_windows)
    began = time.monotonic()
    feeder.start()
    print("beside long windows:", *_probe(client), sep="\n  ")
    enough.set()
    feeder.join()
    assert not served.metric("sigstream_worker_fallbacks_total")
    finished = _arrivals(client, "long")[1:]
    print(f"a long window every {(finished[-1] - began) / len(finished):.2f} s")


def _probe(client: Client) -> list[str]:
    sent: dict[str, list[float]] = {name: [] for name in PROBES}
    before = len(_arrivals(client, "gauge"))
    for step in rig.paced(2 * SECONDS * PER_SECOND, 2 * PER_SECOND):
        name = list(PROBES)[step % 2]
        sent[name].append(time.monotonic())
        client.paho.publish(*PROBES[name], 1)
    wait_for(lambda: all(len(_arrivals(client, n)) == before + len(sent[n]) for n in PROBES))
    return [f"{n}: {rig.percentiles_ms(_arrivals(client, n)[before:] - sent[n])}" for n in PROBES]


def _arrivals(client: Client, pipeline: str) -> np.ndarray:
    prefix = f"sigstream/{pipeline}/"
    return np.array([at for topic, _, at in client.received if topic.startswith(prefix)])


if __name__ == "__main__":
    main(local, dask)
