"""`sigstream cancel` on the files that people bring."""

import subprocess
import sys

import numpy as np
import pytest
import soundfile
import soxr

from sigstream.commands.cancel import cancel
from sigstream.errors import UserError
from support.echo import RATE, cancelled, decibels, echo_of, hiss, speech

FAR = speech("far", 3)
MIC = echo_of(FAR) + hiss(len(FAR))


@pytest.fixture
def write(tmp_path):
    def written(name, samples, rate=RATE, subtype="PCM_16"):
        soundfile.write(tmp_path / name, samples, rate, subtype)
        return tmp_path / name

    return written


def test_the_command_runs_the_librarys_canceller(write, tmp_path):
    far, mic = write("far.wav", FAR, subtype="DOUBLE"), write("mic.wav", MIC, subtype="DOUBLE")
    command = [sys.executable, "-m", "sigstream", "cancel", far, mic, tmp_path / "out.wav"]
    subprocess.run([*command, "--linear"], check=True)
    expected, _ = cancelled(FAR, MIC, suppress=False)
    np.testing.assert_array_equal(soundfile.read(tmp_path / "out.wav")[0], expected)


@pytest.mark.parametrize(
    ("suffix", "subtype", "rate", "far_rate"),
    [
        (".wav", "PCM_16", 8_000, 16_000),
        (".flac", "PCM_24", 16_000, 44_100),
        (".wav", "FLOAT", 16_000, 48_000),
    ],
)
def test_the_result_has_the_microphones_form(write, tmp_path, suffix, subtype, rate, far_rate):
    heard, out = soxr.resample(MIC, RATE, rate)[:-7], tmp_path / f"out{suffix}"
    far = write("far.flac", soxr.resample(FAR, RATE, far_rate), far_rate)
    cancel(far, write(f"mic{suffix}", heard, rate, subtype), out)
    info = soundfile.info(out)
    assert (info.frames, info.samplerate, info.subtype) == (len(heard), rate, subtype)
    assert decibels(heard, soundfile.read(out)[0], 2, rate=rate) > 30


def test_a_stereo_microphone_is_mixed_down(write, tmp_path):
    far = write("far.wav", np.stack((2 * FAR, 0 * FAR), axis=1))
    cancel(far, write("mic.wav", np.stack((MIC, MIC), axis=1)), tmp_path / "out.wav")
    cleaned = soundfile.read(tmp_path / "out.wav")[0]
    assert cleaned.shape == MIC.shape
    assert decibels(MIC, cleaned, 2) > 30


@pytest.mark.parametrize(
    ("other", "flag", "count"), [(FAR, None, 1), (FAR[::-1], None, 2), (FAR[::-1], 1, 1)]
)
def test_two_paths_are_chosen_when_the_channels_differ(write, tmp_path, other, flag, count):
    far, mic = np.c_[FAR, other][:RATE], MIC[:RATE]
    files = write("far.wav", far, subtype="DOUBLE"), write("mic.wav", mic, subtype="DOUBLE")
    cancel(*files, tmp_path / "out.wav", far_channels=flag)
    expected, _ = cancelled(far, mic, far_channels=count)
    np.testing.assert_array_equal(soundfile.read(tmp_path / "out.wav")[0], expected)


@pytest.mark.parametrize(
    "keys", [{"comfort_noise": False}, {"denoise": True}, {"lookahead_ms": 50, "max_delay_ms": 9}]
)
def test_flags_set_the_keys_and_a_float_microphone_keeps_its_scale(write, tmp_path, keys):
    far = write("far.wav", FAR[:RATE], subtype="DOUBLE")
    cancel(far, write("mic.wav", 32768 * MIC[:RATE], subtype="DOUBLE"), tmp_path / "o.wav", **keys)
    expected, _ = cancelled(FAR[:RATE], MIC[:RATE], **keys)
    np.testing.assert_array_equal(soundfile.read(tmp_path / "o.wav")[0], 32768 * expected)


def test_a_warning_names_the_flag_that_settles_it(write, tmp_path, capsys):
    cancel(write("far.wav", np.pad(FAR, (1680, 0))), write("mic.wav", MIC), tmp_path / "out.wav")
    said = " ".join(capsys.readouterr().err.split())
    assert "far arrives 100 ms after its echo" in said
    assert "--lookahead-ms to 120" in said


def test_a_far_end_that_stops_early_leaves_the_voice_in_place(write, tmp_path):
    near = speech("near", 2)
    cancel(write("far.wav", np.zeros(100)), write("mic.wav", near), tmp_path / "out.wav")
    assert decibels(near, soundfile.read(tmp_path / "out.wav")[0] - near) > 30


@pytest.mark.parametrize(
    ("mic", "out", "options", "cause"),
    [
        ("absent.wav", "out.wav", {}, "can't read .*absent.wav"),
        ("text.wav", "out.wav", {}, "as audio"),
        ("infinite.wav", "out.wav", {}, "infinite.wav holds infinity"),
        ("mic.wav", "mic.wav", {}, "one of the recordings"),
        ("mic.wav", "out.txt", {}, "not a known kind"),
        ("mic.wav", "out.flac", {}, "FLAC can't hold"),
        ("mic.wav", "absent/out.wav", {}, "can't write"),
        ("mic.wav", "out.wav", {"tail_ms": 0}, "--tail-ms"),
        ("mic.wav", "out.wav", {"algorithm": "lms"}, "--algorithm"),
        ("mic.wav", "out.wav", {"far_channels": 0}, "--far-channels"),
        ("mic.wav", "out.wav", {"denoise": True, "linear": True}, "--denoise"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_file(write, tmp_path, mic, out, options, cause):
    far = write("far.wav", FAR[:100])
    write("mic.wav", MIC[:100], subtype="FLOAT")
    write("infinite.wav", [0, np.inf], subtype="FLOAT")
    (tmp_path / "text.wav").write_text("no sound here")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(UserError, match=cause):
        cancel(far, tmp_path / mic, tmp_path / out, **options)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
