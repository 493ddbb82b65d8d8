"""The detectors that learn, in the running service."""

import pytest

from support.noises import noise
from support.service import Client

CONFIG = """
[state]
dir = "state"

[pipelines.pumps]
input = "pumps/+"
stages = [{type = "detect", method = "baseline", learn = 100}]
"""


@pytest.fixture
def client(mosquitto):
    with Client(mosquitto.port, "sigstream/pumps/#") as connected:
        yield connected


def test_a_stream_keeps_its_normal_through_a_crash_and_learns_again_when_told(serve, client):
    def send(level, *pumps):
        for pump in pumps:
            client.send(f"pumps/{pump}", {"value": (level + noise("Gaussian", 150)).tolist()})

    def said(pump, count):
        return [m["decision"] for m in client.outputs(f"sigstream/pumps/decision/{pump}", count)]

    service = serve(CONFIG).start()
    send(0, "north", "south")
    assert said("north", 1) == said("south", 1) == ["normal"]
    service.kill()
    service.start()
    send(9, "north", "south")
    client.send("sigstream/_control/pumps/relearn/north", "")
    send(9, "north", "south")
    send(0, "north", "south")
    assert said("north", 4) == ["normal", "abnormal", "normal", "abnormal"]
    assert said("south", 3) == ["normal", "abnormal", "normal"]
    assert service.metric("sigstream_detect_relearnings_total") == 1
    assert service.metric("sigstream_detect_abnormal_decisions_total") == 3
