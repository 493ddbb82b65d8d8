import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from sigstream.delivery.store import DATABASE, Changes, Checkpoint, Entry, Store
from sigstream.errors import UserError
from sigstream.streams.state_codec import pack_state, unpack_state

ENTRIES = [Entry(n, "p", "s", "in/s", b"payload %d" % n * 20, arrival=n / 3) for n in range(1, 301)]
SAVED = Checkpoint(b"the state", 12.5, {b"gap": 1.0})


@pytest.fixture
def folder(tmp_path):
    with closing(Store(tmp_path)) as store:
        store.commit(Changes(entries=ENTRIES, meta={"a": [1]}))
        store.commit(Changes(checkpoints={("p", "s"): SAVED}, finished=[1, 2]))
    return tmp_path


def test_what_was_committed_comes_back(folder):
    with closing(Store(folder)) as store:
        assert store.journal() == ENTRIES[2:]
        assert (store.checkpoint(("p", "s")), store.checkpoint(("p", "other"))) == (SAVED, None)
        assert store.waits() == {("p", "s"): SAVED.waits}
        assert (store.silent_since(12), store.silent_since(13)) == ([], [("p", "s")])
        assert (store.meta("a"), store.meta("b", 7)) == ([1], 7)


def test_a_large_group_fits_an_sqlite_that_allows_999_variables(tmp_path):
    entries = [Entry(n, "p", f"{n}", "in", b"1") for n in range(1, 3_000)]
    checkpoints = {("p", entry.stream): SAVED for entry in entries}
    with closing(Store(tmp_path)) as store:
        store._writer.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, 999)
        store.commit(Changes(entries=entries, checkpoints=checkpoints))
        assert (store.journal(), len(store.waits())) == (entries, len(entries))
        store.commit(Changes(finished=[entry.id for entry in entries], forgotten=[*checkpoints]))
        assert (store.journal(), store.waits()) == ([], {})


def test_a_transaction_that_fails_leaves_nothing(folder):
    with closing(Store(folder)) as store:
        with pytest.raises(TypeError):
            store.commit(Changes(finished=[3], meta={"unstorable": object()}))
        store.commit(Changes(finished=[4]))
        assert [entry.id for entry in store.journal()[:2]] == [3, 5]


@pytest.mark.parametrize(
    "damage",
    [
        lambda raw: b"",
        lambda raw: b"not a database" * 100,
        lambda raw: raw[: len(raw) // 2],
        lambda raw: raw[:4096] + b"\xff" * 8192 + raw[12_288:],
        lambda raw: raw.replace(b"the state", b"the stale"),
        lambda raw: raw.replace(b"payload 77", b"payload 78"),
        lambda raw: raw.replace(b"sigs", b"\0\0\0\0", 1),
    ],
    ids=["emptied", "replaced", "cut off", "pages", "a state", "a payload", "another program's"],
)
def test_a_damaged_store_is_reported_and_left_as_it_is(folder, damage):
    damaged = damage((folder / DATABASE).read_bytes())
    (folder / DATABASE).write_bytes(damaged)
    for _ in range(2):
        with pytest.raises(UserError, match="is damaged"):
            Store(folder)
    assert (folder / DATABASE).read_bytes() == damaged


def test_a_store_of_a_later_format_is_refused(folder):
    with closing(sqlite3.connect(folder / DATABASE)) as database:
        database.execute("PRAGMA user_version = 99")
    with pytest.raises(UserError, match="format 99"):
        Store(folder)


def test_a_folder_that_cannot_be_made_is_named(folder):
    with pytest.raises(UserError, match=r"state\.dir"):
        Store(folder / DATABASE / "below")


def test_arrays_survive_and_objects_are_refused():
    array = np.asfortranarray(np.arange(6).reshape(2, 3) * (1 + 2j), dtype=np.complex64)
    back = unpack_state(pack_state({"array": array, "scalar": np.float32(0.5)}))
    assert (back["array"].tolist(), back["array"].dtype) == (array.tolist(), array.dtype)
    assert back["scalar"] == 0.5
    with pytest.raises(TypeError, match="can't hold"):
        pack_state({"array": np.array([object()])})


def test_commits_need_not_make_the_log_grow_and_a_crash_loses_none(folder, tmp_path_factory):
    log = folder / f"{DATABASE}-wal"
    with closing(Store(folder)) as store:
        length = log.stat().st_size
        for number in range(301, 401):
            store.commit(Changes(entries=[Entry(number, "p", "s", "in", b"1")]))
        assert log.stat().st_size == length
        crashed = shutil.copytree(folder, tmp_path_factory.mktemp("copy") / "state")
    with closing(Store(crashed)) as store:
        assert [entry.id for entry in store.journal()] == list(range(3, 401))
