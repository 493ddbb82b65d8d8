"""One device's share of a message about several, as the journal holds it.

If each of their streams got the whole message, n devices would cost n copies and n² readings.
"""

from typing import Any

import msgpack

from sigstream.config.reading import Format
from sigstream.messages import documents
from sigstream.streams.steps import PAYLOAD_SHOWN

# No format that has keys starts with this byte, so no message that can be read looks like a share.
MARK = b"\xc1share"


def pack(share: list[Any], format: Format, message: bytes) -> bytes:
    packed: bytes = msgpack.packb((documents.pack(share), format, message[:PAYLOAD_SHOWN]))
    return MARK + packed


def unpack(payload: bytes) -> tuple[list[Any], Format, bytes]:
    """The documents, the format to answer in, and the start of the message, for errors to quote."""
    share, format, start = msgpack.unpackb(payload.removeprefix(MARK))
    return documents.unpack(share), format, start
