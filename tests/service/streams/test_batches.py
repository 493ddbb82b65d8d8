"""Batching never shows."""

from itertools import pairwise

import msgpack
from hypothesis import given, settings
from hypothesis import strategies as st

from sigstream.streams.entry import Arrived, Origin
from sigstream.streams.stream import Stream
from sigstream_pipelines import Chain
from support.streams import LEVEL, Fleet, as_payload

COPY = {"type": "copy"}
samples = st.sampled_from([1.5, -2, 7, 0.1, None, 3, 4, -400, -500])
objects = st.fixed_dictionaries(
    {"value": samples | st.lists(samples, max_size=3), "t": st.integers(0, 9)},
    optional={"seq": st.integers(0, 8), "rate": st.sampled_from([3, 50])},
)
messages = objects | objects.map(msgpack.packb) | samples | st.sampled_from([b"{", b"unavailable"])
configs = st.sampled_from(
    [
        {"stages": [LEVEL]},
        {"stages": [LEVEL], "time": "t", "shape": "flat"},
        {"stages": [COPY], "rate": 7},
        {"stages": [LEVEL, COPY | {"source": "input"}], "time": "t", "reorder_s": 0},
        {"stages": [COPY], "clock": "arrival", "repeat_s": 1},
        {"stages": [{"type": "sound-copy"}], "fields": ["value"], "rate": 50},
    ]
)


@settings(max_examples=200)
@given(configs, st.lists(messages | st.just(...), min_size=4, max_size=20), st.data())
def test_any_cut_of_the_journal_gives_the_same_bytes_and_state(keys, script, data):
    fleet = Fleet(**keys)
    fleet.publish("in", {"value": 1, "t": 0})
    for message in script:
        fleet.wait(1.5) if message is ... else fleet.publish("in", message)
    journal = [entry for _, entry in fleet.journal]
    cuts = sorted(data.draw(st.lists(st.integers(0, len(journal)), max_size=2)))
    again = Fleet(**keys)
    stream = Stream(again.route)
    sent = [m for a, b in pairwise([0, *cuts, len(journal)]) for m in stream.process(journal[a:b])]
    assert [(m.topic, m.payload) for m in sent] == [(m.topic, m.payload) for m in fleet.sent]
    assert stream.save() == fleet.saved["main"]
    for metric in ("samples", "backward_timestamps", "repeated_messages"):
        assert again.count(metric) == fleet.count(metric)


def test_a_batch_is_one_call_into_the_stages(monkeypatch):
    calls, process_each = [], Chain.process_each
    monkeypatch.setattr(Chain, "process", None)
    monkeypatch.setattr(
        Chain, "process_each", lambda *given: calls.append(given) or process_each(*given)
    )
    entries = [Arrived("in", as_payload({"seq": n, "t": n, "value": n})) for n in range(50)]
    assert len(Stream(Fleet(time="t").route).process(entries)) == 50
    assert len(calls) == 1


def test_an_entry_that_was_turned_away_is_only_reported():
    origins = (Origin.PAST_A_LIMIT, Origin.CRASHED_THE_SERVICE)
    sent = Stream(Fleet(COPY).route).process([Arrived("in", b"1", each, "no") for each in origins])
    assert [message.event.fields["code"] for message in sent] == ["limit", "failure"]
