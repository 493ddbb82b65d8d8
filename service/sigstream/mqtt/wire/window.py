"""Publications on one connection: sent in order, and never more at once than the broker takes."""

from collections import deque
from typing import NamedTuple

from sigstream.mqtt.listener import TOO_LARGE, TOPIC_INVALID, Publication, Refusal, Terms
from sigstream.mqtt.wire import packets

LAST_ID = 65_000  # The packet ids above it are for the connection's own requests.
_LONGEST_TOPIC = 65_535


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
        self._last_id = 0

    def fill(self, terms: Terms) -> Sending:
        """Put in flight as many of those that wait as there is room for."""
        sending = Sending([], [], [])
        waiting, in_flight, version5 = self.waiting, self.in_flight, terms.protocol == "5"
        most = 0 if self.held else terms.send_maximum - self.reserved
        while waiting and len(in_flight) < most:
            packet_id = self._last_id = self._last_id % LAST_ID + 1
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


def encode_topic(topic: str) -> bytes | None:
    """None or empty if MQTT forbids publishing there, so that any broker would hang up."""
    if "+" in topic or "#" in topic or "\0" in topic:
        return None
    try:
        encoded = topic.encode()
    except UnicodeEncodeError:
        return None
    return encoded if len(encoded) <= _LONGEST_TOPIC else None
