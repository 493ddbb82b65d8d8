"""The link alone against brokers: the many variants of what the other files show end to end."""

import asyncio
import sys
import time

import pytest
from paho.mqtt.packettypes import PacketTypes

from sigstream.mqtt import link
from sigstream.mqtt.listener import NOT_AUTHORIZED, TOO_LARGE
from sigstream.mqtt.wire import connection
from support.brokers import AwsLimits, HangUp, Scripted
from support.brokers.linked import Note, linked, until
from support.service import Client


async def echoes(heard, count=300):
    """Publish to our own filter, and see that all of it comes back in order."""
    notes = [Note("in/a", b"%d" % number * 20) for number in range(count)]
    heard.link.publish(notes)
    await until(lambda: len(heard.taken) == len(heard.messages) == count)
    assert heard.taken == notes
    assert heard.payloads == [note.payload for note in notes]


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
@pytest.mark.parametrize(("qos", "retain"), [(1, True), (1, False), (0, True), (0, False)])
async def test_the_broker_s_abilities_are_found_in_either_version(mosquitto, protocol, qos, retain):
    mosquitto.restart(f"max_qos {qos}\nretain_available {str(retain).lower()}")
    async with linked(mosquitto.url, protocol=protocol) as heard:
        terms = heard.terms[-1]
        assert (terms.protocol, terms.qos, terms.retain) == (protocol, qos, retain)
        assert (heard.metric("broker_qos"), heard.metric("broker_retains")) == (qos, retain)
        await echoes(heard)
        heard.link.publish([Note("out", b"kept", retain=True)])
        await until(lambda: len(heard.taken) == 301)
        assert heard.link.trouble is None
    async with linked(mosquitto.url, ["out"], protocol=protocol) as heard:
        heard.link.publish([Note("out", b"live")])
        await until(lambda: b"live" in heard.payloads)
        assert (b"kept" in heard.payloads) == retain


async def test_a_broker_that_takes_a_retained_will_and_no_retained_message(mosquitto):
    class NoRetain(Scripted):
        def up(self, packet):
            if packet.kind == PacketTypes.PUBLISH and packet.first & 1:
                raise HangUp
            return [packet]

    with NoRetain(mosquitto) as broker:
        async with linked(broker.url) as heard:
            terms = heard.terms[-1]
            assert (terms.protocol, terms.qos, terms.retain) == ("5", 1, False)
            assert heard.metric("sessions_lost_total") == 0
            await echoes(heard)


async def test_a_refusal_is_laid_to_its_publication_alone(mosquitto, tmp_path):
    (tmp_path / "acl").write_text("topic readwrite in/#\ntopic write sigstream/#\n")
    mosquitto.restart(f"message_size_limit 100\nacl_file {tmp_path}/acl")
    denied, good, large = Note("denied", b"1"), Note("in/a", b"2"), Note("in/a", bytes(101))
    async with linked(mosquitto.url) as heard:
        for count, note in enumerate((denied, large), 1):
            await until(lambda: heard.link.trouble is None)
            heard.link.publish([note, good])
            await until(lambda count=count: len(heard.taken) + len(heard.ends) >= count)
        codes = [(note, why.code) for note, why in heard.refusals]
        assert codes == [(denied, NOT_AUTHORIZED), (large, TOO_LARGE)]
        assert not any(suspects for suspects, _ in heard.ends)


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
async def test_outputs_flow_though_the_status_is_denied(mosquitto, tmp_path, protocol):
    (tmp_path / "acl").write_text("topic readwrite in/#\n")
    mosquitto.restart(f"acl_file {tmp_path}/acl")
    async with linked(mosquitto.url, protocol=protocol) as heard:
        if protocol == "5":
            assert "refused our status message (Not authorized)" in heard.link.trouble
        assert (heard.terms[-1].qos, heard.terms[-1].retain) == (1, True)
        await echoes(heard)
        assert heard.link.trouble is None


async def test_hang_ups_name_their_suspects_and_never_the_client_id(mosquitto):
    deep = Note("a/" * 8 + "b", b"1")
    with AwsLimits(mosquitto) as broker:
        async with linked(broker.url) as heard:
            for count in range(1, 6):
                await until(lambda: heard.link.trouble is None)
                heard.link.publish([deep])
                await until(lambda count=count: len(heard.ends) == count)
                assert heard.ends[-1][0] == [deep]
                assert "client id" not in heard.link.trouble


async def test_a_silent_broker_is_left_and_a_quiet_one_is_not(mosquitto):
    class Mute(Scripted):
        muted = False

        def down(self, packet):
            return [] if self.muted else [packet]

    with Mute(mosquitto) as broker:
        async with linked(broker.url, keepalive_s=1) as heard:
            await until(lambda: sum(p.kind == PacketTypes.PINGREQ for p in broker.sent) >= 3)
            assert not heard.ends
            broker.muted = True
            heard.link.publish([note := Note("out", b"1")])
            await until(lambda: heard.ends)
            assert heard.ends == [([note], "the broker has stopped answering pings")]


async def test_an_answer_is_awaited_for_as_long_as_messages_come(mosquitto, monkeypatch):
    class Backlog(Scripted):
        """Its first SUBACK is behind three seconds of messages, and its second never comes."""

        def down(self, packet):
            if packet.kind == PacketTypes.SUBACK and len(self.versions) > 1:
                return []
            for _ in range(30 * (packet.kind == PacketTypes.SUBACK)):
                self.inject(b"\x30\x08\x00\x04in/a\x001")
                time.sleep(0.1)
            return [packet]

    monkeypatch.setattr(connection, "ANSWER_TIMEOUT_S", 1.5)
    with Backlog(mosquitto) as broker:
        async with linked(broker.url, wait=False) as heard:
            await until(lambda: heard.terms)
            heard.link.publish([Note("out", b"1")])
            await until(lambda: any(b"out" in packet.body for packet in broker.sent))
            await until(lambda: heard.link.trouble is None)
            assert (len(heard.messages), heard.ends) == (30, [])
            heard.link.reconnect()
            await until(lambda: len(heard.ends) == 2)
            assert "didn't answer" in heard.ends[1][1]


async def test_a_refused_filter_holds_up_no_other(aedes):
    broker = aedes(refusedFilters=["no/+", "extra"])
    async with linked(broker.url, optional=["extra"]) as heard:
        assert heard.link.trouble is None
    async with linked(broker.url, ["no/+", "in/+"]) as heard:
        assert "refused the subscription to 'no/+'" in heard.link.trouble
        await echoes(heard, 20)


async def test_a_refused_filter_is_asked_for_again_and_the_old_stands_in(mosquitto, monkeypatch):
    class Refusing(Scripted):
        refusing = True

        def up(self, packet):
            if self.refusing and packet.kind == PacketTypes.SUBSCRIBE:
                packet.body = packet.body.replace(b"in/#", b"no/#")
                self.edited = b"no/#" in packet.body
            return [packet]

        def down(self, packet):
            if self.refusing and packet.kind == PacketTypes.SUBACK and self.edited:
                packet.body = packet.body[:3] + b"\x87" + packet.body[4:]
            return [packet]

    monkeypatch.setattr(link, "LONGEST_RETRY_S", 0.2)
    async with linked(mosquitto.url):
        pass
    with Refusing(mosquitto) as broker:
        async with linked(broker.url, ["in/#"], known=["in/+"]) as heard:
            assert "'in/#' (Not authorized)" in heard.link.trouble
            assert heard.filters == ["in/#", "in/+"]
            await echoes(heard, 20)
            broker.refusing = False
            await until(lambda: heard.filters == ["in/#"])
            assert (heard.link.trouble, heard.ends) == (None, [])


async def test_a_broker_that_refuses_by_hanging_up_is_understood(rabbitmq):
    filters = ["hangs/secret", "hangs/+/x"]
    async with linked(rabbitmq.url, filters, client_id="hangs") as heard:
        assert "'hangs/secret' (it hangs up)" in heard.link.trouble
    async with linked(rabbitmq.url, filters[1:], filters[:1], client_id="hangs") as heard:
        assert heard.link.trouble is None
    async with linked(rabbitmq.url, filters[1:], client_id="secret") as heard:
        assert "refused our status message (it hangs up)" in heard.link.trouble
        assert (heard.terms[-1].qos, heard.terms[-1].retain) == (1, True)
        heard.link.publish([Note("hangs/a/x", b"1")])
        await until(lambda: heard.link.trouble is None)


@pytest.mark.parametrize(("old", "new"), [("in/+", "in/#"), ("in/#", "in/+"), ("in/+", "+/a")])
@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
async def test_like_readings_count_once_while_filters_are_exchanged(mosquitto, protocol, old, new):
    """The readings are all the same, and come before, while and after both filters stand."""

    class Slow(Scripted):
        def up(self, packet):
            if packet.kind in (PacketTypes.SUBSCRIBE, PacketTypes.UNSUBSCRIBE):
                device.send("in/a", *[1] * 25)
                sent.append(25)
            return [packet]

    sent = []
    async with linked(mosquitto.url, [old], protocol=protocol):
        pass
    with Client(mosquitto.port, "none") as device, Slow(mosquitto) as broker:
        device.send("in/a", *[1] * 50)
        async with linked(broker.url, [new], known=[old], protocol=protocol) as heard:
            assert heard.filters == [new]
            await asyncio.to_thread(device.send, "in/a", *[1] * 50, "end")
            await until(lambda: b"end" in heard.payloads)
            assert heard.payloads.count(b"1") == 100 + sum(sent)


async def test_without_tags_filters_are_exchanged_once_the_queue_has_come(mosquitto):
    class Queued(Scripted):
        """Each of its first 20 round trips brings a message."""

        left = 20

        def up(self, packet):
            if packet.kind in (PacketTypes.SUBSCRIBE, PacketTypes.UNSUBSCRIBE):
                requests.append((packet.kind, self.left))
            return [packet]

        def down(self, packet):
            if packet.kind != PacketTypes.PINGRESP or not self.left:
                return [packet]
            self.left -= 1
            return [b"\x30\x07\x00\x04in/a1", packet]

    requests = []
    async with linked(mosquitto.url, protocol="3.1.1"):
        pass
    with Queued(mosquitto) as broker:
        async with linked(broker.url, ["in/#"], known=["in/+"], protocol="3.1.1"):
            assert requests == [(PacketTypes.SUBSCRIBE, 0), (PacketTypes.UNSUBSCRIBE, 0)]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems may ignore a low-water mark")
async def test_awaited_bytes_put_off_reading_but_never_publishing(mosquitto):
    mosquitto.restart("max_inflight_messages 5")
    async with linked(mosquitto.url) as heard:
        heard.link.await_bytes(1_500)
        await asyncio.sleep(0)  # The mark is set in the loop's next round.
        with Client(mosquitto.port, "in/+") as device:
            for count, read in ((1, 0), (2, 2), (3, 2)):
                device.paho.publish("in/a", bytes(1_000), 1)
                await until(lambda count=count: len(device.received) == count)
                await asyncio.sleep(0.05)
                await until(lambda read=read: len(heard.payloads) == read)
        heard.link.publish([Note("out", b"1")] * 100)
        await until(lambda: len(heard.taken) >= 95)
        heard.link.await_bytes(1)
        await until(lambda: (len(heard.taken), len(heard.payloads)) == (100, 3))
