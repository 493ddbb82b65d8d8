"""Single readings through `kalman`, beside a bare relay: rate, latency and memory for each stream.

python -m benchmarks.service.readings rate|latency|streams
"""

import argparse
import statistics
import subprocess
import time

import numpy as np

from benchmarks.service import rig
from support.broker import wait_for
from support.service import Client

PEERS = {"relay": rig.relay, "sigstream": lambda: rig.service(rig.GAUGE)}


def rate(count: int = 30_000, rounds: int = 3) -> None:
    """Mosquitto's own clients send and count, since a Python one would be the slowest part."""
    lines = "".join(f'{{"value": {1000 + step % 97}}}\n' for step in range(count)).encode()
    rates: dict[str, list[float]] = {name: [] for name in PEERS}
    for _ in range(rounds):
        for name, start in PEERS.items():
            with start() as (broker, _):
                at = ["-h", "127.0.0.1", "-p", str(broker.port), "--nodelay"]
                counting = ["mosquitto_sub", *at, "-t", "sigstream/gauge/#", "-C", str(count)]
                with subprocess.Popen(
                    [*counting, "-W", "60"], stdout=subprocess.DEVNULL
                ) as counter:
                    time.sleep(0.2)
                    began = time.monotonic()
                    sending = ["mosquitto_pub", *at, "-t", "gauges/a", "-q", "1", "-l"]
                    subprocess.run(sending, input=lines, check=True)
                    if counter.wait():
                        raise SystemExit(f"{name}: not every output came")
                    rates[name].append(count / (time.monotonic() - began))
    for name, found in rates.items():
        print(f"{name}: {statistics.median(found):,.0f} messages a second, of", np.round(found))
    print(f"ratio: {statistics.median(rates['sigstream']) / statistics.median(rates['relay']):.2f}")


def latency(count: int = 2_000) -> None:
    for name, start in PEERS.items():
        with start() as (broker, _), Client(broker.port, "sigstream/gauge/#") as client:
            sent = []
            for step in rig.paced(count, 100):
                sent.append(time.monotonic())
                client.paho.publish("gauges/a", f'{{"value": {step}}}', 1)
            wait_for(lambda: len(client.received) == count)
            came = np.array([arrival for *_, arrival in client.received])
            print(f"{name}: {rig.percentiles_ms(came - sent)}")


def streams(count: int = 10_000, rounds: int = 5) -> None:
    with rig.service(rig.GAUGE) as (broker, served), Client(broker.port, "nothing") as client:
        print(f"no streams: {rig.megabytes(served):.0f} MB")
        peak = 0.0
        for done in range(1, rounds + 1):
            for stream in range(count):
                client.paho.publish(f"gauges/{stream}", f'{{"value": {done}}}', 1)
            while served.metric("sigstream_samples_total") < done * count:
                peak = max(peak, rig.megabytes(served))
                time.sleep(0.2)
        wait_for(lambda: served.metric("sigstream_journal_messages") == 0)
        peak = max(peak, rig.megabytes(served))
        print(f"{served.metric('sigstream_streams'):,.0f} streams: at most {peak:.0f} MB")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (rate, latency, streams)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
