"""The command line's connection to a broker."""

import os
import socket
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any
from uuid import uuid4

import aiomqtt
from pydantic import ValidationError

from sigstream.config.credentials import load_credentials
from sigstream.config.file import override, read_tables
from sigstream.config.mqtt import MqttSettings
from sigstream.errors import UserError
from sigstream_pipelines import ConfigError
from sigstream_pipelines.errors import explain

DEFAULT_URL = "mqtt://127.0.0.1:1883"
MOST_IN_FLIGHT = 20

_MOST_QUEUED = 10_000
_TIMEOUT_S = 10.0
_HINTS = {
    "connection refused": "is it running? `sigstream serve` starts one if its config has no [mqtt]",
    "not authorized": "check the user name and password",
    "bad user name": "check the user name and password",
    "certificate": "give a --config whose mqtt.ca_file vouches for the broker's name",
    "timed out": "check the host and port, and whether the broker wants mqtts://",
}


class BrokerLost(UserError):
    """The broker can't be reached, or no longer."""


def choose_broker(url: str | None, config: Path | None) -> MqttSettings:
    """The config's `[mqtt]` table, overridden by the environment and then by `url`."""
    tables: dict[str, Any] = {"mqtt": read_tables(config).get("mqtt", {}) if config else {}}
    override(tables, {k: v for k, v in os.environ.items() if k.startswith("SIGSTREAM_MQTT__")})
    if not isinstance(tables["mqtt"], dict):
        raise ConfigError("mqtt", "should be a table; write [mqtt] above its keys")
    keys = {"url": DEFAULT_URL, **tables["mqtt"], **({"url": url} if url else {})}
    try:
        return MqttSettings.model_validate(
            keys, context={"folder": config.parent if config else Path()}
        )
    except ValidationError as error:
        problem = explain(error, MqttSettings)
        if url and problem.key == "url":
            raise ConfigError("--broker", problem.problem) from None
        raise problem.under("mqtt") from None


@asynccontextmanager
async def connected(
    mqtt: MqttSettings, identifier: str | None = None
) -> AsyncIterator[aiomqtt.Client]:
    """A client in a clean session. Its id is new unless given, so the service's is left alone."""
    credentials = load_credentials(mqtt)
    client = aiomqtt.Client(
        mqtt.host,
        mqtt.port,
        identifier=identifier or f"sigstream{uuid4().hex[:14]}",
        username=credentials.username,
        password=credentials.password,
        tls_context=credentials.tls,
        transport="websockets" if mqtt.websocket_path else "tcp",
        websocket_path=mqtt.websocket_path,
        protocol=aiomqtt.ProtocolVersion.V311,
        timeout=_TIMEOUT_S,
        keepalive=mqtt.keepalive_s,
        max_inflight_messages=MOST_IN_FLIGHT,
        max_queued_incoming_messages=_MOST_QUEUED,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    client.pending_calls_threshold = 2 * MOST_IN_FLIGHT
    failure = "can't connect to"
    try:
        async with client:
            failure = "lost the connection to"
            yield client
    except aiomqtt.MqttError as error:
        hints = [hint for sign, hint in _HINTS.items() if sign in str(error).lower()]
        cause = "; ".join([str(error), *hints[:1]])
        raise BrokerLost(f"{failure} the broker at {mqtt.address}: {cause}") from None


async def subscribe(client: aiomqtt.Client, topic_filter: str) -> None:
    grants: Iterable[Any] = await client.subscribe(topic_filter, qos=1)
    if any(getattr(grant, "value", grant) >= 0x80 for grant in grants):
        raise UserError(f"the broker refused a subscription to {topic_filter}; check its ACL")
