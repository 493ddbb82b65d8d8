"""One output that the broker won't take is set aside, reported and counted. All else flows."""

import json

import pytest

from sigstream.commands.undelivered import undelivered
from support import unruly
from support.broker import wait_for
from support.brokers import AwsLimits
from support.brokers.totals import logged, summing, totals
from support.service import Client

# A long message gives a long output.
LEVEL = """
[pipelines.level]
input = "levels/#"
stages = [{type = "kalman", model = "level", measurement_std = 1, process_std = 1}]
"""
DEEP = "a/b/c/d/e/f"


@pytest.fixture
def sets_aside(capsys):
    """Sends a message among good ones, and checks what becomes of its output."""

    def check(service, broker, topic, payload, output, restart=False):
        with Client(broker.port) as client:
            client.send(topic, payload)
            client.send("in/good", 1, 2)
            assert totals(client, "good", 2) == [1, 3]
            wait_for(lambda: service.metric("sigstream_undelivered_outputs_total") == 1)
            logged(service, "an output was set aside")
            service.wait_ready()
            if restart:
                service.kill()
                service.start()
            client.send("in/good", 3)
            assert totals(client, "good", 3) == [1, 3, 6]
        assert service.stop() == 0
        assert "client id" not in service.log
        undelivered(service.path)
        assert [json.loads(line)["topic"] for line in capsys.readouterr().out.splitlines()] == [
            output
        ]

    return check


@pytest.mark.parametrize(
    ("limit", "protocol"), [("message_size_limit", "5"), ("max_packet_size", "3.1.1")]
)
def test_an_output_that_is_too_large(serve, mosquitto, sets_aside, limit, protocol):
    mosquitto.restart(f"{limit} 3000")
    service = serve(summing() + LEVEL, mqtt=f'protocol = "{protocol}"').start()
    output = "sigstream/level/estimate/a"
    sets_aside(service, mosquitto, "levels/a", [1, 2] * 300, output, restart=protocol == "5")


def test_a_topic_of_over_8_levels_under_aws_limits(serve, mosquitto, sets_aside):
    with AwsLimits(mosquitto) as broker:
        service = serve(summing(), url=broker.url).start()
        sets_aside(service, mosquitto, f"in/{DEEP}", 1, f"sigstream/sum/total/{DEEP}")


def test_a_topic_that_is_too_deep_for_aedes(serve, aedes, sets_aside):
    broker = aedes(maxTopicLevels=8)
    service = serve(summing(), url=broker.url).start()
    sets_aside(service, broker, f"in/{DEEP}", 1, f"sigstream/sum/total/{DEEP}", restart=True)


@pytest.mark.parametrize(
    ("payload", "denied"),
    [(unruly.REFUSE, "sigstream/sum/error/bad"), (1, "sigstream/sum/total/bad")],
)
def test_an_acl_that_denies_one_topic(serve, mosquitto, sets_aside, tmp_path, payload, denied):
    (tmp_path / "acl").write_text(f"topic deny {denied}\ntopic readwrite #\n")
    mosquitto.restart(f"acl_file {tmp_path}/acl")
    sets_aside(serve(summing()).start(), mosquitto, "in/bad", payload, denied)


def test_rabbitmq_s_wildcard_in_a_topic_and_its_hang_up_over_a_denied_one(serve, rabbitmq):
    """A device's `a*b` arrives as `a+b`. What this broker resends is known only by its `seq`."""
    config = summing("wild", "wild/+") + summing("secret", "hidden/+")
    service = serve(config, url=rabbitmq.url).start()
    with Client(rabbitmq.port) as client:
        client.send("wild/a*b", {"value": 5, "seq": 0})
        client.send("hidden/a", {"value": 1, "seq": 0})
        client.send("wild/good", {"value": 1, "seq": 0})
        assert totals(client, "good", 1, "wild") == [1]
        wait_for(lambda: service.metric("sigstream_undelivered_outputs_total") == 1)
        service.kill()
        service.start()
        client.send("wild/a*b", {"value": 5, "seq": 1})
        client.send("wild/good", {"value": 2, "seq": 1})
        assert totals(client, "good", 2, "wild") == [1, 3]
        assert totals(client, "a%2Bb", 2, "wild") == [5, 10]
    assert "Traceback" not in service.log
