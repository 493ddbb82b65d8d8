import io

import msgpack
import numpy as np
import pytest
import soundfile
import soxr

from sigstream.streams.entry import Arrived, Origin
from sigstream.streams.stream import Stream
from support.everything import call
from support.streams import Fleet

COPY, SOUND_COPY = {"type": "copy"}, {"type": "sound-copy"}
BOATS = {"lat": "boats/+/lat", "lon": "boats/+/lon"}
HERMES = {
    "mic": "hermes/audioServer/+/audioFrame",
    "far": "hermes/audioServer/+/playBytes/+",
}
MIC, FAR = "hermes/audioServer/hall/audioFrame", "hermes/audioServer/hall/playBytes/9f2c"


def wav(samples, rate=16_000, subtype="PCM_16"):
    file = io.BytesIO()
    soundfile.write(file, samples, rate, subtype, format="WAV")
    return file.getvalue()


def steps(*samples):
    return np.array(samples, np.int16)


def test_a_fix_is_made_from_each_pair_whichever_comes_first():
    fleet = Fleet(COPY, input=BOATS)
    fleet.publish("boats/a/lat", 48.2).publish("boats/b/lon", 3).publish("boats/a/lon", 16.4)
    fleet.publish("boats/a/lon", {"lon": 16.5}).publish("boats/a/lat", {"value": 48.3})
    assert fleet.column("x", "a") == [[48.2, 16.4], [48.3, 16.5]]
    assert [name for name, _ in fleet.timers] == ["b"]


def test_the_rest_is_missing_when_a_field_comes_again_or_the_wait_is_over():
    fleet = Fleet(COPY, input=BOATS, join_s=2).publish("boats/a/lat", 1).wait(1.5)
    assert fleet.publish("boats/a/lat", 2).wait(1.9).column("x", "a") == [[1, None]]
    assert fleet.wait(0.2).column("x", "a") == [[1, None], [2, None]]
    assert not fleet.timers


def test_each_topic_has_its_own_seq_and_retained_reading_and_junk_spoils_no_pair():
    fleet = Fleet(COPY, input=BOATS)
    for _ in range(2):
        for field in BOATS:
            fleet.publish(f"boats/a/{field}", 5, origin=Origin.RETAINED)
    fleet.publish("boats/a/lat", *[{"seq": 8, "lat": 1}] * 2).publish("boats/a/lon", b"online")
    fleet.publish("boats/a/lon", {"seq": 8, "lon": 2})
    assert fleet.column("x", "a") == [[5, 5], [1, 2]]
    assert [error["topic"] for error in fleet.outputs("error", "a")] == ["boats/a/lon"]


def test_fields_may_share_a_topic_and_lists_are_joined_by_row():
    fleet = Fleet(COPY, input={"x": "pos", "y": "pos", "z": "depth"}, time="t")
    assert fleet.route.filters == ("pos", "depth")
    fleet.publish("pos", {"x": [1, 2], "y": [3, 4], "t": [7, 8]})
    fleet.publish("depth", {"z": [5, 6], "t": [7.1, 8.1]})
    assert (fleet.column("x"), fleet.column("t")) == ([[1, 3, 5], [2, 4, 6]], [7, 8])


def test_fields_that_a_stage_knows_keep_their_meaning_in_any_order():
    stage = {"type": "kalman", "model": "gps", "measurement_std": 5, "process_std": 1}
    fleet = Fleet(stage, input=dict(reversed(BOATS.items())))
    fleet.publish("boats/a/lon", 16.4).publish("boats/a/lat", 48.2)
    assert fleet.column("x", "a")[0][:2] == pytest.approx([48.2, 16.4])


def test_the_microphone_sets_the_pace_and_sounds_play_one_after_another():
    fleet = Fleet(SOUND_COPY, input=HERMES).publish(MIC, wav(steps(1, 2)))
    fleet.publish(FAR, wav(steps(10, 20, 30)), wav(np.array([40 / 2**15]), subtype="FLOAT"))
    assert len(fleet.sent) == 1
    fleet.publish(MIC, wav(steps(3, 4)), wav(steps(5, 6, 7)))
    far, mic = np.transpose(fleet.column("x", "hall"))
    assert (far.tolist(), mic.tolist()) == ([0, 0, 10, 20, 30, 40, 0], [1, 2, 3, 4, 5, 6, 7])
    assert not fleet.timers


def test_two_loudspeakers_get_a_column_each():
    fleet = Fleet(SOUND_COPY | {"far_channels": 2}, input=HERMES)
    fleet.publish(FAR, wav(steps([1, 2])), wav(steps(3))).publish(MIC, wav(steps(7, 8, 9)))
    assert fleet.column("x", "hall") == [[1, 2, 7], [3, 3, 8], [0, 0, 9]]


def test_lost_frames_of_the_microphone_keep_the_sound_in_step():
    frames = [msgpack.packb({"seq": n, "rate": 16_000, "mic": [100 + n]}) for n in (0, 2)]
    fleet = Fleet(SOUND_COPY, input=HERMES).publish(FAR, wav(steps(1, 2, 3)))
    fleet.publish(MIC, *frames).wait(0.05)
    assert fleet.column("x", "hall") == [[1, 100], [None, None], [3, 102]]


@pytest.mark.parametrize(("piece_s", "least_db"), [(1.0, 80), (0.01, 45)])
@pytest.mark.parametrize("rate", [8_000, 22_050, 48_000])
def test_a_sound_at_another_rate_has_no_seams_even_if_it_comes_just_in_time(
    rate, piece_s, least_db
):
    def tone(t):
        return 0.5 * np.sin(2 * np.pi * 1234.5 * t)

    sound, fleet, sent = tone(np.arange(rate // 5) / rate), Fleet(SOUND_COPY, input=HERMES), 0
    for frame in range(20):
        due = round(max(piece_s, (frame + 1) / 100) * rate)
        if len(piece := sound[sent:due]):
            fleet.publish(FAR, wav(piece, rate, "FLOAT"))
        sent = due
        fleet.publish(MIC, wav(np.zeros(160, np.int16)))
    far = np.array(fleet.column("x", "hall"))[400:-400, 0] / 2**15
    error = far - tone(np.arange(400, 2800) / 16_000 - 0.001)
    assert 10 * np.log10(np.mean(far**2) / np.mean(error**2)) > least_db


@pytest.mark.parametrize("heard_before", [False, True])
def test_a_sound_plays_on_while_the_microphone_pauses_but_not_while_we_are_away(heard_before):
    def next_far(pause):
        fleet = Fleet(SOUND_COPY, input=HERMES)
        fleet.publish(MIC, *[wav(steps(0), 4000)] * heard_before)
        fleet.publish(FAR, wav(np.arange(1, 30_000, dtype=np.int16), 4000))
        pause(fleet)
        return fleet.publish(MIC, wav(steps(0), 4000)).column("x", "hall")[-1][0]

    assert next_far(lambda fleet: fleet.wait(1)) == 1
    assert next_far(lambda fleet: fleet.wait(5)) == 1 + 5 * 4000
    assert next_far(lambda fleet: fleet.wait(60)) == 0
    assert next_far(lambda fleet: setattr(fleet, "now", fleet.now + 60)) == 1  # No timer ran.


def test_sound_that_nothing_hears_is_bounded():
    fleet = Fleet(SOUND_COPY, input=HERMES).publish(FAR, *[wav(np.zeros(200_000), 4000)] * 3)
    fleet.publish(FAR, wav(steps(1), 100))
    assert [error["code"] for error in fleet.outputs("error", "hall")] == ["limit", "field"]


def test_a_hermes_satellite_is_cancelled_and_answered_in_wav():
    spoken = call()[0][:96_000] / 2**15
    mic = np.concatenate((np.zeros(8_192 + 900), 0.4 * spoken))[:102_400]
    linear = {"type": "echo", "tail_ms": 64, "suppress": False}
    fleet = Fleet(linear, input=HERMES, audio_topic="clean/{stream}")
    stream, heard = Stream(fleet.route, name="hall"), []
    for start in range(0, len(mic), 1024):
        if start == 8_192:
            stream.process([Arrived(FAR, wav(soxr.resample(spoken, 16_000, 22_050), 22_050))])
        heard += stream.process([Arrived(MIC, wav(mic[start : start + 1024]))])
    assert {message.topic for message in heard} == {"clean/hall"}
    cleaned = np.concatenate([soundfile.read(io.BytesIO(each.payload))[0] for each in heard])
    assert len(cleaned) > len(mic) - 512
    assert 10 * np.log10(np.mean(mic[64_000:] ** 2) / np.mean(cleaned[64_000:] ** 2)) > 30
