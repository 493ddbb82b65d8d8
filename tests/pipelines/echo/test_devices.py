"""Volume knobs, mutes, headsets, late and early echo, two loudspeakers, and the background."""

import re

import numpy as np
import pytest
import soundfile
from scipy import linalg, signal

from sigstream_pipelines.echo.linear.joint import refined
from support.echo import RATE, cancelled, decibels, echo_of, heard, hiss, speech, switched


def level_of(voice, cleaned, start, stop=None):
    """Decibels by which the voice in the output is louder than it was spoken."""
    span = slice(round(start * RATE), stop and round(stop * RATE))
    return 20 * np.log10(cleaned[span] @ voice[span] / (voice[span] @ voice[span]))


def levels(samples, seconds=0.5):
    return 10 * np.log10(np.mean(samples.reshape(-1, round(seconds * RATE)) ** 2, axis=1))


def test_the_first_second_of_an_echo_is_already_subtracted():
    far = speech("far", 1)
    mics = [echo_of(far, ms, room) + hiss(RATE, 1e-3) for ms in (5, 60, 160) for room in (0, 1)]
    assert np.mean([decibels(mic, cancelled(far, mic, suppress=False)[0]) for mic in mics]) > 18


@pytest.mark.parametrize(("turned", "voice"), [(0.1, 0.03), (0.1, 0.3), (0.01, 0.03), (0, 0.1)])
def test_a_command_is_heard_just_after_the_loudspeaker_is_turned_down(turned, voice):
    far, near = speech("far", 6), voice * np.pad(speech("near", 1.7), (68_800, 0))
    mic = switched(echo_of(far), turned * echo_of(far), 4) + hiss(len(far), 3e-5) + near
    assert level_of(near, cancelled(far, mic)[0], 4.3) > -3


@pytest.mark.parametrize("turned", [0.1, 4])
def test_a_turn_of_the_volume_is_followed_within_a_word(turned):
    far = speech("far", 5)
    mic = switched(echo_of(far), turned * echo_of(far), 4) + hiss(len(far), 3e-5)
    assert decibels(mic, cancelled(far, mic, suppress=False)[0], 4.2) > 25


@pytest.mark.parametrize("level", [1e-5, 2e-4])
def test_the_path_outlasts_a_mute_to_faint_noise(level):
    far = speech("far", 17)
    mic = heard(far)
    mic[4 * RATE : 14 * RATE] = hiss(10 * RATE, level, seed=1)
    assert decibels(mic, cancelled(far, mic, suppress=False)[0], 14) > 30


def test_a_path_that_changes_during_a_mute_is_learnt_again():
    far = speech("far", 9)
    mic = switched(heard(far), heard(-far, room=1), 5)
    mic[3 * RATE : 5 * RATE] = hiss(2 * RATE, 1e-5)
    assert decibels(mic, cancelled(far, mic, suppress=False)[0], 8) > 25


@pytest.mark.parametrize(
    ("delay_ms", "keys"), [(600, {}), (1500, {}), (2200, {"max_delay_ms": 2500})]
)
def test_a_very_late_echo_is_cancelled_without_a_warning(delay_ms, keys):
    far = speech("far", 8)
    mic = heard(far, delay_ms=delay_ms)
    cleaned, canceller = cancelled(far, mic, suppress=False, **keys)
    assert canceller.delay_ms == pytest.approx(delay_ms, abs=0.5)
    assert decibels(mic, cleaned, 6) > 25
    assert not canceller.warnings


def test_an_echo_beyond_the_search_is_reported_until_one_is_found():
    far = speech("far", 10)
    mic = switched(heard(far, delay_ms=900), heard(far), 8)
    _, canceller = cancelled(far[: 8 * RATE], mic[: 8 * RATE], suppress=False, max_delay_ms=500)
    [warning] = canceller.warnings
    assert re.match("no echo was found.*max_delay_ms.* 500 ms", warning)
    assert canceller.doubtful
    canceller.process(far[8 * RATE :], mic[8 * RATE :])
    assert not canceller.doubtful


def test_silence_on_either_side_is_no_cause_for_a_warning():
    talk = speech("far", 8)
    for far, mic in ((talk, hiss(len(talk))), (hiss(len(talk)), talk)):
        assert not cancelled(far, mic, suppress=False)[1].warnings


@pytest.mark.parametrize("early_ms", [10, 50, 200])
def test_an_early_echo_is_reported_with_a_lookahead_that_cancels_it(early_ms):
    played = speech("far", 6)
    far, mic = np.pad(played, (16 * early_ms, 0))[: len(played)], heard(played, delay_ms=0)
    [warning] = cancelled(far, mic, suppress=False)[1].warnings
    offset, advice = map(float, re.findall(r"\d+", warning))
    assert offset == pytest.approx(early_ms, abs=1)
    cleaned, canceller = cancelled(far, mic, suppress=False, lookahead_ms=advice)
    assert decibels(mic, cleaned, 3, 5.5) > 25
    assert canceller.delay_ms == pytest.approx(-early_ms, abs=0.5)
    assert not canceller.warnings


@pytest.mark.parametrize("length", [1, 700, 3000])
def test_a_lookahead_keeps_the_output_aligned_with_the_microphone(length):
    mic = hiss(length, 0.1)
    cleaned, canceller = cancelled(0 * mic, mic, lookahead_ms=77)
    again = np.r_[canceller.process(0 * mic, mic), canceller.flush()]
    np.testing.assert_allclose([cleaned, again], [mic, mic], atol=0.01)


def stereo_calls():
    first, second = speech("far", 10), speech("near", 10)
    yield "two talkers", first, second
    yield "a shared centre", first + 0.3 * second, first - 0.3 * second
    lows, highs = (signal.lfilter([1, sign], 2, first) for sign in (1, -1))
    yield "panned by pitch", lows + 0.1 * second, highs + 0.3 * np.roll(lows, 9)
    yield "one after the other", switched(first, 0 * first, 3), switched(0 * first, first, 3)
    yield "the same twice", first, first


@pytest.mark.parametrize("call", list(stereo_calls()), ids=lambda call: call[0])
def test_each_of_two_loudspeakers_gets_its_own_path(call):
    _, left, right = call
    mic = heard(left, delay_ms=40) + echo_of(right, delay_ms=42, room=1)
    cleaned, _ = cancelled(np.c_[left, right], mic, suppress=False, far_channels=2)
    assert decibels(mic, cleaned, 7) > 25


def test_two_paths_hold_through_double_talk():
    left, right = speech("far", 9), speech("far", 9)[::-1]
    near = np.pad(speech("near", 3), (6 * RATE, 0))
    mic = heard(left) + echo_of(right, room=1) + near
    cleaned, _ = cancelled(np.c_[left, right], mic, suppress=False, far_channels=2)
    assert decibels(near, cleaned - near, 6) > 20


def test_the_joint_solution_approaches_that_of_the_normal_equations():
    rng = np.random.default_rng(0)
    inputs, paths = [[1, 0.2], [0.9, -0.2]] @ rng.normal(size=(2, 512)), rng.normal(size=(2, 63))
    mic = -sum(np.convolve(row, path)[64:512] for row, path in zip(inputs, paths, strict=True))
    weights, left = refined(inputs, mic, np.zeros((2, 63)), 16)
    np.testing.assert_allclose(weights, paths, atol=1e-3)
    assert left < 1e-8


def test_one_channel_is_mixed_down_or_doubled_as_the_setting_says():
    far, other = speech("far", 1), speech("near", 1)
    mic, pair = heard(far), np.c_[far, other]
    np.testing.assert_array_equal(cancelled(pair, mic)[0], cancelled((far + other) / 2, mic)[0])
    doubled = (cancelled(played, mic, far_channels=2)[0] for played in (far, np.c_[far, far]))
    np.testing.assert_array_equal(*doubled)


@pytest.mark.parametrize(("far_scale", "mic_scale"), [(1, 32768), (32768, 1), (32768, 32768)])
def test_floats_that_run_to_32768_are_taken_as_if_scaled(far_scale, mic_scale):
    far, near = np.r_[hiss(2000, 3e-5), speech("far", 2)], np.pad(speech("near", 1), (18_000, 0))
    far, mic = (
        np.rint(32768 * s) / 32768 for s in (far, echo_of(far) + near + hiss(len(far), 3e-5))
    )
    cleaned, _ = cancelled(far_scale * far, mic_scale * mic)
    np.testing.assert_allclose(cleaned[256:] / mic_scale, cancelled(far, mic)[0][256:], atol=1e-9)


@pytest.mark.parametrize("pole", [0, 0.8])
def test_a_steady_background_keeps_its_level_unless_comfort_noise_is_off(pole):
    far = speech("far", 12) * (np.arange(12 * RATE) // (3 * RATE) % 2)
    noise = signal.lfilter([1 - pole], [1, -pole], hiss(len(far), 1e-3))
    mic = echo_of(np.tanh(6 * far) / 6) + noise
    above_rumble = signal.butter(4, 150, "highpass", fs=RATE, output="sos")
    found = levels(signal.sosfilt(above_rumble, cancelled(far, mic)[0]))
    assert np.ptp(np.r_[found[1:6], found[8:]]) < 3  # All but the echo's first second.
    assert decibels(noise, cancelled(far, mic, comfort_noise=False)[0], 10) > 10


def test_the_click_of_an_opening_microphone_is_not_taken_for_the_background():
    far = np.pad(speech("far", 2)[6000:], (3200, 0))
    noise, click = hiss(len(far)), np.pad(hiss(800, 0.05, 1), (0, len(far) - 800))
    mic = echo_of(far) + noise
    assert abs(decibels(noise, cancelled(far, mic + click)[0], 0.4, 1.4)) < 3
    subtracted = [cancelled(far, heard, suppress=False)[0] for heard in (mic + click, mic)]
    assert decibels(*subtracted, 0.4, 1.4) < 3


def test_denoise_takes_the_background_and_leaves_the_voice():
    near = np.pad(speech("near", 3), (2 * RATE, 0))
    noise = hiss(len(near), 0.005)
    kept, reduced = (cancelled(0 * near, near + noise, denoise=on)[0] for on in (False, True))
    assert abs(decibels(noise, kept, 1, 2)) < 0.1
    assert decibels(noise, reduced, 1, 2) > 12
    assert level_of(near, reduced, 2) > -1
    assert decibels(kept - near, reduced - near, 2) > 2


@pytest.mark.parametrize("far_start", [0, 4000, 20_000])
def test_a_voice_on_a_headset_is_kept_from_the_first_second(far_start):
    near = speech("near", 1)
    cleaned, _ = cancelled(speech("far", 3)[far_start:][:RATE], near + hiss(RATE))
    assert level_of(near, cleaned, 0) > -3


@pytest.mark.parametrize("far_start", [0, 20_000, 50_000])
@pytest.mark.parametrize("suppress", [False, True])
def test_a_voice_on_a_headset_stays_whole_while_the_far_end_talks(far_start, suppress):
    mic = speech("near", 6) + hiss(6 * RATE)
    cleaned, _ = cancelled(speech("far", 10)[far_start:][: len(mic)], mic, suppress=suppress)
    assert decibels(mic, cleaned - mic, 1.5) > 30


@pytest.mark.parametrize("level", [3e-5, 3e-3])
@pytest.mark.parametrize("start", [0, 7000, 12_000, 30_000])
def test_a_far_end_that_only_hisses_leaves_the_voice_as_a_silent_one_does(level, start):
    mic = speech("near", 4)[start:][: 2 * RATE] + hiss(2 * RATE)
    silent, hissing = (cancelled(hiss(len(mic), far, 1), mic)[0] for far in (0, level))
    assert decibels(silent, hissing - silent) > 60


@pytest.mark.parametrize(("under_db", "sdr", "level"), [(10, 6.5, -1.5), (20, -3.1, -3.5)])
def test_an_interruption_comes_through_clearer_than_with_speexdsp(data, under_db, sdr, level):
    """Its means over these six devices. Both measures forgive a fixed filter of 512 taps."""
    talk, found = soundfile.read(data / "scene" / "near.flac")[0][16 * RATE :], []
    for path in sorted(data.glob("devices/far-only-*.far.flac")):
        far, mic = (
            soundfile.read(str(path).replace(".far.", side))[0] for side in (".far.", ".mic.")
        )
        far, mic = far[: len(mic)], mic[: len(far)]
        half = len(mic) // 2
        voice = np.resize(talk, len(mic) - half)
        voice *= 10 ** ((decibels(mic[half:], voice) - under_db) / 20)
        cleaned = cancelled(far, mic + np.pad(voice, (half, 0)))[0][half:]
        own, cross = (signal.correlate(s, voice)[len(voice) - 1 :][:512] for s in (voice, cleaned))
        kept = signal.fftconvolve(voice, linalg.solve_toeplitz(own, cross))[: len(voice)]
        found.append((decibels(kept, cleaned - kept), decibels(kept, voice)))
    assert (np.mean(found, axis=0) > (sdr + 3, level)).all()
