"""The canceller on the troubles of real devices."""

from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy

import numpy as np
import pytest
import soundfile
import soxr
from scipy import signal

from sigstream_pipelines import BadInput, ConfigError
from sigstream_pipelines.echo import EchoCanceller
from support.echo import RATE, cancelled, decibels, echo_of, heard, hiss, speech, switched


@pytest.mark.parametrize("algorithm", ["fsu-rls", "fsu-ftf"])
def test_the_filter_holds_through_double_talk(algorithm):
    far, near = speech("far", 8), np.r_[np.zeros(4 * RATE), speech("near", 4)]
    mic = heard(far) + near
    cleaned, _ = cancelled(far, mic, suppress=False, algorithm=algorithm)
    assert decibels(mic, cleaned, 2, 4) > 33
    assert decibels(near, cleaned - near, 4) > 25


def test_the_suppressor_takes_distorted_echo_and_leaves_the_voice():
    far, near = speech("far", 8), np.r_[np.zeros(4 * RATE), speech("near", 4)]
    mic = heard(np.tanh(8 * far) / 8) + near
    (linear, _), (cleaned, _) = cancelled(far, mic, suppress=False), cancelled(far, mic)
    assert decibels(linear, cleaned, 2, 3.9) > 10
    assert decibels(near, cleaned - near, 4) > 12


@pytest.mark.parametrize("delay_ms", [0, 120, 500])
def test_a_late_echo_is_found(delay_ms):
    far = speech("far", 6)
    mic = heard(far, delay_ms=delay_ms)
    cleaned, canceller = cancelled(far, mic, suppress=False)
    assert canceller.delay_ms == pytest.approx(delay_ms, abs=0.5)
    assert decibels(mic, cleaned, 4) > 25


@pytest.mark.parametrize(("before", "after"), [(30, 330), (330, 30), (60, 70)])
def test_a_jump_in_delay_is_followed(before, after):
    far = speech("far", 8)
    mic = switched(heard(far, delay_ms=before), heard(far, delay_ms=after), 4)
    cleaned, canceller = cancelled(far, mic, suppress=False)
    assert canceller.delay_ms == pytest.approx(after, abs=0.5)
    assert decibels(mic, cleaned, 6.5) > 25


@pytest.mark.parametrize("ppm", [200, -200])
def test_drift_is_measured_and_removed(ppm):
    far = speech("far", 10)
    mic = soxr.resample(heard(far), RATE, RATE * (1 + ppm / 1e6), "VHQ")[: 9 * RATE]
    cleaned, canceller = cancelled(far[: len(mic)], mic, suppress=False)
    assert canceller.drift_ppm == pytest.approx(ppm, abs=5)
    assert decibels(mic, cleaned, 6) > 25


def test_a_moved_device_is_learnt_again():
    far = speech("far", 8)
    mic = switched(heard(far), heard(-far, room=1), 3)
    assert decibels(mic, cancelled(far, mic, suppress=False)[0], 6.5) > 25


@pytest.mark.parametrize("level", [0, 1e-4])
def test_a_long_quiet_far_end_spares_the_voice_and_the_filter(level):
    far = np.r_[speech("far", 4), hiss(60 * RATE, level, seed=1), speech("far", 1)]
    near = np.r_[np.zeros(5 * RATE), speech("near", 59), np.zeros(RATE)]
    mic = heard(far) + near
    assert decibels(mic, cancelled(far, mic, tail_ms=128)[0] - mic, 5, 63) > 30
    assert decibels(mic, cancelled(far, mic, tail_ms=128, suppress=False)[0], 64.1) > 25


def test_a_headset_is_recognised_within_a_second():
    mic = speech("near", 6) + hiss(6 * RATE)
    cleaned, canceller = cancelled(speech("far", 6), mic)
    assert decibels(mic, cleaned - mic, 1) > 25
    assert canceller.delay_ms == 0


def awkward_calls():
    far, time = speech("far", 4), np.arange(4 * RATE) / RATE
    tone = 0.5 * np.sin(2 * np.pi * 440 * time)
    narrow = signal.sosfilt(signal.butter(10, (300, 3400), "band", fs=RATE, output="sos"), far)
    yield "tone", tone, heard(tone)
    yield "tone then speech", switched(tone, far, 2), heard(switched(tone, far, 2))
    yield "telephone band", narrow, heard(narrow)
    yield "offset", far + 0.2, heard(far) - 0.3
    yield "clipped", far, np.clip(80 * heard(far), -1, 1)
    yield "loudspeaker unplugged", far, switched(heard(far), hiss(len(far)), 2)
    yield "muted", far, switched(heard(far), 0 * far, 2)
    yield "exact copy", far, far


@pytest.mark.parametrize("suppress", [False, True])
@pytest.mark.parametrize("call", list(awkward_calls()), ids=lambda call: call[0])
def test_awkward_audio_is_never_made_louder(call, suppress):
    _, far, mic = call
    cleaned, _ = cancelled(far, mic, suppress=suppress)
    for start in np.arange(0, 4, 0.5):
        span = slice(round((start + 0.05) * RATE), round((start + 0.5) * RATE))
        assert cleaned[span].std() <= 1.05 * np.sqrt(np.mean(mic[span] ** 2)) + 1e-9
    assert decibels(mic, cleaned, 1, 2) > 3


@pytest.mark.parametrize("algorithm", ["fsu-rls", "fsu-ftf"])
def test_a_long_tone_stays_cancelled(algorithm):
    far = 0.5 * np.sin(2 * np.pi * 440 * np.arange(24 * RATE) / RATE)
    mic = 0.06 * np.roll(far, 300) + hiss(len(far), 3e-4)
    cleaned, _ = cancelled(far, mic, suppress=False, algorithm=algorithm)
    assert min(decibels(mic, cleaned, start, start + 1) for start in range(4, 23)) > 33


@pytest.mark.parametrize("seed", range(6))
def test_nonsense_never_breaks_it(seed):
    rng, time = np.random.default_rng(seed), np.arange(3000)
    shapes = [0 * time, 1 + 0 * time, np.sin(time), (-1) ** time, time == 700, hiss(3000, 1)]
    shapes.append(np.where(time % 1100 < 300, np.nan, shapes[-1]))
    far, mic = (
        np.concatenate([shapes[i] * 10 ** rng.uniform(-20, 8) for i in rng.integers(7, size=30)])
        for _ in range(2)
    )
    assert np.isfinite(cancelled(far, mic, 8_000, tail_ms=32)[0]).all()


@pytest.mark.parametrize("rate", [8_000, 32_000, 44_100, 48_000])
def test_other_rates_are_cleaned_alike(rate):
    far, near = speech("far", 5), np.r_[np.zeros(4 * RATE), speech("near", 1)]
    tracks = (far, heard(far, delay_ms=60) + near, near)
    far, mic, near = (soxr.resample(track, RATE, rate) for track in tracks)
    cleaned, canceller = cancelled(far, mic, rate)
    assert canceller.delay_ms == pytest.approx(60, abs=0.5)
    assert decibels(mic, cleaned, 2.5, 3.9, rate) > 33
    assert decibels(near, cleaned - near, 4, rate=rate) > 15


@pytest.mark.parametrize(
    ("far_gain", "mic_gain"), [(32768, 32768), (0.01, 0.01), (0.03, 1), (1, 0.01)]
)
def test_levels_matter_little(far_gain, mic_gain):
    far = speech("far", 5)
    mic = mic_gain * heard(far)
    assert decibels(mic, cancelled(far_gain * far, mic, suppress=False)[0], 3) > 30


def test_it_recovers_from_a_message_of_the_wrong_scale():
    far = speech("far", 16)
    mic = switched(heard(far), heard(-far, room=1), 3)
    pair = np.array((far, mic))
    pair[:, 2 * RATE :][:, :160] *= 32768
    assert decibels(mic, cancelled(*pair, tail_ms=128)[0], 13) > 30


@pytest.mark.parametrize(("start", "gap"), [(0, 0.0), (0, 1e-9), (2, 0.0), (2, np.nan)])
def test_a_gap_in_the_microphone_does_not_harm_later_double_talk(start, gap):
    far, near = speech("far", 6), np.r_[np.zeros(4 * RATE), speech("near", 2)]
    mic = heard(far) + near
    mic[start * RATE :][:8000] *= gap
    assert decibels(near, cancelled(far, mic)[0] - near, 4) > 20


def test_lost_audio_keeps_its_place_and_teaches_nothing():
    far = speech("far", 5)
    mic = heard(far, delay_ms=40)
    lossy = np.array((far, mic))
    lossy[:, 3 * RATE : 3 * RATE + 4321] = np.nan
    cleaned, _ = cancelled(*lossy, suppress=False)
    assert abs(cleaned[3 * RATE + 500 : 3 * RATE + 4000]).max() < 1e-4
    assert decibels(mic, cleaned, 3.5, 4) > 30


def test_at_most_32_ms_are_held_back():
    far = speech("far", 0.1)
    canceller = EchoCanceller(RATE)
    given = np.cumsum([len(canceller.process([sample], [sample])) for sample in far])
    assert (np.arange(1, len(far) + 1) - given).max() < 512


@pytest.mark.parametrize("length", [0, 1, 255, 256, 257, 1000])
def test_the_output_is_the_microphones_length_after_each_flush(length):
    canceller, mic = EchoCanceller(RATE), hiss(length, 0.1)
    for _ in range(2):
        cleaned = np.r_[canceller.process(0 * mic, mic), canceller.flush(), canceller.flush()]
        np.testing.assert_allclose(cleaned, mic, atol=0.01)


@pytest.mark.parametrize("algorithm", ["fsu-rls", "fsu-ftf"])
def test_it_ends_as_well_as_it_began(algorithm):
    talk, time = speech("far", 5), np.arange(5 * RATE) / RATE
    trials = [0 * talk, 0.9 * np.sin(2 * np.pi * 1000 * time), 0.01 * talk, 5 * talk]
    far = np.concatenate([talk, talk, *trials, talk, talk])
    mic = echo_of(far) + np.resize(hiss(len(talk)), len(far))
    cleaned, canceller = cancelled(far, mic, tail_ms=160, suppress=False, algorithm=algorithm)
    assert decibels(mic, cleaned, 35) > decibels(mic, cleaned, 5, 10) - 1
    assert 15 < canceller.rebuilds < 60


def test_the_recorded_scene_beats_speexdsp(data):
    far, mic, near = (
        soundfile.read(data / "scene" / f"{n}.flac")[0] for n in ("far", "mic", "near")
    )
    cleaned, _ = cancelled(far, mic, suppress=False)
    assert decibels(mic, cleaned, 0, 16) > 18.7 + 10
    assert decibels(near, cleaned - near, 16) > 18.8 + 3


@pytest.mark.parametrize(
    ("far", "mic", "cause"),
    [([0, 0], [0], "one length"), ([[0, 0]], [[0, 0]], "rows"), ([np.inf], [0], "too large")],
)
def test_unusable_samples_are_refused(far, mic, cause):
    with pytest.raises(BadInput, match=cause):
        EchoCanceller(RATE).process(far, mic)


@pytest.mark.parametrize(
    "wrong",
    [
        {"tail_ms": 0},
        {"algorithm": "nlms"},
        {"max_delay_ms": -1},
        {"lookahead_ms": np.nan},
        {"far_channels": 3},
        {"denoise": True, "suppress": False},
    ],
)
def test_a_wrong_setting_is_named(wrong):
    with pytest.raises(ConfigError, match=next(iter(wrong))):
        EchoCanceller(RATE, **wrong)


@pytest.mark.parametrize("algorithm", ["fsu-rls", "fsu-ftf"])
@pytest.mark.parametrize("threads", [1, 3])
def test_calls_that_take_turns_in_shared_threads_give_the_bits_of_each_alone(algorithm, threads):
    calls = [np.array((far, mic)) for _, far, mic in awkward_calls()]
    alone = [EchoCanceller(RATE, algorithm=algorithm).process(*call) for call in calls]
    cancellers = [EchoCanceller(RATE, algorithm=algorithm) for _ in calls]
    with ThreadPoolExecutor(threads) as pool:
        turns = [
            list(pool.map(lambda canceller, piece: canceller.process(*piece), cancellers, pieces))
            for pieces in np.split(np.array(calls), 100, axis=2)
        ]
    np.testing.assert_array_equal(np.hstack(turns), alone)


def test_a_copy_goes_on_by_itself():
    far = speech("far", 2)
    first, second = np.split(np.array((far, heard(far))), 2, axis=1)
    canceller = EchoCanceller(RATE)
    canceller.process(*first)
    twin = deepcopy(canceller)
    np.testing.assert_array_equal(canceller.process(*second), twin.process(*second))
