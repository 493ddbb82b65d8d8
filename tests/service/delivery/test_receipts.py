from sigstream.delivery.receipts import WINDOW, Receipts
from sigstream.delivery.store import Changes
from sigstream.mqtt.listener import Message

FIRST = Message("a", b"5", 1)
AGAIN = Message("a", b"5", 1, duplicate=True)


def restarted(*messages, dated=False):
    """The receipts of a new connection, after these were taken and stored."""
    earlier, changes = Receipts([], 0, lambda _: dated), Changes()
    assert not any(map(earlier.is_repeat, messages))
    earlier.save(changes)
    receipts = Receipts(changes.receipts, 0, lambda _: dated)
    receipts.expect_resending()
    return receipts


def test_an_undated_repeat_needs_the_mark_the_id_and_the_content():
    assert restarted(FIRST).is_repeat(AGAIN)
    for other in (FIRST, Message("a", b"5", 2, duplicate=True), Message("b", b"5", 1, False, True)):
        assert not restarted(FIRST).is_repeat(other)


def test_packet_ids_count_only_lately_and_in_their_session():
    others = [Message("a", b"5", packet_id) for packet_id in range(2, WINDOW + 2)]
    assert not restarted(FIRST, *others).is_repeat(AGAIN)
    assert restarted(FIRST, *others[1:]).is_repeat(AGAIN)
    (receipts := restarted(FIRST)).void_ids()
    assert not receipts.is_repeat(AGAIN)


def test_a_dated_message_is_known_by_its_content_as_often_as_it_was_taken():
    receipts = restarted(FIRST, Message("a", b"5", 2), dated=True)
    found = [receipts.is_repeat(Message("a", b"5", packet_id)) for packet_id in (7, 8, 9)]
    assert found == [True, True, False]


def test_once_resending_is_over_a_device_may_repeat_itself():
    (receipts := restarted(FIRST, dated=True)).end_resending()
    assert not receipts.is_repeat(Message("a", b"5", 7))


def test_old_receipts_leave_the_store():
    receipts, changes = Receipts([], 0, bool), Changes()
    for number in range(2 * WINDOW):
        receipts.is_repeat(Message("a", b"5", number + 1))
    receipts.save(changes)
    assert changes.receipts_from == WINDOW
