"""GPX as loggers and phones write it."""

import json

import numpy as np
import pytest

from sigstream.errors import UserError
from sigstream.files.recording import read_recording
from support.broker import wait_for
from support.command import sigstream
from support.reading import Feed, timed_rows
from support.service import Client

T = 1_700_000_000
PLACE = '<wpt lat="1" lon="2"><name>home</name><time>2023-11-14T22:13:20Z</time></wpt>'
TRACK = f"""<?xml version="1.0" encoding="UTF-8"?>
<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1" xmlns:x="urn:x">
<metadata><time>2020-01-01T00:00:00Z</time></metadata>{PLACE}
<trk><name>Früh &amp; spät</name><trkseg>
<trkpt lat="48.2" lon="16.4"><ele>171.250</ele><time>2023-11-14T22:13:20Z</time>
<extensions><x:Extension><x:hr>88</x:hr></x:Extension></extensions></trkpt>
</trkseg><trkseg>
<trkpt lon="-16.5" lat="48.3"><time> 2023-11-14T23:13:21+01:00 </time></trkpt>
</trkseg></trk></gpx>
"""
FORMS = {
    "clean": TRACK.encode(),
    "byte-order mark": TRACK.encode("utf-8-sig"),
    "utf-16": TRACK.replace("UTF-8", "UTF-16").encode("utf-16"),
    "latin-1": TRACK.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
    "gbk": TRACK.replace("UTF-8", "GBK").replace("spät", "河").encode("gbk"),
    "utf-8 that claims utf-16": TRACK.replace("UTF-8", "UTF-16").encode(),
    "blank lines first": f"\n\n{TRACK}".encode(),
    "a route": TRACK.replace("trkpt", "rtept").encode(),
    "cut off": TRACK.replace("</trkseg></trk></gpx>", '<trkpt lat="4').encode(),
}


@pytest.fixture
def write(tmp_path):
    def write(content):
        (tmp_path / "ride").write_bytes(content)
        return tmp_path / "ride"

    return write


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_points(write, form):
    feed = Feed("latitude", "lon", "ele", "hr", time="t")
    found = timed_rows(feed.file(write(FORMS[form])))
    assert found == [(T, 48.2, 16.4, 171.25, 88), (T + 1, 48.3, -16.5, None, None)]
    assert len(feed.notices) == (form == "cut off")


def test_send_gets_every_element_and_waypoints_count_only_alone(write):
    last = list(read_recording(write(TRACK.encode())))[-1]
    time = "2023-11-14T23:13:21+01:00"
    assert last.content == {"lat": 48.3, "lon": -16.5, "time": time, "track": "Früh & spät"}
    assert last.line.number == 8
    feed = Feed("lat", "lon")
    assert feed.file(write(f"<gpx>{PLACE}</gpx>".encode()))[0].values.tolist() == [[1, 2]]
    assert 'set time = "time"' in feed.notices[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('<?xml version="1.0"?><kml/>', "root 'kml'"),
        ("<gpx/>", "no track"),
        ("<gpx><trk></gpx>", "mismatched tag: line 1"),
        ('<?xml version="1.0"?><!DOCTYPE gpx [<!ENTITY a "b">]><gpx/>', "entities"),
        ("<gpx>" + "<a>" * 40, "payload_depth"),
        ('<gpx a="' + "x" * 2**21, "payload_bytes"),
    ],
    ids=lambda value: value[:20],
)
def test_an_unusable_file_names_the_cause(write, content, cause):
    with pytest.raises(UserError, match=cause):
        list(read_recording(write(content.encode())))


def test_a_real_track_reads_as_with_gpxpy(data):
    feed = Feed("lat", "lon", "ele", time="time")
    points = np.array(timed_rows(feed.file(data / "tracks" / "cerknicko-jezero.gpx")))
    assert len(points) == 296
    sums = [379182178965.0, 13547.734576711, 4248.871361307, 162927.86855]
    assert points.sum(axis=0) == pytest.approx(sums, rel=1e-13)


def test_send_plays_the_points_as_json(write, mosquitto):
    with Client(mosquitto.port, "boats/a") as client:
        options = "--fields", "lat,time", "--broker", mosquitto.url
        assert sigstream("send", write(TRACK.encode()), "boats/a", *options).status == 0
        wait_for(lambda: len(client.received) == 2)
    assert json.loads(client.received[0][1]) == {"lat": 48.2, "time": "2023-11-14T22:13:20Z"}
