import asyncio

from sigstream.mqtt.outbox import Outbox


class Wire:
    """Stands for a connection whose acknowledgements the test gives by hand."""

    send_maximum, largest_packet = 2, 100

    def __init__(self):
        self.sent = []
        self.ended = asyncio.get_running_loop().create_future()

    def publish(self, topic, payload):
        self.sent.append(payload)
        return len(self.sent)


def filled(*payloads):
    dropped, wire = [], Wire()
    outbox = Outbox(lambda: dropped.append(True))
    outbox.attach(wire)
    for payload in payloads:
        outbox.put("t", payload)
    return outbox, wire, dropped


async def test_winding_down_waits_for_what_is_in_flight_so_nothing_is_sent_twice():
    outbox, first, _ = filled(b"a", b"b", b"c")
    winding = asyncio.create_task(outbox.wind_down())
    for mid in (1, 2):
        assert not (await asyncio.wait([winding], timeout=0.02))[0]
        first.on_delivered(mid)
    await winding
    outbox.detach()
    outbox.attach(second := Wire())
    assert (first.sent, second.sent) == ([b"a", b"b"], [b"c"])


async def test_an_action_waits_for_every_earlier_output_and_an_oversize_one_is_counted():
    outbox, wire, dropped = filled(b"a", bytes(200), b"b")
    done = []
    outbox.then(lambda: done.append(True))
    wire.on_delivered(2)
    assert not done
    wire.on_delivered(1)
    assert (done, dropped, wire.sent, outbox.bytes) == ([True], [True], [b"a", b"b"], 0)
