"""Each reading is used once, however the broker orders, repeats or forgets it."""

import os
import signal
import threading
from itertools import count

import pytest
from paho.mqtt.packettypes import PacketTypes

from support.broker import wait_for
from support.brokers import HangUp, Scripted
from support.brokers.totals import summing, totals, values_until
from support.service import PLUGINS, Client


class Forgetful(Scripted):
    """While `deaf`, it loses our acknowledgements."""

    deaf = True

    def up(self, packet):
        return [] if self.deaf and packet.kind == PacketTypes.PUBACK else [packet]


@pytest.mark.parametrize("kind", ["mosquitto", "rabbitmq"])
def test_an_overlapping_pipeline_is_added_while_a_device_publishes(serve, request, kind):
    def keep_publishing():
        while not done.wait(0.002):
            client.send("lap/a", next(readings))

    broker, old = request.getfixturevalue(kind), summing("old", "lap/+")
    done, readings, device = threading.Event(), count(1), threading.Thread(target=keep_publishing)
    service = serve(old, url=broker.url).start()
    with Client(broker.port) as client:
        device.start()
        try:
            service.stop()
            service.configure(old + summing("new", "lap/#"))
            service.start()
        finally:
            done.set()
            device.join()
        client.send("lap/a", last := next(readings))
        assert values_until(client, "a", last, "old") == list(range(1, last + 1))
        client.send("lap/b/c", 7)
        assert totals(client, "b/c", 1, "new") == [7]


def test_readings_out_of_order_are_put_in_order_and_a_late_one_is_counted(serve, client):
    def send(topic, *numbers):
        client.send(topic, *({"seq": seq, "value": seq} for seq in numbers))

    patient = summing(keys="reorder_s = 60")
    service = serve(patient + summing("quick", "quick/+", "reorder_s = 0.1")).start()
    send("in/a", 1, 2, 5, 3, 4)
    assert values_until(client, "a", 5) == [1, 2, 3, 4, 5]
    send("quick/a", 1, 2, 4)
    assert values_until(client, "a", 4, "quick") == [1, 2, 4]
    send("quick/a", 3, 5)
    assert values_until(client, "a", 5, "quick") == [1, 2, 4, 5]
    assert service.metric("sigstream_late_messages_total") == 1
    assert service.metric("sigstream_repeated_messages_total") == 0


@pytest.mark.parametrize("kind", ["mosquitto", "aedes", "rabbitmq"])
def test_a_redelivered_reading_with_a_timestamp_is_used_once(serve, request, kind):
    def reading(number):
        return {"t": 1_700_000_000 + number, "value": number}

    broker = request.getfixturevalue(kind)
    broker = broker() if kind == "aedes" else broker
    with Forgetful(broker) as relay, Client(broker.port) as client:
        config = summing("again", "again/+", 'time = "t"')
        service = serve(config, url=relay.url).start()
        client.send("again/a", *map(reading, range(80)))
        totals(client, "a", 80, "again")
        if kind == "mosquitto":
            broker.process.send_signal(signal.SIGUSR1)
            wait_for((broker.folder / "mosquitto.db").exists, "Mosquitto to save")
            broker.kill()
            broker.start()
        service.kill()
        relay.deaf = False
        service.start()
        wait_for(lambda: service.metric("sigstream_repeated_messages_total") >= 80)
        client.send("again/a", reading(80))
        assert values_until(client, "a", 80, "again") == list(range(81))


def test_receipts_of_a_lost_session_are_void_though_its_connack_never_came(serve, mosquitto):
    """The new session's readings equal the old ones, have their packet ids, and come twice."""

    class Cutting(Scripted):
        losing = None

        def down(self, packet):
            if packet.kind != self.losing:
                return [packet]
            if packet.kind == PacketTypes.CONNACK:
                self.losing = PacketTypes.PUBLISH
                raise HangUp
            lost.append(packet)
            return []

    lost = []
    with Cutting(mosquitto) as relay:
        service = serve(summing(), url=relay.url).start()
        with Client(mosquitto.port) as client:
            client.send("in/a", *[1] * 20)
            totals(client, "a", 20)
        wait_for(lambda: service.metric("sigstream_outbox_messages") == 0)
        mosquitto.stop()
        wait_for(lambda: service.get("/readyz")[0] == 503)
        (mosquitto.folder / "mosquitto.db").unlink()
        relay.losing = PacketTypes.CONNACK
        mosquitto.start()
        service.wait_ready()
        with Client(mosquitto.port) as client:
            client.send("in/a", *[1] * 20)
            wait_for(lambda: len(lost) == 20)
            relay.losing = None
            relay.cut()
            wait_for(lambda: len(client.payloads("sigstream/sum/total/a")) == 20)


def test_a_reading_of_qos_0_that_was_retained_meanwhile_is_used_once(serve, mosquitto, client):
    with Scripted(mosquitto) as relay:
        service = serve(summing(), url=relay.url).start()
        client.send("in/a", 1, qos=0, retain=True)
        totals(client, "a", 1)
        service.stop()
        client.send("in/a", 2, qos=0, retain=True)
        service.start()
        assert totals(client, "a", 2) == [1, 3]
        relay.cut()
        wait_for(lambda: service.metric("sigstream_connections_total") == 2)
        service.wait_ready()
        client.send("in/a", 4)
        assert values_until(client, "a", 4) == [1, 2, 4]


def test_a_large_group_fits_an_sqlite_that_takes_999_variables(serve, client, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import sqlite3, sys\n"
        "def connect(*arguments, usual=sqlite3.connect, **options):\n"
        "    database = usual(*arguments, **options)\n"
        "    database.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, 999)\n"
        "    print('limited', file=sys.stderr)\n"
        "    return database\n"
        "sqlite3.connect = connect\n"
    )
    service = serve(summing(), env={"PYTHONPATH": f"{tmp_path}{os.pathsep}{PLUGINS}"}).start()
    service.process.send_signal(signal.SIGSTOP)
    client.send("in/a", *[1] * 1_500)
    for number in range(1_100):
        client.paho.publish(f"in/{number}", "1", 1)
    client.send("in/a", 1)
    service.process.send_signal(signal.SIGCONT)
    assert totals(client, "a", 1_501)[-1] == 1_501
    assert service.stop() == 0
    assert "limited" in service.log
    assert "can't write" not in service.log
