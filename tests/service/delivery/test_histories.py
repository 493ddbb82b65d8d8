"""Delivery's promises through random faults. `benchmarks.service.histories` plays many more."""

from collections import Counter

import pytest

from sigstream.delivery.receipts import Receipts
from sigstream.delivery.rules import Delivery
from sigstream.mqtt.outbox import Outbox
from support.histories import History


def play(count):
    happened = Counter()
    for seed in range(count):
        try:
            happened += History(seed).play().happened
        except Exception as error:
            error.add_note(f"in History({seed})")
            raise
    return happened


def test_each_accepted_message_changes_its_stream_once_and_outputs_drain():
    happened = play(500)
    assert len(happened) == 11
    assert min(happened.values()) > 10, happened


@pytest.mark.parametrize(
    ("part", "method", "broken"),
    [
        (Receipts, "save", lambda self, changes: None),
        (Receipts, "expect_resending", lambda self: None),
        (Delivery, "connecting", lambda self: None),
        (Outbox, "then", lambda self, action: action()),
        (Outbox, "_strike", lambda self, *_: None),
    ],
    ids=["receipts", "content", "lost CONNACK", "checkpoint before outputs", "blame"],
)
def test_the_histories_notice_a_rule_that_is_taken_out(monkeypatch, part, method, broken):
    monkeypatch.setattr(part, method, broken)
    with pytest.raises(AssertionError):
        play(3_000)
