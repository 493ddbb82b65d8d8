from sigstream.mqtt.listener import TOO_LARGE, TOPIC_INVALID, Terms
from sigstream.mqtt.wire.window import FIRST_ID, Window
from support.brokers.linked import Note


def window_of(*notes):
    window = Window()
    window.held = False
    window.waiting.extend(notes)
    return window


def test_what_cannot_be_sent_is_refused_and_takes_no_room():
    topics = ["a+b", "a/#", "a\0", "", "\ud800", "é" * 32_768]
    fits, too_large = Note("t", bytes(92)), Note("t", bytes(93))
    window = window_of(*(Note(topic, b"") for topic in topics), too_large, fits, fits, fits)
    sending = window.fill(Terms(send_maximum=2, largest_packet=100))
    assert [why.code for _, why in sending.refused] == [TOPIC_INVALID] * 6 + [TOO_LARGE]
    assert [len(packet) for packet in sending.packets] == [100, 100]
    assert len(window.waiting) == 1


def test_packet_ids_go_round_and_pass_over_one_that_is_unanswered():
    window = window_of(*[Note("t", b"")] * (2**16 - FIRST_ID + 2))
    terms, used = Terms(send_maximum=1000), []
    while window.waiting:
        used += (packet_ids := window.fill(terms).packet_ids)
        for packet_id in {*packet_ids} - {FIRST_ID + 1}:
            del window.in_flight[packet_id]
    assert used == [*range(FIRST_ID, 2**16), FIRST_ID, FIRST_ID + 2]
