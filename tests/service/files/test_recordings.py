"""Files as a pipeline reads them: devices, dates, order, and the kinds besides CSV."""

import json
import os
import threading
import tracemalloc
from datetime import UTC, datetime, timedelta

import cbor2
import numpy as np
import pytest
import soundfile

from sigstream.errors import UserError
from sigstream.files.recording import read_documents, read_recording
from sigstream.messages.refusal import BadMessage
from support.reading import Feed, rows_of, timed_rows

START = datetime(2025, 3, 12, tzinfo=UTC)
T = START.timestamp()


@pytest.fixture
def write(tmp_path):
    def write(content, name="a.csv", pipe=False):
        raw, path = content if isinstance(content, bytes) else content.encode(), tmp_path / name
        if pipe:
            os.mkfifo(path)
            threading.Thread(target=path.write_bytes, args=[raw], daemon=True).start()
        else:
            path.write_bytes(raw)
        return path

    return write


def table(form, count, step_s=60, order=1):
    rows = [f"{START + timedelta(seconds=n * step_s):{form}},{n}\n" for n in range(count)]
    return "t,value\n" + "".join(rows[::order])


def steps(count, step_s=60):
    return [(T + n * step_s, n) for n in range(count)]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "form", ["%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d-%m-%Y %T", "%Y%m%d%H%M", "%Y%m%d%H%M%S"]
)
def test_a_column_shows_its_form_of_date_and_its_order_however_late(write, form, order):
    assert timed_rows(Feed(time="t").file(write(table(form, 1500, order=order)))) == steps(1500)


def test_dates_that_never_show_their_order_need_the_key(write):
    path = write("t,value\n12/03/2025,0\n")
    with pytest.raises(BadMessage, match="date_order"):
        Feed(time="t").file(path)
    assert timed_rows(Feed(time="t", date_order="day-first").file(path)) == steps(1)


def test_newest_first_is_seen_with_no_time_key_and_lines_keep_their_numbers(write):
    path = write(table("%F", 3, 86_400, order=-1).replace("t,", "day,") + "x,y,z\n")
    records = list(read_recording(path, ["value"]))
    assert [record.line.number for record in records] == [5, 4, 3, 2]
    assert records[0].content.code == "malformed"


@pytest.mark.parametrize("name", ["a.csv", "a.jsonl"])
@pytest.mark.parametrize("pipe", [False, True])
def test_newest_first_from_a_pipe_gets_a_warning(write, name, pipe):
    lines = "".join(json.dumps({"t": t, "value": n}) + "\n" for t, n in steps(9)[::-1])
    feed = Feed(time="t")
    found = feed.file(
        write(lines if name == "a.jsonl" else table("%FT%TZ", 9, order=-1), name, pipe)
    )
    assert timed_rows(found) == steps(9)[:: -1 if pipe else 1]
    assert ["newest row first" in notice for notice in feed.notices] == [True] * pipe


@pytest.mark.parametrize("order", [1, -1])
def test_the_night_when_clocks_go_back(write, order):
    clocks = ["01:50", "02:20", "02:50", "02:20", "02:50", "03:20"]
    rows = [f"2025-10-26 {clock},{n}\n" for n, clock in enumerate(clocks)][::order]
    found = timed_rows(Feed(time="t", timezone="CET").file(write("t,value\n" + "".join(rows))))
    assert [(moment - found[0][0], n) for moment, n in found] == [(1800 * n, n) for n in range(6)]


def test_reversing_takes_flat_memory(write):
    path = write("t,value,note\n" + "".join(f"{-n},1,{'x' * 1000}\n" for n in range(12_000)))
    tracemalloc.start()
    count = sum(1 for _ in read_recording(path, ["value"], "t"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 12_000
    assert peak < path.stat().st_size / 3


@pytest.mark.parametrize(
    ("column", "names"),
    [("Device", "a b a"), ("entity_id", "a a a b b b"), ("Kühlraum", "a b " * 4)],
)
def test_a_column_of_device_names_gets_a_warning(write, column, names):
    feed = Feed()
    feed.file(write(f"{column},value\n" + "".join(f"{name},1\n" for name in names.split())))
    (warning,) = feed.warnings
    assert f'stream_by = "{column}"' in warning


def test_columns_choose_and_name_streams_as_they_are_written(write):
    path = write("Id,ch,value\n007,1.0,1\n1e5,2,2\nNA,1,3\n7,3,4\n")
    feed = Feed(stream_by="id", where={"ch": [1, 2]})
    assert list(map(feed.reader.key, feed.file_documents(path))) == [("007",), ("1e5",), ("NA",)]
    with pytest.raises(UserError, match="no column 'site'"):
        Feed(stream_by="site").file(path)


def test_cells_with_units_and_switches(write):
    path = write("a;b\n1.234,5 W;ON\n18,4W;FALSE\nn/a;on\n")
    assert rows_of(Feed("a", "b").file(path)) == [[1234.5, 1], [18.4, 0], [None, 1]]


PACKS = [[{"n": "value", "v": n, "t": t}] for t, n in steps(2)]
OTHER_KINDS = {
    "a.lp": ("line-protocol", f"# DML\nm value=0 {T:.0f}\nm value=1 {T + 60:.0f}\n"),
    "a.json": ("senml", json.dumps(PACKS[0] + PACKS[1], indent=1)),
    "a.senmlc": ("senml", b"".join(map(cbor2.dumps, PACKS))),
    "a.cbor": ("cbor", b"".join(cbor2.dumps({"t": t, "value": n}) for t, n in steps(2))),
}


@pytest.mark.parametrize("name", OTHER_KINDS)
def test_files_of_other_payloads(write, name):
    kind, content = OTHER_KINDS[name]
    path, feed = write(content, name), Feed(payload=kind, time="t" if kind == "cbor" else None)
    assert timed_rows(feed.file(path)) == steps(2)
    assert [(each["value"], found) for each, found in read_documents(path)] == [
        (0, kind),
        (1, kind),
    ]


def test_audio_files_whatever_the_pipeline_expects_of_its_devices(write, tmp_path):
    samples = np.random.default_rng(0).integers(-9000, 9000, (250, 3)).astype("<i2")
    for name, columns in {"all": samples, "far": samples[:, :2], "mic": samples[:, 2]}.items():
        soundfile.write(tmp_path / f"{name}.wav", columns, 8000)
    for keys, path, far in [
        ({}, tmp_path / "all.wav", None),
        ({"dtype": "ulaw", "payload": "pcm"}, tmp_path / "all.wav", None),
        ({"envelope": False}, tmp_path / "mic.wav", tmp_path / "far.wav"),
        ({"payload": "pcm", "rate": 8000}, write(samples.tobytes(), "a.raw"), None),
    ]:
        readings = Feed("far", "mic", audio=True, far_channels=2, **keys).file(path, far)
        assert rows_of(readings) == samples.tolist()
        assert readings[0].rate == (None if "rate" in keys else 8000)
