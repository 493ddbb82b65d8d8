"""What we offer in a CONNECT, and what the broker's CONNACK makes of it."""

from typing import NamedTuple

from paho.mqtt.packettypes import PacketTypes

from sigstream.mqtt.listener import LARGEST_PACKET, NOT_AUTHORIZED, Terms
from sigstream.mqtt.wire.decoder import FAILURE, read_properties, refusal
from sigstream.mqtt.wire.errors import Declined, LinkError
from sigstream.mqtt.wire.packets import Hello

RECEIVE_MAXIMUM = 1_000  # Unacknowledged inputs that an MQTT 5 broker may send.
SEND_MAXIMUM = 1_000  # Unacknowledged outputs, unless the broker asks for fewer.
SEND_MAXIMUM_UNTOLD = 100  # MQTT 3.1.1 can't ask, and hosted brokers enforce as few as this.

_NO_SUCH_VERSION, _BAD_PASSWORD, _NO_RETAIN, _NO_SUCH_QOS = 0x84, 0x86, 0x9A, 0x9B
_FROM_3_1_1 = {1: _NO_SUCH_VERSION, 2: 0x85, 3: 0x88, 4: _BAD_PASSWORD, 5: NOT_AUTHORIZED}


class Offer(NamedTuple):
    """How we mean to speak. Without `status`, there is neither a status message nor a will."""

    version5: bool = True
    qos: int = 1
    retain: bool = True
    status: bool = True


def read_terms(connack: bytes, offer: Offer, hello: Hello) -> Terms:
    """Raises `LinkError` if the broker says no."""
    if len(connack) < 2:
        raise LinkError("the broker sent a packet that is cut short")
    resumed, code = bool(connack[0] & 1), connack[1]
    told, _ = read_properties(PacketTypes.CONNACK, connack[2:])
    if offer.version5 and len(connack) == 2 and code < FAILURE:
        code = _NO_SUCH_VERSION  # Whatever it says, it says it in 3.1.1.
    if code:
        raise _objection(_FROM_3_1_1.get(code, code), told)
    if not offer.version5:
        return Terms(
            "3.1.1",
            resumed,
            offer.qos,
            offer.retain,
            send_maximum=SEND_MAXIMUM_UNTOLD,
            keepalive_s=hello.keepalive_s,
        )
    return Terms(
        "5",
        resumed,
        qos=min(offer.qos, getattr(told, "MaximumQoS", 1)),
        retain=offer.retain and bool(getattr(told, "RetainAvailable", True)),
        send_maximum=min(SEND_MAXIMUM, getattr(told, "ReceiveMaximum", SEND_MAXIMUM)),
        largest_packet=getattr(told, "MaximumPacketSize", LARGEST_PACKET),
        keepalive_s=getattr(told, "ServerKeepAlive", 0) or hello.keepalive_s,
        session_expiry_s=getattr(told, "SessionExpiryInterval", hello.session_expiry_s),
        subscription_ids=bool(getattr(told, "SubscriptionIdentifierAvailable", True)),
    )


def _objection(code: int, properties: object) -> LinkError:
    reason = refusal(code, properties).reason
    if code == _NO_SUCH_VERSION:
        return Declined("the broker doesn't speak this version; see mqtt.protocol", "version")
    if code in (_BAD_PASSWORD, NOT_AUTHORIZED):
        return LinkError(f"the broker refused us ({reason}); check user name and password")
    cause = f"the broker refused the connection ({reason})"
    if code in (_NO_RETAIN, _NO_SUCH_QOS):
        return Declined(cause, "retain" if code == _NO_RETAIN else "qos")
    return LinkError(cause)
