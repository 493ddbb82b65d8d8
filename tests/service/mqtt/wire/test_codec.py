"""Our packets beside those of mqtt5, a strict codec that shares no code with ours."""

from contextlib import suppress
from itertools import pairwise

import mqtt5
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from sigstream.config.credentials import Credentials
from sigstream.mqtt.listener import Message
from sigstream.mqtt.wire import packets
from sigstream.mqtt.wire.decoder import Decoder, Packet, refusal
from sigstream.mqtt.wire.errors import Declined, LinkError
from sigstream.mqtt.wire.handshake import Offer, read_terms

WILL = packets.Will("s/ä", b"offline", 1, True)
HELLO = packets.Hello("id", Credentials("ü", "pw", None), WILL, False, 15, 600, 1000)
TOPICS = st.text("ab/é€ ", min_size=1, max_size=200)
# Around each size at which the length takes another byte.
PAYLOADS = st.binary(max_size=140) | st.integers(16_150, 16_400).map(bytes)
IDS = st.integers(0, 65_535)
MESSAGES = st.builds(Message, TOPICS, PAYLOADS, IDS, st.booleans(), st.booleans())


def written_by_peer(message, **properties):
    return mqtt5.PublishPacket(
        message.topic,
        message.payload,
        qos=mqtt5.QoS.AT_LEAST_ONCE if message.packet_id else mqtt5.QoS.AT_MOST_ONCE,
        packet_id=message.packet_id or None,
        retain=message.retained,
        duplicate=message.duplicate,
        **properties,
    ).write()


def read_by_peer(data):
    packet, length = mqtt5.read(memoryview(data))
    assert length == len(data)
    return packet


@given(st.lists(st.tuples(MESSAGES, st.integers(0, 200)), max_size=6), st.data())
def test_messages_are_read_the_same_however_the_bytes_are_cut(sent, data):
    stream = b""
    for message, note in sent:
        message.duplicate &= message.packet_id > 0
        stream += written_by_peer(message, user_properties=[("k", "v" * note)] if note else None)
        stream += mqtt5.PubAckPacket(note + 1).write()
    cuts = sorted(data.draw(st.lists(st.integers(0, len(stream)), max_size=12)))
    decoder = Decoder(version5=True)
    batches = [decoder.feed(stream[a:b]) for a, b in pairwise([0, *cuts, len(stream)])]
    assert [m for batch in batches for m in batch.messages] == [message for message, _ in sent]
    assert [i for batch in batches for i in batch.accepted] == [note + 1 for _, note in sent]


@given(TOPICS, PAYLOADS, IDS, st.booleans())
@example("t", bytes(2**21), 1, False)
def test_a_publication_has_the_peer_s_bytes(topic, payload, packet_id, retain):
    ours = packets.publish(True, topic.encode(), payload, packet_id, retain)
    assert ours == written_by_peer(Message(topic, payload, packet_id, retain))


def test_version_3_1_1_has_no_properties_and_may_come_a_byte_at_a_time():
    packet = b"\x33\x87\x01\x00\x03a/b\x00\x0a" + bytes(128)
    assert packets.publish(False, b"a/b", bytes(128), 10, True) == packet
    decoder = Decoder(version5=False)
    read = [message for byte in packet for message in decoder.feed(bytes([byte])).messages]
    assert read == [Message("a/b", bytes(128), 10, retained=True)]


def test_the_peer_reads_our_requests():
    hello = read_by_peer(packets.connect(True, HELLO))
    assert (hello.client_id, hello.username, hello.password) == ("id", "ü", b"pw")
    assert (hello.keep_alive, hello.session_expiry_interval, hello.receive_max) == (15, 600, 1000)
    will = hello.will
    assert (will.topic, will.payload, int(will.qos), will.retain) == WILL
    assert not hello.clean_start
    request = read_by_peer(packets.subscribe(True, 7, ["a/#"], packets.NEW_TAG, ["a/+"]))
    assert (request.packet_id, request.subscription_id) == (7, packets.NEW_TAG)
    filters = [(f.pattern, int(f.max_qos), int(f.retain_handling)) for f in request.topic_filters]
    assert filters == [("a/#", 1, 0), ("a/+", 1, 2)]
    assert read_by_peer(packets.unsubscribe(True, 8, "a/+")).patterns == ["a/+"]
    assert read_by_peer(packets.acknowledgements([300])).packet_id == 300


@pytest.mark.parametrize("tag", [packets.SHARED_TAG, packets.NEW_TAG])
def test_a_tag_counts_only_in_the_properties_and_alone(tag):
    message = Message("t", b"\x0b" + packets.base128(tag))
    for ids in ([], [5], [tag], [tag, packets.SHARED_TAG]):
        packet = written_by_peer(message, subscription_ids=ids, content_type="x")
        assert Decoder(version5=True).feed(packet).tagged == [(message, tag)] * (ids == [tag])


def test_what_the_specification_forbids_and_brokers_send_is_read():
    batch = Decoder(version5=True).feed(b"\x40\x03\x00\x01\x95" + b"\x30\x07\x00\x03+\xff#\x00x")
    assert batch.others == [Packet(4, b"\x00\x01\x95")]
    assert batch.messages == [Message("+\ufffd#", b"x")]
    assert (refusal(0x95).reason, refusal(0xFE).reason) == ("Packet too large", "reason code 0xfe")


@given(st.sampled_from([b"\x20", b"\x30", b"\x32", b"\x40"]), st.binary(max_size=12), st.booleans())
def test_nonsense_raises_only_the_link_s_error(first, body, version5):
    with suppress(LinkError):
        batch = Decoder(version5).feed(first + bytes([len(body)]) + body + b"\xd0\x00")
        assert batch.others[-1] == Packet(13, b"")
    with suppress(LinkError):
        assert read_terms(body, Offer(version5), HELLO).send_maximum > 0


def test_a_web_server_is_not_taken_for_a_broker():
    with pytest.raises(LinkError, match="not MQTT"):
        Decoder(version5=True).feed(b"HTTP/1.1 400 Bad Request\r\n")


def test_a_connack_sets_the_terms():
    connack = mqtt5.ConnAckPacket(
        session_present=True,
        session_expiry_interval=0,
        server_keep_alive=4,
        receive_max=3,
        max_qos=mqtt5.QoS.AT_MOST_ONCE,
        retain_available=False,
        max_packet_size=900,
        subscription_id_available=False,
    )
    terms = read_terms(connack.write()[2:], Offer(), HELLO)
    assert tuple(vars(terms).values()) == ("5", True, 0, False, 3, 900, 4, 0, False)


@pytest.mark.parametrize("connack", [b"\0\x01", b"\0\x02", b"\0\x84\0"])
def test_any_answer_in_3_1_1_declines_version_5(connack):
    with pytest.raises(Declined, match="doesn't speak this version"):
        read_terms(connack, Offer(), HELLO)
