"""A store of any format must open in every later release. Never rewrite the files in format_*/.

A service with that config wrote each store and was then killed. The store holds a checkpoint of
every kind of stage, and later messages in its journal; outputs.json has what those messages gave.
"""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from sigstream.delivery.receipts import Receipts
from sigstream.delivery.store import DATABASE, Store, schema
from sigstream.errors import UserError
from sigstream.mqtt.listener import Message
from support.broker import wait_for

HERE = Path(__file__).parent
ROUNDED = ("x", "std", "llr", "loglik")  # Another processor rounds differently.


def assert_same(found, kept, topic):
    for message, old in zip(found, kept, strict=True):
        for field, value in old.items():
            if field in ROUNDED:
                new, then = (np.array(each, dtype=float) for each in (message[field], value))
                np.testing.assert_allclose(new, then, rtol=1e-9, err_msg=topic)
            else:
                assert message[field] == value, topic


def assert_goes_on(found, kept, topic):
    """A better canceller gives other numbers, and so do the stages behind it."""
    assert [m["seq"] for m in found] == [kept[0]["seq"] + n for n in range(len(found))], topic
    if "/audio/" in topic:
        new, then = (np.concatenate([m["samples"] for m in each]) for each in (found, kept))
        assert len(new) == len(then)
        # The near voice is speaking. With the echo path forgotten, it would not come out so well.
        assert np.std(new - then) < 0.1 * np.std(then)
    elif "/decision/" not in topic:
        assert [m["t"] for m in found] == [m["t"] for m in kept], topic


@pytest.mark.parametrize("kept", sorted(HERE.glob("format_?")), ids=lambda folder: folder.name)
def test_the_streams_go_on_from_their_stored_state(serve, client, kept):
    service = serve((kept / "pipelines.toml").read_text())
    (service.folder / "state").mkdir()
    shutil.copy(kept / DATABASE, service.folder / "state")
    service.start()
    assert "start again" not in service.log

    client.send("gauges/a", "the end")
    wait_for(lambda: client.payloads("sigstream/gauge/error/a"))
    for topic, expected in json.loads((kept / "outputs.json").read_text()).items():
        if "/waits/" in topic:
            wait_for(lambda t=topic, e=expected: len(client.payloads(t)) >= len(e))
        found = [json.loads(payload) for payload in client.payloads(topic)]
        (assert_goes_on if "/call/" in topic else assert_same)(found, expected, topic)


def rows(folder):
    columns = {
        "journal": "id, pipeline, stream, topic, payload, origin, refusal, checksum",
        "streams": "pipeline, stream, state, checksum",
        "meta": "key, value",
    }
    with closing(sqlite3.connect(folder / DATABASE)) as database:
        found = [database.execute(f"SELECT {c} FROM {t}").fetchall() for t, c in columns.items()]
        return schema.format_of(database), found


def test_the_migration_keeps_every_row_and_the_receipts(tmp_path):
    shutil.copy(HERE / "format_1" / DATABASE, tmp_path)
    _, before = rows(tmp_path)
    with closing(Store(tmp_path)) as store:
        last, stored = store.journal()[-1], store.receipts()
        assert store.silent_since(last.arrival - 60) == []
    assert rows(tmp_path) == (2, before)
    receipts = Receipts(stored, 0, lambda _: False)
    packet_id, *_ = schema.RECEIPT.unpack(stored[-1][1][-schema.RECEIPT.size :])
    assert receipts.is_repeat(Message(last.topic, last.payload, packet_id, duplicate=True))


def test_a_migration_that_fails_halfway_leaves_format_1(tmp_path, monkeypatch):
    shutil.copy(HERE / "format_1" / DATABASE, tmp_path)
    before = rows(tmp_path)
    monkeypatch.setattr(schema, "_widened", lambda _: 1 / 0)
    with pytest.raises(UserError, match="can't open"):
        Store(tmp_path)
    assert rows(tmp_path) == before
    monkeypatch.undo()
    Store(tmp_path).close()
    assert rows(tmp_path) == (2, before[1])
