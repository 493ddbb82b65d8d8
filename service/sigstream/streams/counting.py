"""Follows a device's `seq`: repeats, gaps and restarts."""

from typing import NamedTuple

# A device resends at most its unacknowledged messages, so it lands close behind the last one. A
# restart lands close to zero, even if its first few messages are lost.
_NEAR = 64
_FARTHEST_RESEND = 65_536


class Count(NamedTuple):
    """Where a device's count began, that message's checksum, and how far it has come."""

    first: int
    first_checksum: int
    last: int


def follow(
    count: Count | None, seq: int, checksum: int, newer: bool | None
) -> tuple[Count, int] | None:
    """The count after a message and how many were lost before it, or None if it is a repeat.

    `newer` is whether its timestamp is later than the last message's; None if it has none.
    """
    if count is not None and seq > count.last:
        return Count(count.first, count.first_checksum, seq), seq - count.last - 1
    if count is None or _restarts(count, seq, checksum, newer):
        return Count(seq, checksum, seq), 0
    return None


def _restarts(count: Count, seq: int, checksum: int, newer: bool | None) -> bool:
    if seq == 0 or (seq == 1 and count.first > 0):
        # Without a timestamp, a sensor that restarts may well send the very same bytes.
        same = (seq, checksum) == (count.first, count.first_checksum)
        return not same or (newer is None and count.last > seq)
    behind = count.last - seq
    return behind > min(4 * seq + _NEAR, _FARTHEST_RESEND) or (behind > 0 and newer is True)
