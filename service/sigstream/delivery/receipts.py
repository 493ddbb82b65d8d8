"""Recognises a message that the broker sends again because our acknowledgement never reached it.

This is what keeps readings without a `seq` from being used twice. The broker marks such a message
as a duplicate and reuses its packet id, so the ids and checksums of the latest messages are stored
along with the journal.
"""

import struct
import zlib
from array import array

# More than can be unacknowledged at once, and well short of the 65,535 after which ids recur.
WINDOW = 20_000
_RECEIPT = struct.Struct("<HI")


class Receipts:
    """`stored` holds runs of receipts, each with the position of its last."""

    def __init__(self, stored: list[tuple[int, bytes]]) -> None:
        self._positions = array("q", [-WINDOW]) * 2**16
        self._checksums = array("L", [0]) * 2**16
        self._unsaved = bytearray()
        self.position = 0
        for last, packed in stored:
            self.position = last - len(packed) // _RECEIPT.size
            for mid, checksum in _RECEIPT.iter_unpack(packed):
                self._note(mid, checksum)

    def is_repeat(self, mid: int, duplicate: bool, topic: str, payload: bytes) -> bool:
        """Whether this message has been taken before. If not, it now counts as taken."""
        checksum = zlib.crc32(payload, zlib.crc32(topic.encode()))
        recent = self.position - self._positions[mid] < WINDOW
        if duplicate and recent and self._checksums[mid] == checksum:
            return True
        self._note(mid, checksum)
        self._unsaved += _RECEIPT.pack(mid, checksum)
        return False

    def forget(self) -> None:
        self._unsaved.clear()
        self.position += WINDOW

    def take_unsaved(self) -> list[tuple[int, bytes]]:
        packed = bytes(self._unsaved)
        self._unsaved.clear()
        return [(self.position, packed)] if packed else []

    def _note(self, mid: int, checksum: int) -> None:
        self.position += 1
        self._positions[mid], self._checksums[mid] = self.position, checksum
