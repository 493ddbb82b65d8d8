"""Faulty stages, bad messages, limits and overload, with the real process and a real broker."""

import resource
import sys
import time

import pytest

from support import unruly
from support.broker import wait_for


@pytest.fixture
def gate(tmp_path):
    return tmp_path / "gate"


def config(gate="", keys="", tables=""):
    return f"""{tables}
        [pipelines.sum]
        input = "in/#"
        {keys}
        stages = [{{type = "unruly", gate = "{gate}"}}]
    """


def totals(client, stream, count):
    return [out.get("total") for out in client.outputs(f"sigstream/sum/total/{stream}", count)]


def errors(client, stream, count):
    return client.outputs(f"sigstream/sum/error/{stream}", count)


def test_an_exception_costs_one_message_and_nothing_else(serve, client):
    service = serve(config()).start()
    client.send("in/a", 1, unruly.RAISE, 2, unruly.REFUSE, 4)
    client.send("in/b", 10)
    client.send("in/c", unruly.UNSENDABLE, unruly.UNSAVABLE)
    assert (totals(client, "a", 3), totals(client, "b", 1)) == ([1, 3, 7], [10])
    failed, refused = errors(client, "a", 2)
    assert (failed["code"], refused["code"]) == ("failure", "refused")
    assert failed["reason"] == "the unruly stage failed: ZeroDivisionError: halfway through"
    assert totals(client, "c", 2) == [None, -11]
    assert "can't be sent" in errors(client, "c", 1)[0]["reason"]
    wait_for(lambda: "unruly.py" in service.log, "the traceback")

    service.kill()
    service.start()
    client.send("in/a", 8)
    assert totals(client, "a", 4) == [1, 3, 7, 15]
    assert service.stop() == 0
    assert "can't be saved" in service.log


def test_a_message_that_kills_the_process_is_found_and_left_out(serve, client):
    service = serve(config()).start()
    client.send("in/a", 1, unruly.DIE, 2)
    deaths = 0
    while service.process.poll() is not None or not client.payloads("sigstream/sum/error/a"):
        if service.process.poll() is not None:
            deaths += 1
            assert deaths <= 6
            service.wait()
            service.launch()
        time.sleep(0.02)
    assert "died 3 times" in errors(client, "a", 1)[0]["reason"]
    assert totals(client, "a", 2) == [1, 3]


def test_bad_messages_change_no_result_and_do_not_flood_the_log(serve, client):
    service = serve(config()).start()
    bad = ["online", '{"value": 1', "inf", b"\x81\xa5val"]
    client.send("in/a", *(payload for _ in range(500) for payload in ("1", *bad)))
    assert totals(client, "a", 500) == list(range(1, 501))
    assert len(errors(client, "a", 2000)) == 2000
    assert service.metric("sigstream_errors_total", reason="malformed") == 1000
    assert service.log.count("message turned away") == 2


def test_a_stuck_stream_holds_up_no_other_and_no_stop(serve, client, gate):
    service = serve(config(gate)).start()
    for name in "abcdef":
        client.send(f"in/{name}", unruly.WAIT, 5)
    client.send("in/quick", 1, 2)
    assert totals(client, "quick", 2) == [1, 3]
    wait_for(lambda: service.metric("sigstream_journal_lag_seconds") > 0.2)
    assert service.stop() == 0
    gate.touch()
    service.start()
    assert all(totals(client, name, 2) == [-4, 1] for name in "abcdef")


def test_a_long_replay_delivers_and_saves_its_work_as_it_goes(serve, client, gate):
    service = serve(config(gate, tables="[state]\ncheckpoint_s = 600")).start()
    client.send("in/slow", unruly.WAIT)
    client.send("in/a", 1, 2)
    totals(client, "a", 2)
    service.kill()
    client.send("in/a", 4)
    service.configure(config(gate, tables="[state]\ncheckpoint_s = 0.1"))
    service.launch()
    wait_for(lambda: "restoring" in service.get("/readyz")[1])
    wait_for(lambda: service.metric("sigstream_journal_messages") == 1, "a checkpoint")
    assert service.get("/readyz")[0] == 503
    gate.touch()
    assert totals(client, "a", 3) == [1, 3, 7]


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_overload_leaves_messages_at_the_broker_and_loses_none(serve, client, gate, protocol):
    limit = 200_000
    tables = f"[limits]\nbacklog_bytes = {limit}"
    service = serve(config(gate, tables=tables), mqtt=f'protocol = "{protocol}"').start()
    client.send("in/a", unruly.WAIT, *["1" + " " * 5000] * 600)
    wait_for(lambda: service.metric("sigstream_backlog_bytes") > limit)
    time.sleep(0.3)
    assert service.metric("sigstream_backlog_bytes") < 2 * limit + 6000
    gate.touch()
    assert totals(client, "a", 601) == list(range(-4, 597))
    assert service.metric("sigstream_dropped_messages_total") == 0


def test_messages_of_qos_0_cannot_wait_so_they_are_counted(serve, client, gate):
    service = serve(config(gate, tables="[limits]\nbacklog_bytes = 10_000")).start()
    client.send("in/a", unruly.WAIT)
    client.send("in/a", *[1] * 200, qos=0)
    counters = ("sigstream_dropped_messages_total", "sigstream_messages_received_total")
    wait_for(lambda: sum(map(service.metric, counters)) == 201)
    dropped = int(service.metric(counters[0]))
    gate.touch()
    assert dropped > 100
    assert len(totals(client, "a", 201 - dropped)) == 201 - dropped


def test_a_pipeline_can_drop_the_oldest_and_a_replay_drops_the_same(serve, client, gate):
    keys = 'overload = "drop-oldest"\nqueue = 3'
    service = serve(config(gate, keys, "[state]\ncheckpoint_s = 600")).start()
    client.send("in/a", unruly.WAIT)
    wait_for(gate.with_suffix(".reached").exists, "the stream to be stuck")
    client.send("in/a", *range(1, 21))
    wait_for(lambda: service.metric("sigstream_dropped_messages_total") == 17)
    gate.touch()
    assert totals(client, "a", 4) == [-4, 14, 33, 53]
    service.kill()
    service.start()
    client.send("in/a", 100)
    assert totals(client, "a", 5) == [-4, 14, 33, 53, 153]


def test_past_the_stream_limit_new_streams_are_refused_until_idle_ones_leave(serve, client):
    service = serve(config(tables="[limits]\nstreams = 2\nidle_s = 2")).start()
    for name in "abc":
        client.send(f"in/{name}", 1)
    (refusal,) = errors(client, "_refused", 1)
    assert (refusal["topic"], refusal["code"]) == ("in/c", "limit")
    assert "limits.streams is 2" in refusal["reason"]
    wait_for(lambda: service.metric("sigstream_streams") == 0, "idle streams to leave memory")
    client.send("in/c", 5)
    client.send("in/a", 5)
    assert (totals(client, "c", 1), totals(client, "a", 2)) == ([5], [1, 6])


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_input_past_a_limit_is_refused_under_caps_on_memory_and_time(serve, client):
    service = serve(config(), env={"MALLOC_ARENA_MAX": "1"}).start()
    memory = int(service.metric("process_virtual_memory_bytes")) + 300 * 2**20
    seconds = int(service.metric("process_cpu_seconds_total")) + 10
    resource.prlimit(service.process.pid, resource.RLIMIT_AS, (memory, memory))
    resource.prlimit(service.process.pid, resource.RLIMIT_CPU, (seconds, seconds))
    promised_lists = b"\xdd\x00\x0f\x00\x00" * 1000 + bytes(1_000_000)
    client.send("in/a", "1" * 20 * 2**20, "[" * 2**20, b"\x91" * 2**20, promised_lists, 7)
    client.send("in/" + "n" * 60_000, 1)
    client.send("in" + "/n" * 190, 1)
    size, deep, deep_packed, promised = (error["reason"] for error in errors(client, "a", 4))
    assert "limits.payload_bytes" in size
    assert "limits.payload_depth" in deep
    assert "limits.payload_depth" in deep_packed
    assert "cut off" in promised
    assert all("256 characters" in error["reason"] for error in errors(client, "_refused", 2))
    assert totals(client, "a", 1) == [7]
