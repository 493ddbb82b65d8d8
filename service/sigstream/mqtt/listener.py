"""What the link tells whoever listens to it. There is no socket here, so a test can play a link."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from msgspec import Struct

LARGEST_PACKET = 268_435_455  # Bytes: all that MQTT allows.

# MQTT 5's reason codes that say most about a refused publication.
NOT_AUTHORIZED = 0x87
TOPIC_INVALID = 0x90
TOO_LARGE = 0x95
QUOTA_EXCEEDED = 0x97


class Message(Struct, gc=False):
    """One that came from the broker. At QoS 0 its `packet_id` is 0, and it isn't acknowledged."""

    topic: str
    payload: bytes
    packet_id: int = 0
    retained: bool = False
    duplicate: bool = False


class Publication(Protocol):
    """Anything with these three can be published, and the link hands the same object back."""

    @property
    def topic(self) -> str: ...
    @property
    def payload(self) -> bytes: ...
    @property
    def retain(self) -> bool: ...


class Refusal(NamedTuple):
    """A reason code of MQTT 5, and the same in words."""

    code: int
    reason: str


@dataclass(frozen=True)
class Terms:
    """What holds on one connection. The link keeps to them by itself."""

    protocol: str = "5"
    resumed: bool = False
    qos: int = 1
    retain: bool = True
    send_maximum: int = 100  # Publications that may be unanswered at once.
    largest_packet: int = LARGEST_PACKET
    keepalive_s: int = 15
    session_expiry_s: int | None = None  # MQTT 3.1.1 doesn't tell.
    subscription_ids: bool = False


class Listener:
    """Is called on the event loop, never from within its own call to the link. Ignores it all."""

    async def connecting(self) -> None:
        """Each attempt to connect waits for this."""

    def connected(self, terms: Terms) -> None:
        """The broker has let us in. From now on messages come, and publications are taken."""

    async def accepted(self, terms: Terms) -> None:
        """Subscribing waits for this. A resumed session's messages come meanwhile."""

    def subscribed(self, filters: list[str]) -> None:
        """These are the filters that the session may hold now, to be known at the next start."""

    def announced(self, accepted: bool) -> None:
        """The broker has answered our status message."""

    def received(self, messages: list[Message]) -> None:
        """What one read brought, in order. An empty payload only needs acknowledging."""

    def delivered(self, publications: list[Any]) -> None:
        """The broker has these."""

    def refused(self, publication: Any, refusal: Refusal) -> None:
        """The broker said no, or its terms or MQTT rule this out. The connection goes on."""

    def disconnected(self, suspects: Sequence[Any], cause: str, refusal: Refusal | None) -> None:
        """The link has forgotten all that is unanswered, and packet ids mean nothing now.

        If the broker may have hung up over a publication, `suspects` are those that were sent and
        not answered, oldest first. `refusal` is the reason that it gave, if any.
        """
