import signal

import numpy as np
import pytest
import soundfile

from support.command import finish, launched, read_until, refusal, sigstream


def textbook_filter(values, Q=1469.1, R=15099):
    x, P, path = values[0], R, [values[0]]
    for y in values[1:]:
        gain = (P + Q) / (P + Q + R)
        x, P = x + gain * (y - x), gain * R
        path.append(x)
    return path


def estimates(outcome):
    return [row[0] for message in outcome.of_kind("estimate") for row in message["x"]]


def test_it_prints_the_topics_messages_with_their_kind(folder):
    outcome = sigstream("run", "river.toml", "flow.csv")
    assert outcome.status == 0
    assert estimates(outcome) == pytest.approx(textbook_filter([1120, 1160, 963, 1210]))
    assert [(m["v"], m["seq"], m["t"]) for m in outcome.messages] == [(1, n, [n]) for n in range(4)]


def test_the_nile_gives_its_known_likelihood(folder, data):
    last = sigstream("run", "river.toml", data / "kalman" / "nile.csv").messages[-1]
    assert last["loglik"] == pytest.approx(-632.5456, abs=1e-4)
    assert last["x"] == [[pytest.approx(798.3703, abs=1e-4)]]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", "volume\n\n1120\nonline\n1160\ninf\n963\n"),
        ("a.jsonl", '\n\n1120\n{"volume": 1\n{"volume": "1160"}\n{"flow": 1}\n{"volume": [963]}'),
    ],
)
def test_bad_lines_become_errors_and_the_rest_go_on(folder, name, text):
    (folder / name).write_text(text)
    outcome = sigstream("run", "river.toml", name)
    assert outcome.status == 0
    assert estimates(outcome) == pytest.approx(textbook_filter([1120, 1160, 963]))
    errors = outcome.of_kind("error")
    assert [(e["seq"], e["line"], e["reason"][:7]) for e in errors] == [
        (0, 4, "line 4:"),
        (1, 6, "line 6:"),
    ]
    assert [e["payload"] for e in errors] == text.split("\n")[3:6:2]
    assert "refused 2 of 5 messages; the first, line 4" in outcome.err


def test_a_row_of_units_is_refused_and_changes_nothing(folder):
    (folder / "units.csv").write_text("year,volume\n,m³/s\n1871,1120\n")
    outcome = sigstream("run", "river.toml", "units.csv")
    assert "line 2: volume: 'm³/s' is not a number" in outcome.messages[0]["reason"]
    assert estimates(outcome) == pytest.approx([1120])


def test_a_code_page_that_breaks_a_line_is_named(folder):
    (folder / "a.jsonl").write_bytes('{"volume": 1, "note": "表"}'.encode("cp932"))
    assert "it is not UTF-8" in refusal("run", "river.toml", "a.jsonl")


def test_dates_in_doubt_are_never_misread_silently(folder, monkeypatch):
    monkeypatch.setenv("SIGSTREAM_PIPELINES__RIVER__TIME", "day")
    (folder / "a.csv").write_text("day,volume\n01/02/2024,1\n")
    assert "'01/02/2024' is not a time; use" in refusal("run", "river.toml", "a.csv")
    (folder / "a.csv").write_text("day,volume\n45352.5,1\n")
    assert "45352.5 is read as seconds" in sigstream("run", "river.toml", "a.csv").err
    monkeypatch.setenv("SIGSTREAM_PIPELINES__RIVER__TIME_UNIT", "s")
    assert "warning" not in sigstream("run", "river.toml", "a.csv").err


def test_audio_is_read_and_its_last_part_frame_flushed(folder):
    config = (folder / "river.toml").read_text().replace("1469.1", "1e9").replace("15099", "1e-9")
    level = '[[pipelines.river.stages]]\ntype = "level"\nframe_ms = 100\n[['
    (folder / "level.toml").write_text(config.replace("[[", level))
    soundfile.write("steps.flac", np.repeat([0.5, 0.25, 0.125], [800, 800, 30]), 8000)
    found = estimates(sigstream("run", "level.toml", "steps.flac"))
    assert found == pytest.approx(20 * np.log10([0.5, 0.25, 0.125]))


def test_the_pipeline_is_chosen_by_name(folder):
    river = (folder / "river.toml").read_text()
    (folder / "two.toml").write_text(
        river + river.replace("river", "lake").replace("volume", "year")
    )
    run = ("run", "two.toml", "flow.csv")
    assert estimates(sigstream(*run, "--pipeline", "lake"))[0] == pytest.approx(1871)
    assert "--pipeline: river, lake" in refusal(*run)
    assert "did you mean 'lake'" in refusal(*run, "--pipeline", "lak")


def test_a_file_with_nothing_to_use_is_a_failure(folder):
    (folder / "header.csv").write_text("volume\n")
    assert "ends after its header" in refusal("run", "river.toml", "header.csv")
    assert "can't read gone.csv: No such file" in refusal("run", "river.toml", "gone.csv")
    assert "Is a directory" in refusal("run", "river.toml", folder)
    assert "not valid TOML" in refusal("run", "flow.csv", "river.toml")


def test_a_pipe_is_answered_line_by_line_and_ctrl_c_is_quiet(folder):
    with launched("run", "river.toml", "-") as process:
        print('{"volume": 1120}', file=process.stdin, flush=True)
        read_until(process.stdout, '"x":[[1120')
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
        assert "Traceback" not in process.stderr.read()


def test_the_locale_and_time_zone_change_nothing(folder):
    config = (folder / "river.toml").read_text().replace('["volume"]', '["débit"]\ntime = "t"')
    (folder / "fr.toml").write_text(config, "utf-8")
    plain = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "TZ": "America/New_York"}
    with launched("run", "fr.toml", "-", env=plain) as process:
        [message] = finish(process, "t;débit\n1970-01-02;1,5\n").messages
    assert (message["t"], message["names"]) == ([86_400], ["débit"])
    assert message["x"] == [[pytest.approx(1.5)]]


def test_a_reader_that_leaves_early_causes_no_traceback(folder):
    (folder / "long.csv").write_text("volume\n" + "1\n" * 5000)
    with launched("run", "river.toml", "long.csv") as process:
        process.stdout.readline()
        process.stdout.close()
        complaint = process.stderr.read()
    assert "Error" not in complaint
    assert "error" not in complaint
