"""Which replica owns a stream."""

from collections import Counter

import pytest

from sigstream.errors import UserError
from sigstream.shards.shard import Shard, owner

NAMES = [f"site/{number}" for number in range(6_000)]
PINNED = {
    2: [1, 0, 0, 0, 1, 0, 1],
    3: [1, 0, 0, 0, 2, 2, 1],
    1000: [583, 379, 335, 339, 324, 472, 782],
}


def test_owners_never_change_because_stores_depend_on_them():
    names = ["main", "a", "b", "door", "site/7", "", "Zürich"]
    assert {total: [owner(name, total) for name in names] for total in (2, 3, 1_000)} == PINNED


@pytest.mark.parametrize("total", [2, 3, 10])
def test_shares_are_even_and_an_added_replica_only_takes(total):
    before, after = ([owner(name, n) for name in NAMES] for n in (total - 1, total))
    share = len(NAMES) / total
    assert sorted(set(after)) == list(range(total))
    assert all(abs(count - share) < 4 * share**0.5 for count in Counter(after).values())
    assert all(new in (old, total - 1) for old, new in zip(before, after, strict=True))


def test_each_replica_has_its_own_id_and_stream_of_refusals():
    shards = [Shard(number, 3) for number in range(3)]
    assert [shard.client_id("plant") for shard in shards] == ["plant", "plant-1", "plant-2"]
    assert [owner(shard.refused, 3) for shard in shards] == [0, 1, 2]


@pytest.mark.parametrize("text", ["2/3", "sigstream-2/3", "eu-1-sigstream-2/3"])
def test_the_number_may_come_from_a_pods_name(text):
    assert Shard.parse(text) == (2, 3)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("2/2", "counts from 0"),
        ("0/0", "from 1 to"),
        ("0/99999", "from 1 to"),
        ("-1/2", "write I/N"),
        ("1", "write I/N"),
        ("$(POD)/2", "write I/N"),
    ],
)
def test_a_wrong_shard_is_explained(text, advice):
    with pytest.raises(UserError, match=advice):
        Shard.parse(text)
