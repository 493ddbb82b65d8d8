"""`check --connect`, and the ways to reach a broker that all commands share."""

import asyncio
import socket
import ssl
import threading
from contextlib import suppress

import pytest

from sigstream.commands.check import check
from sigstream.config.mqtt import MqttSettings
from sigstream.errors import UserError
from sigstream.mqtt.client import BrokerLost, connected, subscribe
from sigstream_pipelines import ConfigError
from support.broker import free_port, wait_for
from support.brokers import AwsLimits
from support.brokers.linked import Note, linked, until
from support.service import Client
from support.sessions import has_session


@pytest.fixture
def checked(tmp_path, capsys):
    """Gives what `check --connect` prints, and then its error."""

    def run(url, mqtt="", topics="in/+"):
        config = tmp_path / "config.toml"
        config.write_text(
            f'[mqtt]\nurl = "{url}"\n{mqtt}\n[pipelines.tank]\ninput = "{topics}"\n'
            'stages = [{type = "kalman", model = "level", measurement_std = 1, process_std = 1}]'
        )
        try:
            check(config, connect=True)
        except UserError as error:
            return f"{capsys.readouterr().out}error: {error}"
        return capsys.readouterr().out

    return run


async def test_a_check_passes_beside_the_service_and_leaves_nothing(checked, mosquitto):
    async with linked(mosquitto.url, client_id="ours") as heard:
        said = await asyncio.to_thread(checked, mosquitto.url, 'client_id = "ours"')
        assert not heard.ends
    findings = said.splitlines()[-4:]
    assert [line.split()[:2] for line in findings] == [
        ["ok:", word] for word in ("connected", "the", "published", "subscribed")
    ]
    assert not has_session(mosquitto, findings[0].split()[-1])
    with Client(mosquitto.port, "#") as client:
        client.send("last", 1)
        wait_for(lambda: client.received and client.received[-1][0] == "last")
        assert [topic for topic, *_ in client.received] == ["sigstream/_status/ours", "last"]


def test_a_check_says_what_the_broker_cannot_do(checked, mosquitto):
    with AwsLimits(mosquitto) as broker:
        assert "warning: the broker shortens our session's expiry to 3600 s" in checked(broker.url)
    mosquitto.restart("max_qos 0\nretain_available false\nmax_packet_size 2000")
    said = checked(mosquitto.url)
    for lack in ("takes only QoS 0", "only QoS 0 for in/+", "no retained", "than 2,000 bytes"):
        assert lack in said
    assert "ok: published" in said
    assert "error" not in said


def test_a_check_names_what_is_denied(checked, mosquitto, aedes, tmp_path):
    (tmp_path / "acl").write_text("topic read #\ntopic write sigstream/_status/#\n")
    mosquitto.restart(f"acl_file {tmp_path}/acl")
    said = checked(mosquitto.url)
    assert "failed: the broker refused a publication to sigstream/tank/" in said
    assert said.endswith("refused 1 request")
    # With no limit on its queues, Mosquitto 2.0.11 would give itself away by hanging up.
    mosquitto.restart(f"acl_file {tmp_path}/acl\nmax_queued_messages 1000")
    assert "drops our outputs silently" in checked(mosquitto.url, 'protocol = "3.1.1"')
    broker = aedes(refusedFilters=["in/+", "homeassistant/status"])
    said = checked(broker.url, "[home_assistant]\ndiscovery = true")
    assert "warning: the broker refused the subscription to homeassistant/status" in said
    assert "failed: the broker refused the subscription to in/+" in said
    mosquitto.restart("allow_anonymous false")
    assert checked(mosquitto.url).endswith("check user name and password")
    with pytest.raises(ConfigError, match="bytes that MQTT allows"):
        checked(mosquitto.url, f'username = "{"u" * 2**16}"')
    mosquitto.stop()
    assert checked(mosquitto.url).endswith("Connection refused")


def test_a_check_tries_an_audio_topic_unless_real_listeners_would_hear_it(
    checked, mosquitto, tmp_path
):
    (tmp_path / "acl").write_text("topic readwrite sigstream/#\ntopic read #\n")
    mosquitto.restart(f"acl_file {tmp_path}/acl\nmax_queued_messages 1000")
    pipelines = "".join(
        f'[pipelines.{name}]\ninput = "{name}"\naudio_topic = "{topic}"\n'
        'stages = [{type = "echo"}]\n'
        for name, topic in {"hall": "clean/{stream}/audio", "door": "clean/door"}.items()
    )
    said = checked(mosquitto.url, pipelines)
    assert "failed: the broker refused a publication to clean/sigstream-check-" in said
    assert "warning: clean/door was not tried" in said
    assert said.endswith("refused 1 request")


def test_a_check_goes_on_when_the_broker_hangs_up(checked, rabbitmq):
    said = checked(rabbitmq.url, topics="secret/+")
    assert "ok: published" in said
    assert "refused the subscription to secret/+ (it hangs up)" in said


def test_a_check_finds_that_amqtt_keeps_no_session_if_it_is_open_to_all(checked, amqtt):
    keys = 'protocol = "3.1.1"\nusername = "u"'
    assert "ok: the broker keeps a session" in checked(amqtt(anonymous=False).url, keys)
    assert "warning: no session is kept" in checked(amqtt().url, keys)


async def exchange(url, **keys):
    """The link and the commands' client each send the other a message."""
    settings = MqttSettings(url=url, **keys)
    async with linked(url, **keys) as heard, connected(settings) as client:
        await subscribe(client, "out")
        await client.publish("in/a", b"x" * 3_000, qos=1)
        await until(lambda: heard.payloads == [b"x" * 3_000])
        notes = [Note("out", b"%d" % number * 400) for number in range(100)]
        heard.link.publish(notes)
        async with asyncio.timeout(60):
            for note in notes:
                assert (await anext(client.messages)).payload == note.payload


def listen_for_websocket(mosquitto, extra=""):
    """Without `socket_domain`, Mosquitto's WebSocket library ignores the address."""
    port = free_port()
    mosquitto.restart(
        f"listener {port} 127.0.0.1\nprotocol websockets\nsocket_domain ipv4\n{extra}"
    )

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    wait_for(listening)
    return port


async def test_websocket_with_and_without_tls(mosquitto, amqtt, tls):
    await exchange(amqtt().websocket_url, protocol="3.1.1")
    await exchange(f"ws://127.0.0.1:{listen_for_websocket(mosquitto)}/mqtt?token=a")
    port = listen_for_websocket(mosquitto, f"certfile {tls}/broker.pem\nkeyfile {tls}/broker.key")
    await exchange(f"wss://127.0.0.1:{port}", ca_file=tls / "broker.pem")


def test_the_wrong_scheme_for_a_port_is_named(checked, mosquitto):
    assert "no WebSocket answers there" in checked(mosquitto.url.replace("mqtt:", "ws:"))
    assert "is that the broker's TLS port" in checked(mosquitto.url.replace("mqtt:", "mqtts:"))


async def test_alpn_is_offered_by_the_link_and_the_commands(tls):
    def accept():
        with suppress(OSError):
            for _ in range(2):
                with context.wrap_socket(server.accept()[0], server_side=True) as secured:
                    chosen.append(secured.selected_alpn_protocol())
                    secured.recv(1000)
                    secured.sendall(b"\x20\x02\x00\x05")

    context, chosen = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), []
    context.load_cert_chain(tls / "broker.pem", tls / "broker.key")
    context.set_alpn_protocols(["h2", "x-amzn-mqtt-ca"])
    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=accept, daemon=True).start()
        url = f"mqtts://127.0.0.1:{server.getsockname()[1]}"
        keys = {"ca_file": tls / "broker.pem", "alpn": "x-amzn-mqtt-ca"}
        with pytest.raises(BrokerLost, match="user name"):
            async with connected(MqttSettings(url=url, **keys)):
                pass
        async with linked(url, wait=False, **keys):
            await until(lambda: len(chosen) == 2)
    assert chosen == ["x-amzn-mqtt-ca"] * 2


def test_a_websocket_url_has_a_path_and_its_query_stays_out_of_logs():
    settings = MqttSettings(url="wss://u:p@[::1]/a b?token=s%2F")
    assert (settings.websocket_path, settings.address) == ("/a%20b?token=s%2F", "wss://[::1]:443")
    assert MqttSettings(url="ws://localhost").websocket_path == "/mqtt"
    with pytest.raises((ValueError, ConfigError), match="only used with TLS"):
        MqttSettings(url="ws://localhost", alpn="mqtt")
    with pytest.raises((ValueError, ConfigError), match="should look like"):
        MqttSettings(url="mqtt://localhost/mqtt")
