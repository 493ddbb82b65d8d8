"""Audio as voice devices send it reads as the same audio in MessagePack. libsndfile is the peer."""

import base64
import io
import struct

import msgpack
import numpy as np
import pytest
import soundfile

from sigstream.messages.payloads import pcm
from sigstream_pipelines import ConfigError
from sigstream_pipelines.block import FULL_SCALE
from support.reading import Feed

SAMPLES = np.random.default_rng(0).integers(-30_000, 30_000, (161, 3)).astype("<i2")
MONO = SAMPLES[:, 0].tobytes()


def wav(samples=SAMPLES[:, 0], subtype="PCM_16", container="WAV", rate=16_000):
    file = io.BytesIO()
    soundfile.write(file, samples, rate, subtype, format=container)
    return file.getvalue()


def text(raw):
    return base64.b64encode(raw).decode()


def heard(payload, /, *fields, feed=None, **keys):
    """The samples between -1 and 1."""
    (reading,) = (feed or Feed(*fields, audio=True, **keys)).readings(payload)
    return reading.values / FULL_SCALE[reading.dtype]


def with_lengths(size):
    return b"RIFF" + struct.pack("<I", size) + wav()[8:40] + struct.pack("<I", size) + MONO


@pytest.mark.parametrize(
    ("payload", "keys"),
    [
        (wav(), {}),
        (wav(), {"payload": "pcm"}),
        (with_lengths(0), {}),
        (with_lengths(2**32 - 1) + b"\0", {}),
        (wav()[:36] + b"time\x09\0\0\0" + bytes(10) + wav()[36:] + b"LIST\4\0\0\0INFO", {}),
        (MONO, {"payload": "pcm"}),
        (msgpack.packb({"value": wav()}), {}),
        (msgpack.packb({"value": wav(), "dtype": "float32", "channels": 2}), {}),
        ({"value": text(MONO)}, {}),
        ({"value": text(wav())}, {}),
        ({"value": "data:audio/wav;base64," + text(wav())}, {}),
        ({"value": base64.urlsafe_b64encode(MONO).decode().rstrip("=")}, {}),
        ({"value": base64.encodebytes(MONO).decode()}, {}),
        (text(MONO).encode(), {}),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_every_container(payload, keys):
    np.testing.assert_array_equal(heard(payload, **keys), SAMPLES[:, :1] / 32768)


@pytest.mark.parametrize("container", ["WAV", "WAVEX", "RF64"])
@pytest.mark.parametrize(
    "subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW", "ALAW"]
)
def test_every_kind_of_wav_file(container, subtype):
    payload = wav(SAMPLES / 32768, subtype, container, rate=22_050)
    expected = soundfile.read(io.BytesIO(payload))[0]
    np.testing.assert_array_equal(heard(payload, "a", "b", "c"), expected)
    np.testing.assert_allclose(heard(payload)[:, 0], expected.mean(axis=1), atol=1e-15)
    readings = Feed(audio=True).readings(payload) + Feed().readings(payload)
    assert [reading.rate for reading in readings] == [22_050] * 2


@pytest.mark.parametrize("law", pcm.LAWS)
def test_the_two_laws(law):
    codes = bytes(range(256))
    form = {"samplerate": 8000, "channels": 1, "format": "RAW", "subtype": law.upper()}
    expected = soundfile.read(io.BytesIO(codes), always_2d=True, **form)[0]
    for payload, keys in [
        (codes, {"payload": "pcm", "dtype": law}),
        ({"value": text(codes)}, {"dtype": law}),
        ({"value": list(codes), "dtype": law}, {}),
        (msgpack.packb({"value": codes, "dtype": law}), {"dtype": "int32"}),
    ]:
        np.testing.assert_array_equal(heard(payload, **keys), expected)
    levels, samples = expected[:, 0] * 32768, SAMPLES[:, 0]
    nearest = np.abs(samples[:, None] - levels).min(axis=1)
    back = pcm.unpack(pcm.compand(samples, law), "", law)
    np.testing.assert_array_equal(np.abs(back - samples), nearest)


def test_channels_fill_the_fields_and_a_stereo_far_end_keeps_two():
    pair, three = SAMPLES[:, 1:], SAMPLES / 32768
    assert Feed("far", "mic", audio=True, payload="pcm").rows(pair.tobytes()) == pair.tolist()
    stereo = Feed("far", "mic", audio=True, far_channels=2)
    far, mic = SAMPLES[:, :2], SAMPLES[:, 2].tobytes()
    for payload in (
        wav(SAMPLES),
        msgpack.packb({"far": wav(far / 32768, "FLOAT"), "mic": mic}),
        msgpack.packb({"far": far.tobytes(), "mic": mic, "channels": {"far": 2}}),
    ):
        np.testing.assert_array_equal(heard(payload, feed=stereo), three)
    np.testing.assert_array_equal(heard(wav(pair), feed=stereo), three[:, [1, 1, 2]])


@pytest.mark.parametrize("far_scale", [1, 32768])
@pytest.mark.parametrize("binary", [True, False])
def test_floats_that_run_to_32768_are_scaled_even_when_they_fall_quiet(binary, far_scale):
    feed = Feed("far", "mic", audio=True)
    for gain in (0.9, 1e-5):
        true = (gain * SAMPLES[:, :2] / 32768).astype("<f4")
        sent = {"far": true[:, 0] * np.float32(far_scale), "mic": true[:, 1] * np.float32(32768)}
        message = {key: x.tobytes() if binary else x.tolist() for key, x in sent.items()}
        payload = msgpack.packb(message | ({"dtype": "float32"} if binary else {}))
        np.testing.assert_array_equal(heard(payload, feed=feed), true)


def test_faint_noise_that_was_int16_is_scaled_from_the_start():
    noise = SAMPLES[:, :1] // 10_000
    payload = msgpack.packb({"value": noise.astype("<f4").tobytes()})
    np.testing.assert_array_equal(heard(payload, dtype="float32"), noise / 32768)


def test_a_click_or_a_damaged_buffer_does_not_change_the_scale():
    feed = Feed(audio=True, dtype="float32")
    for samples in ([0.1, 900, 0.1, 0.1], [1e30, 50, 50, 50], [0.5] * 4):
        payload = msgpack.packb({"value": np.array(samples, "<f4").tobytes()})
        assert heard(payload, feed=feed)[:, 0] == pytest.approx(samples)


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (wav()[:30], "header is cut off"),
        (wav()[:38], "cut off before its samples"),
        (wav(subtype="IMA_ADPCM"), "format 0x11"),
        (wav()[:22] + b"\0\0" + wav()[24:], "claims 0 channels"),
        (wav(), "1 channels for 2 fields"),
        (msgpack.packb({"far": wav(rate=8000), "mic": wav()}), "differ in rate"),
        ({"far": "offline", "mic": "offline"}, "is not a number"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_bad_audio_names_its_cause(payload, cause):
    assert cause in Feed("far", "mic", audio=True).refusal(payload)


def test_a_status_word_is_not_played_and_pcm_must_be_whole():
    assert "is not a number" in Feed(audio=True).refusal(b"starting")
    assert "no whole number of int16" in Feed(audio=True, payload="pcm").refusal(b"abc")
    with pytest.raises(ConfigError, match="dtype: for audio"):
        Feed(audio=True, dtype="uint32")


def test_measurements_may_be_binary_too():
    raw = struct.pack("<4H", 1, 2, 3, 60_000)
    assert Feed("x", "y", payload="pcm", dtype="uint16").rows(raw) == [[1, 2], [3, 60_000]]
    assert Feed(dtype="uint16").rows({"value": text(raw)}) == [[1], [2], [3], [60_000]]
