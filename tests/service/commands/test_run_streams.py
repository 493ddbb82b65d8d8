"""`run` on files with several devices, gaps in `seq`, silences and mistakes."""

import json

import pytest

from support.command import refusal, sigstream

STAGE = 'stages = [{type = "kalman", F = 1, H = 1, Q = 1, R = 4}]'


@pytest.fixture
def run(folder):
    def run(keys, rows, *options, input='"in/+"', call=sigstream):
        (folder / "p.toml").write_text(f"[pipelines.p]\ninput = {input}\n{STAGE}\n{keys}\n")
        name = "a.csv" if isinstance(rows, str) else "a.jsonl"
        text = rows if isinstance(rows, str) else "\n".join(map(json.dumps, rows))
        (folder / name).write_text(text, "utf-8")
        return call("run", "p.toml", name, *options)

    return run


def test_each_device_is_a_stream_and_lines_keep_the_files_order(run):
    rows = "id,value\n" + "".join(f"{'aé/'[n % 3]},{n % 3}\n" for n in range(600))
    outcome = run('stream_by = "id"', rows)
    found = [(m["stream"], m["seq"], round(m["x"][0][0], 9)) for m in outcome.messages]
    assert found == [(["a", "é", "%2F"][n % 3], n // 3, n % 3) for n in range(600)]
    assert (outcome.out.isascii(), outcome.err) == (True, "")


def test_blended_devices_are_a_warning_on_standard_error_alone(run):
    outcome = run("", [{"id": n % 2, "value": 4 + 17 * (n % 2)} for n in range(60)] + ["junk"])
    assert outcome.err.count("stream_by") == 1
    assert [(m["seq"], m["code"]) for m in outcome.of_kind("error")] == [(0, "field")]
    assert {m["stream"] for m in outcome.messages} == {"main"}


def test_a_misspelt_field_is_named_even_in_a_short_file(run, folder):
    stage = '{type = "kalman", model = "level", measurement_std = 1, process_std = 1}'
    config = f'[pipelines.p]\ninput = "in"\nfields = ["a", "humdity"]\nstages = [{stage}]'
    (folder / "p.toml").write_text(config)
    (folder / "a.jsonl").write_text('{"a": 1, "humidity": 2}\n' * 2)
    assert sigstream("run", "p.toml", "a.jsonl").err.count("humidity") == 1


def test_the_topic_names_the_stream_and_must_be_an_input(run):
    [message] = run('stream_by = "id"', [{"id": 7, "value": 1}], "--topic", "in/a").messages
    assert message["stream"] == "a/7"
    assert "not among the pipeline's input, in/+" in run("", [1], "--topic", "out", call=refusal)


def test_a_row_holds_all_the_fields_of_a_join(run):
    [message] = run("", "depth\n2\n", input='{depth = "tanks/+/depth"}').messages
    assert (message["names"], message["x"]) == (["depth"], [[pytest.approx(2)]])


@pytest.mark.parametrize(("behind", "used"), [(999, True), (1000, False)])
def test_a_gap_waits_a_thousand_rows(run, behind, used):
    seqs = [100, *range(102, 102 + behind), 101, 5000]
    rows = [{"seq": seq, "t": seq, "value": 0} for seq in seqs]
    times = [message["t"][0] for message in run('time = "t"', rows).messages]
    assert times == sorted(seq for seq in seqs if used or seq != 101)


def test_silences_are_filled_from_the_timestamps(run):
    outcome = run('time = "t"\nrepeat_s = 10', "t,value\n0,1\n25,2\n35,3\n")
    assert [message["t"] for message in outcome.messages] == [[0], [10], [20], [25], [35]]
    outcome = run('time = "t"\nrepeat_s = 10', "t,value\n0,1\n1700000000,2\n")
    assert (len(outcome.messages), "the rest is skipped" in outcome.err) == (10_002, True)


def test_without_arrivals_time_is_the_count_of_samples(run):
    assert [m["t"] for m in run('clock = "arrival"', [5, 6]).messages] == [[0], [1]]


def test_the_limit_on_streams_holds(run):
    rows = [{"id": n, "value": 1} for n in (1, 2, 3, 1)]
    outcome = run('stream_by = "id"\n[limits]\nstreams = 2', rows)
    assert [m["stream"] for m in outcome.messages] == ["1", "2", "_refused", "1"]


def test_a_file_in_which_where_matches_nothing_is_a_failure(run):
    assert "`where`" in run("where = {id = 1}", [{"id": 2, "value": 1}], call=refusal)


def test_flat_lines_are_printed_and_the_first_stream_is_drawn(run, folder):
    outcome = run('stream_by = "id"\nshape = "flat"', "id,value\na,1\nb,2\n", "--plot", "a.svg")
    assert [round(message["value"], 9) for message in outcome.messages] == [1, 2]
    assert "only the stream a is drawn" in outcome.err
    assert (folder / "a.svg").stat().st_size
