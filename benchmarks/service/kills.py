"""`kill -9` at random moments under load. The outputs must be an undisturbed run's, bit for bit.

python -m benchmarks.service.kills mosquitto|rabbitmq|aedes|amqtt [--kills 100] [--seq]

Each life of the service is forked from this process, which has loaded the code and the kernels.
"""

import argparse
import asyncio
import gc
import os
import random
import select
import signal
import tempfile
import time
import traceback
from collections import Counter, defaultdict
from functools import partial
from pathlib import Path

from benchmarks.service import rig
from benchmarks.service.lean import LeanClient, publish_packet
from sigstream.config.file import load_config
from sigstream.config.keys import Config
from sigstream.monitoring.logs import configure_logging
from sigstream.server import Service
from sigstream.streams.route import build_routes
from support import everything
from support.broker import Mosquitto
from support.brokers import Aedes, Amqtt, RabbitMq
from support.service import Served, decode

BROKERS = {
    "mosquitto": Mosquitto,
    "rabbitmq": RabbitMq,
    "aedes": Aedes,
    "amqtt": partial(Amqtt, anonymous=False),  # It keeps no session for an anonymous client.
}
USER = "guest"
STEPS_A_SECOND = 100  # Of four messages each.
LONGEST_LIFE_S = 0.5  # Once ready. It is longer than the time between checkpoints.
LONGEST_START_S = 0.3


class Life:
    """The service in a child process."""

    def __init__(self, config: Config) -> None:
        self._ready, telling = os.pipe()
        if (pid := os.fork()) == 0:
            try:
                asyncio.run(_serve(config, telling))
            except BaseException:
                traceback.print_exc()
            os._exit(1)
        os.close(telling)
        self._pid = pid

    def is_ready(self, within_s: float | None = 0) -> bool:
        return bool(select.select([self._ready], [], [], within_s)[0])

    def __enter__(self) -> "Life":
        return self

    def __exit__(self, *_: object) -> None:
        os.kill(self._pid, signal.SIGKILL)
        os.close(self._ready)
        if os.waitstatus_to_exitcode(os.waitpid(self._pid, 0)[1]) != -signal.SIGKILL:
            raise SystemExit("the service ended by itself")


async def _serve(config: Config, telling: int) -> None:
    service = Service(config)
    async with asyncio.TaskGroup() as group:
        group.create_task(service.run(asyncio.Event()))
        await service.ready.wait()
        os.write(telling, b"!")


class Devices:
    def __init__(self, client: LeanClient, with_seq: bool) -> None:
        self.sent: list[tuple[str, bytes]] = []
        self._client, self._with_seq, self._step = client, with_seq, 0

    def publish_for(self, seconds: float) -> None:
        steps, rest = divmod(seconds * STEPS_A_SECOND, 1)
        for _ in rig.paced(int(steps) + 1, STEPS_A_SECOND):
            for message in everything.tick(self._step, self._with_seq):
                self._client.send(publish_packet(*message, len(self.sent)))
                self.sent.append(message)
            self._step += 1
        time.sleep(rest / STEPS_A_SECOND)


def disturb(config: Config, devices: Devices, kills: int) -> Counter[str]:
    chance, moments = random.Random(kills), Counter()
    for kill in range(kills):
        with Life(config) as life:
            if kill % 4 == 3:
                devices.publish_for(chance.uniform(0, LONGEST_START_S))
            else:
                life.is_ready(None)
                devices.publish_for(chance.uniform(0, LONGEST_LIFE_S))
            moments["serving" if life.is_ready() else "starting or replaying"] += 1
        devices.publish_for(chance.uniform(0, 0.05))
    return moments


def compare(client: LeanClient, expected: dict[str, list[bytes]]) -> bool:
    by_seq: dict[str, dict[int, bytes]] = defaultdict(dict)
    repeats = conflicts = 0
    for topic, payload, _ in client.finish():
        if "/_status/" not in topic:
            seq = decode(payload)["seq"]
            repeats += seq in by_seq[topic]
            conflicts += by_seq[topic].setdefault(seq, payload) != payload
    came = {topic: [found[seq] for seq in sorted(found)] for topic, found in by_seq.items()}
    wrong = [
        topic for topic in sorted({*came, *expected}) if came.get(topic) != expected.get(topic)
    ]
    for topic in wrong:
        print(f"{topic} differs: {len(came.get(topic, []))} for {len(expected.get(topic, []))}")
    total = sum(map(len, came.values()))
    print(f"{total:,} outputs, {repeats:,} repeated; {conflicts} conflicts, {len(wrong)} differ")
    return not (wrong or conflicts)


def main(broker: str, kills: int, seq: bool) -> None:
    configure_logging("error")
    with tempfile.TemporaryDirectory() as folder, BROKERS[broker](Path(folder)) as running:
        keys = f'username = "{USER}"\npassword = "{USER}"\nkeepalive_s = 600'
        if broker == "amqtt":  # It leaves an offer of MQTT 5 unanswered, at each start.
            keys += '\nprotocol = "3.1.1"'
        toml = everything.CONFIG.replace("checkpoint_s = 0.4", "checkpoint_s = 0.2")
        config = load_config(Served(Path(folder, "service"), running.url, toml, keys).path)
        for route in build_routes(config).values():
            route.pipeline.warm_up()
        everything.call()
        gc.freeze()
        client = LeanClient(running.port, "sigstream/#", USER)
        devices = Devices(client, seq)
        moments = disturb(config, devices, kills)
        print(f"{kills:,} kills on {broker}, {dict(moments)}; {len(devices.sent):,} messages")
        with Life(config) as life:
            life.is_ready(None)
            expected = everything.undisturbed(devices.sent)
            quiet_s = 0
            while quiet_s < 10:
                before = client.count(b"sigstream/")
                time.sleep(1)
                quiet_s = quiet_s + 1 if client.count(b"sigstream/") == before else 0
        raise SystemExit(not compare(client, expected))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("broker", choices=BROKERS)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seq", action="store_true", help="every device numbers its messages")
    main(**vars(parser.parse_args()))
