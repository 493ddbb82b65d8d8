"""Which replica a stream belongs to."""

import hashlib
import re
from functools import lru_cache
from typing import NamedTuple

from sigstream.errors import UserError

MOST_SHARDS = 1_024
_REFUSED = "_refused"
_OWN_REFUSALS = re.compile(rf"{_REFUSED}(?:/([0-9]{{1,4}}))?")


class Shard(NamedTuple):
    """Replica number `number` of `total`."""

    number: int
    total: int

    @classmethod
    def parse(cls, text: str) -> "Shard":
        """From `I/N`. I may also be a name that ends in `-I`, as a StatefulSet's pods have."""
        found = re.fullmatch(r"(?:.*\w-)?([0-9]{1,9})/([0-9]{1,9})", text)
        if not found:
            raise UserError(f"--shard {text}: write I/N, as in 0/2 for the first of two replicas")
        shard = cls(int(found[1]), int(found[2]))
        if not 1 <= shard.total <= MOST_SHARDS:
            raise UserError(f"--shard {text}: N should be from 1 to {MOST_SHARDS}")
        if shard.retired:
            raise UserError(f"--shard {text}: I counts from 0, so it should be below {shard.total}")
        return shard

    def __str__(self) -> str:
        return f"{self.number}/{self.total}"

    @property
    def retired(self) -> bool:
        return self.number >= self.total

    @property
    def refused(self) -> str:
        """The stream of this replica's errors that belong to no other, with a `seq` of its own."""
        return f"{_REFUSED}/{self.number}" if self.number else _REFUSED

    def owns(self, key: str) -> bool:
        """`key` is a stream's `Route.shard_key`. A retired replica owns nothing."""
        return (0 if self.total == 1 else owner(key, self.total)) == self.number

    def client_id(self, configured: str) -> str:
        """It doesn't depend on N, so a replica keeps its session when others come and go."""
        return f"{configured}-{self.number}" if self.number else configured


ALONE = Shard(0, 1)


@lru_cache(2**14)
def owner(stream: str, total: int) -> int:
    """The replica that a stream's name goes to, in every pipeline. Stores rely on it for ever."""
    if found := _OWN_REFUSALS.fullmatch(stream):
        return int(found[1] or 0) % total
    return _jump(hashlib.blake2b(stream.encode(), digest_size=8).digest(), total)


def _jump(digest: bytes, total: int) -> int:
    """Jump consistent hashing: an added replica takes an equal part from each of the others, and
    no stream moves between those."""
    key, replica, leap = int.from_bytes(digest), 0, 0
    while leap < total:
        replica = leap
        key = (key * 2_862_933_555_777_941_757 + 1) % 2**64
        leap = ((replica + 1) << 31) // ((key >> 33) + 1)
    return replica
