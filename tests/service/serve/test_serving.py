"""The real process, a real broker and a real client, when nothing goes wrong."""

import json
import re

import msgpack
import pytest

from support.broker import wait_for
from support.service import Client, Served

TOTAL = """
[pipelines.sum]
input = "in/+"
stages = [{type = "unruly"}]
"""


def totals(client, stream, count):
    return [out["total"] for out in client.outputs(f"sigstream/sum/total/{stream}", count)]


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_streams_keep_their_own_state_and_format(serve, client, protocol):
    service = serve(TOTAL, mqtt=f'protocol = "{protocol}"').start()
    client.send("in/a", "1", {"value": 2})
    client.send("in/b", msgpack.packb({"value": [10, 20]}))
    assert totals(client, "a", 2) == [1, 3]
    assert totals(client, "b", 1) == [30]
    assert json.loads(client.payloads("sigstream/sum/total/a")[0])["v"] == 1
    assert msgpack.unpackb(client.payloads("sigstream/sum/total/b")[0])["seq"] == 0
    assert f'"protocol": "{protocol}"' in service.log
    assert service.metric("sigstream_messages_received_total", pipeline="sum") == 3
    assert service.metric("sigstream_samples_total") == 4
    assert service.metric("sigstream_latency_seconds_count") == 3
    assert [service.get(path)[0] for path in ("/healthz", "/readyz", "/nothing")] == [200, 200, 404]


def test_a_stop_is_clean_and_the_next_start_goes_on(serve, client):
    service = serve(TOTAL, mqtt='client_id = "one"').start()

    def statuses():
        return [text for topic, text, _ in client.received if topic == "sigstream/_status/one"]

    client.send("in/a", "1", "2")
    totals(client, "a", 2)
    assert service.stop() == 0
    wait_for(lambda: statuses() == [b"online", b"offline"])
    assert [json.loads(line)["event"] for line in service.log.splitlines()][-1] == "stopped"

    client.send("in/a", "4")
    service.start()
    assert totals(client, "a", 3) == [1, 3, 7]
    assert sum(topic.endswith("/total/a") for topic, *_ in client.received) == 3
    service.kill()
    wait_for(lambda: statuses()[2:] == [b"online", b"offline"], "the will")


def test_without_a_broker_in_the_config_one_is_embedded(tmp_path):
    with Served(tmp_path, None, TOTAL) as service:
        said = wait_for(lambda: re.search(r'"mqtt://127.0.0.1:(\d+)".*embedded', service.log))
        port = int(said[1])
        with Client(port) as client:
            client.send("in/a", *["1"] * 300, {"value": [0] * 50_000})
            assert totals(client, "a", 301) == [*range(1, 301), 300]
        assert service.stop() == 0


def test_a_filter_that_matches_our_own_outputs_makes_no_loop(serve, client):
    service = serve(TOTAL.replace("in/+", "#")).start()
    for count in (1, 2, 3):
        client.send("a", "1")
        assert totals(client, "a", count) == [1, 2, 3][:count]
    assert service.metric("sigstream_messages_received_total") == 3


def test_overlapping_filters_get_a_message_once_each_and_pipelines_can_be_chained(serve, client):
    serve(f"""{TOTAL}
        [pipelines.all]
        input = "in/#"
        stages = [{{type = "unruly"}}]
        [pipelines.again]
        input = "sigstream/sum/total/+"
        fields = ["total"]
        stages = [{{type = "unruly"}}]
    """).start()
    client.send("in/a", "1", "2", "4")
    assert totals(client, "a", 3) == [1, 3, 7]
    assert [out["total"] for out in client.outputs("sigstream/all/total/a", 3)] == [1, 3, 7]
    assert [out["total"] for out in client.outputs("sigstream/again/total/a", 3)] == [1, 4, 11]


def test_stream_names_reach_neither_paths_nor_metrics(serve, client):
    service = serve(TOTAL.replace("in/+", "in/#")).start()
    client.send("in/first", "1")
    totals(client, "first", 1)
    series = len(service.samples())
    names = ["../../up", "'; DROP TABLE streams; --", 'q"{x}', "<b>é", *map(str, range(200))]
    for name in names:
        client.send(f"in/{name}", "5")
    assert all(totals(client, name, 1) == [5] for name in names)
    assert len(service.samples()) == series
    assert service.stop() == 0
    files = {str(path.relative_to(service.folder)) for path in service.folder.rglob("*")}
    assert files == {"config.toml", "state", "state/lock", "state/sigstream.db"}


def test_a_retained_reading_is_used_once_and_clearing_it_is_ignored(serve, client):
    client.send("in/a", "5", retain=True)
    service = serve(TOTAL).start()
    assert totals(client, "a", 1) == [5]
    for mqtt in ("", 'client_id = "a-new-session"'):
        service.stop()
        service.configure(TOTAL, mqtt)
        service.start()
        wait_for(lambda: service.metric("sigstream_repeated_messages_total") == 1)
    client.send("in/a", b"", retain=True)
    client.send("in/a", "1")
    assert totals(client, "a", 2) == [5, 6]
    assert service.metric("sigstream_errors_total") == 0
