"""Publications on one connection: sent in order, and never more at once than the broker takes."""

import time
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from sigstream.mqtt.listener import TOO_LARGE, TOPIC_INVALID, Publication, Refusal, Terms
from sigstream.mqtt.wire import packets
from sigstream.mqtt.wire.errors import Dropped, LinkError, Unanswered

# Lower packet ids are for the connection's own requests. RabbitMQ numbers its messages on from
# that of a SUBSCRIBE, so a high one would make it reuse ids that are still unacknowledged.
FIRST_ID = 1_000
_LONGEST_TOPIC = 65_535
_AT_ONCE_S = 0.1  # A hang-up this soon after an answer is taken to be part of it.


class Sending(NamedTuple):
    packets: list[bytes]
    packet_ids: list[int]  # At QoS 0 they are not in the packets.
    refused: list[tuple[Publication, Refusal]]


class Window:
    def __init__(self) -> None:
        self.waiting: deque[Publication] = deque()
        self.in_flight: dict[int, Publication] = {}  # By packet id, oldest first.
        self.held = True
        self.reserved = 0  # Places kept for the connection's own publications.
        self._last_id = FIRST_ID - 1
        self._answered_at = float("-inf")
        self._refusal: Refusal | None = None  # The latest answer, if it was one.

    def fill(self, terms: Terms) -> Sending:
        """Put in flight as many of those that wait as there is room for."""
        sending = Sending([], [], [])
        waiting, in_flight, version5 = self.waiting, self.in_flight, terms.protocol == "5"
        most = 0 if self.held else terms.send_maximum - self.reserved
        while waiting and len(in_flight) < most:
            packet_id = self._last_id = (self._last_id + 1) % 2**16 or FIRST_ID
            if packet_id in in_flight:
                continue
            publication = waiting.popleft()
            if not (topic := encode_topic(publication.topic)):
                sending.refused.append((publication, Refusal(TOPIC_INVALID, "Topic name invalid")))
                continue
            retain = publication.retain and terms.retain
            packet = packets.publish(
                version5, topic, publication.payload, packet_id * terms.qos, retain
            )
            if len(packet) > terms.largest_packet:
                reason = f"Packet too large: the broker takes {terms.largest_packet:,} bytes"
                sending.refused.append((publication, Refusal(TOO_LARGE, reason)))
                continue
            in_flight[packet_id] = publication
            sending.packets.append(packet)
            sending.packet_ids.append(packet_id)
        return sending

    def accept(self, packet_ids: Iterable[int]) -> list[Publication]:
        """Those that the broker has taken. Unknown ids are passed over."""
        take = self.in_flight.pop
        taken = [each for packet_id in packet_ids if (each := take(packet_id, None)) is not None]
        if taken:
            self._answered_at, self._refusal = time.monotonic(), None
        return taken

    def refuse(self, packet_id: int, refusal: Refusal) -> Publication:
        self._answered_at, self._refusal = time.monotonic(), refusal
        return self.in_flight.pop(packet_id)

    def explain_hang_up(self) -> Dropped:
        """Mosquitto 2.0.11 can answer an output that it won't take, and then hang up as well."""
        suspects = list(self.in_flight.values())
        at_once = time.monotonic() - self._answered_at < _AT_ONCE_S
        if at_once and (why := self._refusal):
            return Dropped(f"the broker hung up over an output ({why.reason})", why, (), True)
        if at_once and not suspects:
            cause = "the connection was lost just after an output, which the broker may have denied"
            return Dropped(cause, over_output=True)
        return Dropped("the connection to the broker was lost", suspects=suspects)

    def explain_silence(self) -> LinkError:
        """An output may make a broker freeze, as well as hang up."""
        cause, suspects = "the broker has stopped answering pings", list(self.in_flight.values())
        return Dropped(cause, suspects=suspects) if suspects else Unanswered(cause)


def encode_topic(topic: str) -> bytes | None:
    """None or empty if MQTT forbids publishing there, so that any broker would hang up."""
    if "+" in topic or "#" in topic or "\0" in topic:
        return None
    try:
        encoded = topic.encode()
    except UnicodeEncodeError:
        return None
    return encoded if len(encoded) <= _LONGEST_TOPIC else None
