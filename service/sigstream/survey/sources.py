"""Gathers specimens from a recording, or from a broker."""

import asyncio
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from sigstream.commands.terminal import counted, say
from sigstream.config.keys import ServiceLimits
from sigstream.config.mqtt import MqttSettings
from sigstream.errors import UserError
from sigstream.files.recording import read_documents
from sigstream.messages.payloads import sparkplug
from sigstream.messages.payloads.survey import decode, guess
from sigstream.messages.reading import Memory
from sigstream.messages.refusal import BadMessage
from sigstream.mqtt.client import connected, subscribe
from sigstream.survey.devices import carries_readings
from sigstream.survey.kinds import measured
from sigstream.survey.specimen import Specimen, specimens

MOST_RECORDED = 200_000  # An export lists one device after another, so read far into it.
MOST_HEARD = 20_000
_TOPICS_NAMED = 30
SHORTEST_S, LONGEST_S = 10.0, 60.0  # Of listening: the longer only while there is no reading.


def read(path: Path) -> list[Specimen]:
    found = (each for document, kind in read_documents(path) for each in specimens(document, kind))
    recorded = []
    for each in islice(found, MOST_RECORDED):
        recorded.append(each)
        if each.sounds:  # One message shows all that there is to know.
            break
    if not any(each.sounds or measured(each) for each in recorded):
        raise UserError(f"{path} has no readings: no key or column holds a number")
    return recorded


def listen(mqtt: MqttSettings, topic_filter: str, seconds: float | None) -> list[Specimen]:
    """Ctrl-C ends the listening early, and what was heard is used."""
    ear = _Ear()
    with suppress(KeyboardInterrupt):
        asyncio.run(ear.listen(mqtt, topic_filter, seconds))
    if ear.topics:
        return ear.heard
    if ear.refusals:
        cause = f"the messages on {topic_filter} can't be read: {ear.refusals.most_common(1)[0][0]}"
    else:
        cause = f"{counted(ear.messages, 'message')} came on {topic_filter}, with no readings"
    raise UserError(f"{cause}. Check the filter, or wait longer with --seconds")


class _Ear:
    def __init__(self) -> None:
        self.heard: list[Specimen] = []
        self.messages = 0
        self.refusals: Counter[str] = Counter()
        self.topics: set[str] = set()  # Those that have had readings.
        self._births: defaultdict[str, Memory] = defaultdict(Memory)

    async def listen(self, mqtt: MqttSettings, topic_filter: str, seconds: float | None) -> None:
        async with connected(mqtt) as client:
            await subscribe(client, topic_filter)
            say(f"listening to {topic_filter} at {mqtt.address}; Ctrl-C when that is enough")
            began = time.monotonic()
            while len(self.heard) < MOST_HEARD:
                limit = seconds or (SHORTEST_S if self.topics else LONGEST_S)
                if (left := began + limit - time.monotonic()) <= 0:
                    return
                with suppress(TimeoutError):
                    async with asyncio.timeout(left):
                        message = await anext(client.messages)
                        self._take(message.topic.value, message.payload)

    def _take(self, topic: str, payload: object) -> None:
        self.messages += 1
        if not (payload and isinstance(payload, bytes) and carries_readings(topic)):
            return
        try:
            found = list(self._specimens(topic, payload))
        except sparkplug.BirthMissed:
            self.refusals["their aliases need a birth; restart the node while this listens"] += 1
        except BadMessage as refusal:
            self.refusals[str(refusal)] += 1
        else:
            self.heard += found
            if topic not in self.topics and any(each.sounds or measured(each) for each in found):
                self.topics.add(topic)
                if len(self.topics) <= _TOPICS_NAMED:
                    say(f"  readings on {topic}")

    def _specimens(self, topic: str, payload: bytes) -> Iterator[Specimen]:
        kind = guess(payload, topic)
        if kind != "sparkplug":
            documents = decode(payload, kind)[0]
        elif address := sparkplug.address(topic):
            reports = sparkplug.decode(payload, ServiceLimits(), topic)
            # Births and data are one stream, so the level that tells them apart is left open.
            levels = (sparkplug.NAMESPACE, address.group, "+", address.node, address.device)
            topic = "/".join(level for level in levels if level is not None)
            documents = [p for r in reports for p in sparkplug.resolve(r, self._births[topic])]
        else:
            return
        for document in documents:
            yield from specimens(document, kind, topic)
