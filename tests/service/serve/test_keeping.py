"""What the service keeps and forgets: outputs set aside, silent streams, and waiting ones."""

import json
import subprocess
import sys
from contextlib import closing

from sigstream.delivery.store import Store
from support.broker import wait_for
from support.service import Client


def config(tables="", keys="", stages='{type = "unruly"}'):
    return f'{tables}\n[pipelines.sum]\ninput = "in/+"\n{keys}\nstages = [{stages}]'


def undelivered(service, *options):
    command = [sys.executable, "-m", "sigstream", "undelivered", service.path, *options]
    done = subprocess.run(command, env=service.env, capture_output=True, text=True)
    return done, [json.loads(line) for line in done.stdout.splitlines()]


def on(client, topic, count):
    """The outputs there, whatever their seq."""
    wait_for(lambda: len(client.payloads(topic)) >= count, f"{count} on {topic}")
    return [json.loads(payload) for payload in client.payloads(topic)]


def test_the_newest_outputs_set_aside_are_listed_and_can_be_sent_again(serve, mosquitto, tmp_path):
    rules = tmp_path / "rules"
    rules.write_text("topic readwrite #\ntopic deny sigstream/sum/total/b\n")
    mosquitto.restart(f"allow_anonymous true\nacl_file {rules}")
    service = serve(config("[limits]\nundelivered = 2"))
    assert "holds no store" in undelivered(service)[0].stderr
    service.start()
    with Client(mosquitto.port) as client:
        client.send("in/b", 1, 2, 4)
        client.send("in/a", 1)
        wait_for(lambda: service.metric("sigstream_undelivered_outputs_total") == 3)
        assert service.metric("sigstream_discarded_outputs_total") == 1
        assert service.metric("sigstream_undelivered_messages") == 2
        assert "stop it before --retry" in undelivered(service, "--retry")[0].stderr
        _, listed = undelivered(service)
        assert [json.loads(line["payload"])["total"] for line in listed] == [3, 7]
        assert {(line["topic"], line["queued"]) for line in listed} == {
            ("sigstream/sum/total/b", False)
        }

        assert service.wait_ready().stop() == 0
        assert "2 outputs queued" in undelivered(service, "--retry")[0].stderr
        mosquitto.restart("allow_anonymous true")
        service.start()
        outputs = on(client, "sigstream/sum/total/b", 2)
        assert [(output["seq"], output["total"]) for output in outputs] == [(1, 3), (2, 7)]
        assert service.stop() == 0
        assert undelivered(service)[1] == []


def test_a_silent_stream_is_forgotten_and_counts_on_above_its_old_seq(serve, client):
    service = serve(config("[state]\nforget_s = 1\ncheckpoint_s = 0.1")).start()
    client.send("in/a", 1, 2, 4)
    wait_for(lambda: service.metric("sigstream_forgotten_streams_total") == 1)
    assert service.metric("sigstream_streams") == 0
    assert service.stop() == 0
    with closing(Store(service.folder / "state")) as store:
        assert store.checkpoint(("sum", "a")) is None
    service.start()
    client.send("in/a", 8)
    outputs = on(client, "sigstream/sum/total/a", 4)
    assert [(out["seq"], out["total"]) for out in outputs] == [(0, 1), (1, 3), (2, 7), (3, 8)]


def test_readings_are_repeated_for_a_stream_out_of_memory_and_after_a_restart(serve, client):
    service = serve(config("[limits]\nidle_s = 0.05", "repeat_s = 0.8")).start()
    client.send("in/a", 2)
    client.outputs("sigstream/sum/total/a", 1)
    wait_for(lambda: service.metric("sigstream_streams") == 0, "it to leave memory")
    count = len(client.outputs("sigstream/sum/total/a"))
    client.outputs("sigstream/sum/total/a", count + 1)
    assert service.stop() == 0
    count = len(client.outputs("sigstream/sum/total/a"))
    service.start()
    totals = [out["total"] for out in client.outputs("sigstream/sum/total/a", count + 2)]
    assert totals == list(range(2, 2 * len(totals) + 1, 2))


def test_repeating_a_reading_does_not_keep_a_stream_from_being_forgotten(serve, client):
    service = serve(config("[state]\nforget_s = 1\ncheckpoint_s = 0.1", "repeat_s = 0.2")).start()
    client.send("in/a", 2)
    wait_for(lambda: service.metric("sigstream_forgotten_streams_total") == 1)
    assert len(client.outputs("sigstream/sum/total/a", 2)) >= 2


def test_the_devices_of_one_message_count_against_the_limit_on_streams(serve, client):
    service = serve(config("[limits]\nstreams = 2", 'stream_by = "id"')).start()
    client.send("in/hub", [{"id": name, "value": 1} for name in "xyz"])
    assert [len(client.outputs(f"sigstream/sum/total/hub/{name}", 1)) for name in "xy"] == [1, 1]
    assert "limits.streams is 2" in client.outputs("sigstream/sum/error/_refused", 1)[0]["reason"]
    assert service.metric("sigstream_messages_received_total") == 1


def test_home_assistant_hears_of_a_stream_before_its_outputs_and_after_its_own_start(
    serve, mosquitto
):
    tables = '[home_assistant]\ndiscovery = true\nprefix = "ha"'
    serve(config(tables, "retain = true", '{type = "kalman", F = 1, H = 1, Q = 1, R = 9}')).start()
    with Client(mosquitto.port, "#") as client:

        def heard():
            return [t.split("/")[1] for t, *_ in client.received if t.endswith(("/config", "e/a"))]

        client.send("in/a", 1, 2)
        wait_for(lambda: heard() == ["sensor", "sum", "sum"])
        client.send("ha/status", "online")
        wait_for(lambda: heard()[3:] == ["sensor"])
    with Client(mosquitto.port, "#") as late:
        wait_for(lambda: len(late.received) == 3, "the retained status, config and estimate")
        assert (
            late.payloads("sigstream/sum/estimate/a")
            == client.payloads("sigstream/sum/estimate/a")[1:]
        )


def test_a_request_to_learn_again_counts_once_and_opens_no_stream(serve, mosquitto):
    service = serve(config(stages='{type = "unruly", relearns = true}')).start()
    with Client(mosquitto.port, "sigstream/sum/#") as client:
        client.send("sigstream/_control/sum/relearn/nobody", "now")
        client.send("in/a", 1, 2)
        client.send("sigstream/_control/sum/relearn/a", b"")
        client.send("in/a", 4)
        client.send("sigstream/_control/sum/relearn/a", "now", retain=True)
        client.send("in/a", 8)
        client.outputs("sigstream/sum/total/a", 4)
        service.kill()
        service.start()
        client.send("in/a", 16)
        totals = [out["total"] for out in client.outputs("sigstream/sum/total/a", 5)]
    assert (totals, service.metric("sigstream_streams")) == ([1, 3, 4, 8, 24], 1)
