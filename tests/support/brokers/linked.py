"""The service's link by itself, in this process, which is much quicker to start than a service."""

import asyncio
from contextlib import asynccontextmanager
from typing import NamedTuple

from sigstream.config.mqtt import MqttSettings
from sigstream.monitoring.metrics import Metrics
from sigstream.mqtt.link import Link
from sigstream.mqtt.listener import Listener
from sigstream.mqtt.subscriptions import Filters


class Note(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False


class Heard(Listener):
    """Acknowledges each message at once, and keeps all that the link tells."""

    def __init__(self, settings, client_id):
        self.metrics = Metrics()
        self.link = Link(settings, client_id, self, self.metrics)
        self.terms, self.messages, self.taken, self.refusals, self.ends = [], [], [], [], []
        self.filters = None

    @property
    def payloads(self):
        return [message.payload for message in self.messages if message.payload]

    def metric(self, name):
        return self.metrics.registry.get_sample_value(f"sigstream_{name}")

    def connected(self, terms):
        self.terms.append(terms)

    def subscribed(self, filters):
        self.filters = filters

    def received(self, messages):
        self.messages += messages
        self.link.acknowledge([each.packet_id for each in messages if each.packet_id])

    def delivered(self, publications):
        self.taken += publications

    def refused(self, publication, refusal):
        self.refusals.append((publication, refusal))

    def disconnected(self, suspects, cause, refusal):
        self.ends.append((list(suspects), cause))


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)


@asynccontextmanager
async def linked(url, required=("in/+",), optional=(), known=(), wait=True, **keys):
    """Gives a `Heard`, once the link is set up unless `wait` is false."""
    heard = Heard(MqttSettings(url=url, **keys), keys.get("client_id", "linked"))
    running = asyncio.create_task(heard.link.run(Filters(required, optional, known)))
    try:
        await until(lambda: not wait or heard.filters is not None or running.done())
        yield heard
    finally:
        if not running.cancel():
            running.result()
        await heard.link.close()
