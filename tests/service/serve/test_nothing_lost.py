"""Crashes and outages under load. The outputs must be those of an undisturbed run, bit for bit.

SIGSTREAM_TEST_KILLS and SIGSTREAM_TEST_BAD set the sizes, for longer runs than CI's.
SIGSTREAM_TEST_VOLUME names an empty volume of about 50 MB, which one more test fills to the brim.
"""

import os
import random
import resource
import sys
import tempfile
import time
from pathlib import Path

import pytest

from support.broker import wait_for
from support.everything import CONFIG, Traffic, tick, undisturbed
from support.relay import Relay

KILLS = int(os.environ.get("SIGSTREAM_TEST_KILLS", 3))
BAD_MESSAGES = int(os.environ.get("SIGSTREAM_TEST_BAD", 2000))
VOLUME = os.environ.get("SIGSTREAM_TEST_VOLUME")


def becomes_unready(service, cause):
    wait_for(lambda: cause in service.get("/readyz")[1], f"/readyz to say {cause!r}")
    assert (service.get("/readyz")[0], service.get("/healthz")[0]) == (503, 200)


@pytest.mark.timeout(300 + 20 * KILLS)
def test_kills_at_random_moments(serve, client):
    service, chance = serve(CONFIG).start(), random.Random(KILLS)
    with Traffic(client) as traffic:
        traffic.flowing()
        for kill in range(KILLS):
            if kill % 3 == 2:  # While starting or replaying.
                time.sleep(chance.uniform(0.5, 3))
            else:
                service.wait_ready()
                time.sleep(chance.uniform(0, 1.5))
            service.kill()
            service.launch()
        service.wait_ready()
    assert "replayed the journal" in service.log
    wait_for(lambda: service.metric("sigstream_journal_messages") == 0, "the journal to empty")
    assert service.metric("sigstream_journal_lag_seconds") == 0


def test_a_broker_restart(serve, mosquitto, client):
    service = serve(CONFIG).start()
    # Here the devices resend too, which only their own seq can reveal.
    with Traffic(client, with_seq=True) as traffic:
        for _ in range(2):
            traffic.flowing()
            mosquitto.stop()
            becomes_unready(service, "broker")
            mosquitto.start()
            service.wait_ready()
        traffic.flowing()


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_a_cut_connection(serve, mosquitto, client, protocol):
    with Relay(mosquitto.port) as relay:
        service = serve(
            CONFIG, url=relay.url, mqtt=f'protocol = "{protocol}"\nkeepalive_s = 1'
        ).start()
        with Traffic(client) as traffic:
            for crash in (False, True):
                traffic.flowing()
                relay.refusing = True
                relay.upstream.clear()  # Acknowledgements and outputs now vanish on the way.
                time.sleep(0.3)
                if crash:
                    service.kill()
                    service.launch()
                relay.cut()
                becomes_unready(service, "broker")
                relay.upstream.set()
                relay.refusing = False
                service.wait_ready()
                wait_for(lambda: service.metric("sigstream_repeated_messages_total") > 0)
            traffic.flowing()


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_full_disk(serve, client):
    service = serve(CONFIG).start()

    def allow_files_up_to(size):
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    with Traffic(client) as traffic:
        for crash in (False, True):
            traffic.flowing()
            allow_files_up_to(4096)
            becomes_unready(service, "can't write the store")
            assert service.metric("sigstream_store_writable") == 0
            time.sleep(0.5)
            if crash:
                service.kill()
                service.launch()
            else:
                allow_files_up_to(resource.RLIM_INFINITY)
            service.wait_ready()
        traffic.flowing()


@pytest.mark.skipif(not VOLUME, reason="needs SIGSTREAM_TEST_VOLUME, a small volume to fill")
def test_a_full_volume(serve, client):
    def fill():
        with ballast.open("wb", buffering=0) as file, pytest.raises(OSError, match="No space"):
            file.writelines([bytes(4096)] * 100_000)

    with tempfile.TemporaryDirectory(dir=VOLUME) as folder:
        ballast = Path(folder, "ballast")
        service = serve(CONFIG, env={"SIGSTREAM_STATE__DIR": f"{folder}/state"}).start()
        with Traffic(client) as traffic:
            for crash in (False, True):
                traffic.flowing()
                fill()
                becomes_unready(service, "disk is full")
                if crash:
                    service.kill()
                    service.launch()
                    becomes_unready(service, "disk is full")
                ballast.unlink()
                service.wait_ready()
            traffic.flowing()


def test_bad_messages_among_good_ones(serve, client):
    serve(CONFIG).start()
    chance = random.Random(0)
    good = [tick(step, with_seq=True)[0] for step in range(200)]
    for topic, payload in good:
        bad = [
            b"online",
            payload[: chance.randrange(1, len(payload))],
            b"\xc1" + chance.randbytes(9),
        ]
        bad += [b'{"far": [1e999], "mic": [0]}', b'{"far": [1, 2], "mic": [1], "seq": 99999}']
        bad += [b'{"far": [1], "mic": [1], "rate": 8000, "seq": 99999}']
        client.send(topic, payload, *chance.choices(bad, k=BAD_MESSAGES // len(good)))
    assert len(client.outputs("sigstream/call/error/a", BAD_MESSAGES, timeout=240)) == BAD_MESSAGES
    for topic, payloads in undisturbed(good).items():
        client.outputs(topic, len(payloads))
        assert client.payloads(topic) == payloads
