"""The embedded broker, for the demo and first trials. It listens on loopback only."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager

from iotcore import Broker

from sigstream.config.mqtt import MqttSettings
from sigstream.errors import UserError
from sigstream.mqtt.listener import LARGEST_PACKET

HOST = "127.0.0.1"
USUAL_PORT = 1883


@contextmanager
def embedded_broker() -> Iterator[MqttSettings]:
    """Run a broker on the usual port, or on a free one if that is taken."""
    try:
        try:
            broker = _start(USUAL_PORT)
        except (OSError, RuntimeError):
            broker = _start(_free_port())
    except (OSError, RuntimeError) as error:
        raise UserError(f"the embedded broker didn't start: {error}; add an [mqtt] table") from None
    try:
        # Its sessions end with the process, so that losing one is no news.
        yield MqttSettings.model_validate(
            {"url": f"mqtt://{HOST}:{broker.port}", "protocol": "3.1.1", "session_expiry_s": 0}
        )
    finally:
        broker.stop()


def _start(port: int) -> Broker:
    # The service applies its own limit on size.
    return Broker(port=port, listen=HOST, max_payload_size=LARGEST_PACKET).start()


def _free_port() -> int:
    with socket.create_server((HOST, 0)) as probe:
        return int(probe.getsockname()[1])
