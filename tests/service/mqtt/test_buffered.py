"""The socket that paho is given, against a real one at the other end."""

import select
import socket
import struct

import pytest

from sigstream.mqtt.buffered import BufferedSocket


@pytest.fixture
def ends():
    with socket.create_server(("127.0.0.1", 0)) as server:
        ours = BufferedSocket(socket.create_connection(server.getsockname()))
        ours.setblocking(False)
        with server.accept()[0] as theirs:
            theirs.settimeout(30)
            yield ours, theirs
        ours.close()


def fill_when_readable(ours):
    assert select.select([ours], [], [], 30)[0]
    ours.fill()


def test_one_read_serves_many_and_the_end_comes_after_the_last_byte(ends):
    ours, theirs = ends
    ours.fill()
    assert not ours.pending()
    theirs.sendall(b"abcdef")
    theirs.close()
    fill_when_readable(ours)
    assert [ours.recv(1), ours.recv(2), ours.recv(9)] == [b"a", b"bc", b"def"]
    with pytest.raises(BlockingIOError):
        ours.recv(1)
    fill_when_readable(ours)
    assert ours.pending()
    assert ours.recv(1) == b""


def test_what_a_slow_peer_cannot_take_waits_in_order(ends):
    ours, theirs = ends
    packets = [bytes([number]) * 200_000 for number in range(100)]
    for packet in packets:
        ours.send(packet)
    assert not ours.flush()
    received = bytearray()
    while len(received) < 20_000_000:
        received += theirs.recv(1_000_000)
        done = ours.flush()
    assert done
    assert received == b"".join(packets)


def test_closing_sends_the_last_packet(ends):
    ours, theirs = ends
    ours.send(b"bye")
    ours.close()
    assert theirs.recv(9) == b"bye"


def test_a_reset_ends_the_connection_without_an_exception(ends):
    ours, theirs = ends
    theirs.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    theirs.close()
    assert select.select([ours], [], [], 30)[0]
    ours.send(b"too late")
    assert ours.flush()
    fill_when_readable(ours)
    assert ours.recv(1) == b""
