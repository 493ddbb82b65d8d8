"""Audio files as a device's messages."""

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from sigstream.errors import UserError
from sigstream.files.recording import read_recording


def tone(rate, seconds, hertz=440):
    return 0.5 * np.sin(2 * np.pi * hertz * np.arange(round(rate * seconds)) / rate)


def channel(records, field):
    dtype = records[0].content.get("dtype", "int16")
    samples = np.frombuffer(b"".join(record.content[field] for record in records), dtype)
    return samples / 32768 if dtype == "int16" else samples


@given(
    length=st.integers(1, 40_000),
    rate=st.sampled_from([8000, 11_025, 16_000, 44_100, 48_000]),
    form=st.sampled_from(["wav PCM_16", "wav PCM_24", "wav FLOAT", "flac PCM_16", "flac PCM_24"]),
)
def test_two_channels_come_back_exactly_in_numbered_messages(tmp_path_factory, length, rate, form):
    suffix, subtype = form.split()
    path = tmp_path_factory.getbasetemp() / f"pair.{suffix}"
    soundfile.write(path, np.random.default_rng(0).uniform(-1, 1, (length, 2)), rate, subtype)
    records = list(read_recording(path))
    assert [(r.content["seq"], r.content["rate"]) for r in records] == [
        (seq, rate) for seq in range(-(-length // (rate // 100)))
    ]
    assert sum(record.seconds for record in records) == pytest.approx(length / rate)
    found = np.stack([channel(records, "far"), channel(records, "mic")], axis=1)
    np.testing.assert_array_equal(found, soundfile.read(path)[0])


@pytest.mark.parametrize("far_seconds", [0.5, 2])
def test_the_far_end_takes_the_microphones_rate_and_length(tmp_path, far_seconds):
    stereo = np.outer(tone(44_100, far_seconds), [1.5, 0.5])
    soundfile.write(tmp_path / "far.flac", stereo, 44_100)
    soundfile.write(tmp_path / "mic.wav", tone(16_000, 1, 300), 16_000)
    records = list(read_recording(tmp_path / "mic.wav", far=tmp_path / "far.flac"))
    far, mic = channel(records, "far"), channel(records, "mic")
    assert len(far) == len(mic) == 16_000
    np.testing.assert_allclose(mic, tone(16_000, 1, 300), atol=1e-4)
    np.testing.assert_allclose(far[200:7800], tone(16_000, 1)[200:7800], atol=2e-4)
    assert far[8000:].any() == (far_seconds > 1)


def test_content_tells_audio_whatever_the_name(tmp_path):
    soundfile.write(tmp_path / "take.dat", tone(8000, 0.02), 8000, format="WAV")
    assert [*next(read_recording(tmp_path / "take.dat")).content] == ["seq", "rate", "value"]


def test_mistakes_name_the_cause(tmp_path):
    mono, table, fake = (tmp_path / name for name in ("mono.wav", "a.csv", "fake.wav"))
    soundfile.write(mono, tone(8000, 0.1), 8000)
    table.write_text("a\n1\n")
    fake.write_text("not audio")
    for path, fields, far, cause in [
        (mono, ("far", "mic"), None, "1 channel for the fields far, mic; name .* with --far"),
        (mono, ("value",), mono, "--far is for two fields"),
        (table, (), mono, "a.csv is not audio"),
        (fake, (), None, "can't read .* as audio"),
        (mono, (), tmp_path / "gone.wav", "gone.wav: No such file"),
    ]:
        with pytest.raises(UserError, match=cause):
            list(read_recording(path, fields, far=far))
