"""Recognises a message that the broker sends again because our acknowledgement never reached it.

MQTT says that such a message keeps its packet id and is marked as a duplicate. That tells even
equal readings apart, so the ids and checksums of the latest messages are stored with the journal.

Some brokers send it as if it were new. Then only its content gives it away, and only if that has a
timestamp or a `seq`. Devices may repeat themselves on purpose, so content is compared just with
that of earlier connections, and just while resending is to be expected.
"""

from array import array
from collections import Counter
from collections.abc import Callable
from zlib import adler32, crc32

from sigstream.delivery.store import Changes
from sigstream.delivery.store.schema import RECEIPT
from sigstream.mqtt.listener import Message

# More than can be unacknowledged at once, and well short of the 65,535 after which ids recur.
WINDOW = 20_000
_SURPLUS = 1_000  # Old receipts are removed this many at a time.
_PACKET_IDS = 2**16


class Receipts:
    """`stored` holds runs of receipts, each with the position of its last.

    session_began: the position up to which packet ids belong to earlier sessions.
    is_dated: whether a message has a timestamp or a `seq`.
    """

    def __init__(
        self,
        stored: list[tuple[int, bytes]],
        session_began: int,
        is_dated: Callable[[Message], bool],
    ) -> None:
        self.position = max(stored[-1][0] if stored else 0, session_began)
        self.matches = 0  # Messages of this connection that were like one of an earlier.
        self._session_began = session_began
        self._is_dated = is_dated
        self._positions = array("q", [0]) * _PACKET_IDS
        self._checksums = array("I", [0]) * _PACKET_IDS
        self._recent = bytearray()
        self._unsaved = 0  # Bytes at the end of `_recent`.
        self._earlier: Counter[tuple[int, int]] = Counter()
        for last, packed in stored:
            self._recent += packed
            first = last + 1 - len(packed) // RECEIPT.size
            for position, (packet_id, crc, _) in enumerate(RECEIPT.iter_unpack(packed), first):
                self._positions[packet_id], self._checksums[packet_id] = position, crc

    def is_repeat(self, message: Message) -> bool:
        """Whether a message of QoS 1 has been taken before. If not, it now counts as taken."""
        packet_id, payload = message.packet_id, message.payload
        crc, adler = crc32(payload, crc32(message.topic.encode())), adler32(payload)
        alike = bool(self._earlier) and not message.retained and self._match((crc, adler))
        if message.duplicate and self._checksums[packet_id] == crc:
            oldest = max(self._session_began, self.position - WINDOW)
            if self._positions[packet_id] > oldest:
                return True
        if alike and self._is_dated(message):
            return True
        self.position += 1
        self._positions[packet_id], self._checksums[packet_id] = self.position, crc
        self._recent += RECEIPT.pack(packet_id, crc, adler)
        self._unsaved += RECEIPT.size
        return False

    def expect_resending(self) -> None:
        """A connection has begun: compare content from now on."""
        latest = RECEIPT.iter_unpack(self._recent[-WINDOW * RECEIPT.size :])
        self._earlier, self.matches = Counter(receipt[1:] for receipt in latest), 0

    def end_resending(self) -> None:
        self._earlier.clear()

    def void_ids(self) -> int:
        """In a new session, packet ids mean other messages. Returns the `session_began` to keep."""
        self._session_began = self.position
        return self.position

    def save(self, changes: Changes) -> None:
        """Add the new receipts to a transaction, and now and then the removal of old ones."""
        if self._unsaved:
            changes.receipts.append((self.position, bytes(self._recent[-self._unsaved :])))
            self._unsaved = 0
        if len(self._recent) > (WINDOW + _SURPLUS) * RECEIPT.size:
            del self._recent[: -WINDOW * RECEIPT.size]
            changes.receipts_from = self.position - WINDOW

    def _match(self, digest: tuple[int, int]) -> bool:
        """Each earlier message can account for one that comes now."""
        if not self._earlier[digest]:
            return False
        self._earlier[digest] -= 1
        self.matches += 1
        return True
