"""The service meets brokers that speak differently, or give less than it asks."""

import pytest
from paho.mqtt.packettypes import PacketTypes

from support.broker import wait_for
from support.brokers import AwsLimits, HangUp, Scripted
from support.brokers.totals import logged, not_ready_because, summing, totals
from support.service import Client


def test_version_5_is_tried_again_after_a_proxy_drops_the_first_connections(
    serve, mosquitto, client
):
    class Proxy(Scripted):
        def up(self, packet):
            if len(self.versions) <= 2:
                raise HangUp
            return [packet]

    with Proxy(mosquitto) as proxy:
        service = serve(summing(), url=proxy.url).start()
        client.send("in/a", 1, 2)
        assert totals(client, "a", 2) == [1, 3]
        assert proxy.versions == [5, 5, 4, 5]
        assert service.metric("sigstream_sessions_lost_total") == 0


def test_amqtt_which_never_answers_version_5_is_reached_over_websocket(serve, amqtt):
    broker = amqtt()
    logged(serve(summing(), url=broker.websocket_url).start(), '"protocol": "3.1.1"')
    with Client(broker.port) as client:
        client.send("in/a", 1, 2)
        assert totals(client, "a", 2) == [1, 3]


def test_a_lost_or_shortened_session_is_a_warning_and_a_metric(serve, mosquitto):
    with AwsLimits(mosquitto) as broker:
        service = serve(summing(), url=broker.url).start()
        logged(service, "shortens our session's expiry to 3600 s")
        assert service.metric("sigstream_session_shortened") == 1
        assert service.metric("sigstream_sessions_lost_total") == 0
        service.stop()
        mosquitto.stop()
        (mosquitto.folder / "mosquitto.db").unlink()
        mosquitto.start()
        broker.told.clear()
        service.start()
        logged(service, "has lost our session")
        assert service.metric("sigstream_session_shortened") == 0
        assert service.metric("sigstream_sessions_lost_total") == 1
    for line in service.log.splitlines():
        assert ("our session" in line) <= ('"level": "warning"' in line)


def test_an_acl_that_denies_all_we_publish_shows_before_any_input(serve, mosquitto, tmp_path):
    (tmp_path / "acl").write_text("topic readwrite in/#\ntopic read sigstream/#\n")
    mosquitto.restart(f"acl_file {tmp_path}/acl")
    not_ready_because(serve(summing()).launch(), "let us publish to sigstream/#")


def test_a_refused_input_is_named_and_a_refused_wish_only_warns(serve, aedes):
    broker = aedes(refusedFilters=["no/+", "homeassistant/status"])
    wish = "[home_assistant]\ndiscovery = true\n"
    service = serve(wish + summing(), url=broker.url).start()
    logged(service, "refused the subscription to 'homeassistant/status'")
    service.stop()
    service.configure(summing() + summing("other", "no/+"))
    not_ready_because(service.launch(), "refused the subscription to 'no/+'")
    with Client(broker.port) as client:
        client.send("in/a", 1, 2)
        assert totals(client, "a", 2) == [1, 3]


def test_a_small_receive_maximum_is_never_exceeded(serve, mosquitto, client):
    class Counting(Scripted):
        """Its SUBACK waits until outputs flow, so that the status must find room among them."""

        def __init__(self):
            super().__init__(mosquitto, ReceiveMaximum=1)
            self.unanswered, self.most, self.suback = [], 0, []

        def up(self, packet):
            if packet.kind == PacketTypes.PUBLISH:
                self.unanswered.append(packet)
                self.most = max(self.most, len(self.unanswered))
            return [packet]

        def down(self, packet):
            if packet.kind == PacketTypes.SUBACK:
                self.suback = [packet]
                return []
            if packet.kind != PacketTypes.PUBACK:
                return [packet]
            self.unanswered.pop()
            late, self.suback = self.suback, []
            return [*late, packet]

    with Counting() as broker:
        service = serve(summing(), url=broker.url).launch()
        wait_for(lambda: broker.suback, timeout=240)
        client.send("in/a", *[1] * 300)
        assert totals(client, "a", 300) == list(range(1, 301))
        service.wait_ready().stop()
        statuses = [p for p in broker.sent if p.body.endswith((b"online", b"offline"))]
        assert [p.kind for p in statuses] == [PacketTypes.CONNECT] + [PacketTypes.PUBLISH] * 2
        assert broker.most == 1


@pytest.mark.parametrize("protocol", ["auto", "3.1.1"])
def test_a_broker_with_qos_0_only_and_no_retain_works_and_the_loss_is_told(
    serve, mosquitto, protocol
):
    mosquitto.restart("max_qos 0\nretain_available false")
    service = serve(summing(keys="retain = true"), mqtt=f'protocol = "{protocol}"').start()
    with Client(mosquitto.port) as client:
        client.send("in/a", *[1] * 300, qos=0)
        assert totals(client, "a", 300) == list(range(1, 301))
    for loss in ("outputs can be lost", "inputs are lost", "only those who are subscribed"):
        logged(service, loss)
    assert service.metric("sigstream_broker_qos") == service.metric("sigstream_broker_retains") == 0
    wait_for(lambda: service.metric("sigstream_outbox_messages") == 0)


def test_the_broker_s_keep_alive_is_followed(serve, mosquitto):
    with Scripted(mosquitto, ServerKeepAlive=1) as broker:
        serve(summing(), url=broker.url, mqtt="keepalive_s = 600").start()
        wait_for(lambda: sum(p.kind == PacketTypes.PINGREQ for p in broker.sent) >= 4)
        assert broker.versions == [5]


def test_a_backlog_that_is_ahead_of_the_suback_is_worked_off(serve, aedes):
    broker = aedes()
    service = serve("[limits]\nbacklog_bytes = 300_000\n" + summing(), url=broker.url)
    service.start().stop()
    with Client(broker.port) as client:
        client.send("in/a", *({"seq": seq, "value": 1} for seq in range(3_000)))
        service.start()
        assert totals(client, "a", 3_000) == list(range(1, 3_001))
