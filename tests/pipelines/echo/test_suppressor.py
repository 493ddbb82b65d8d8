"""The suppressor's kernels against NumPy, and what its cues can tell."""

from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage
from scipy.special import expit

from sigstream.streams.state_codec import unpack_state
from sigstream_hardware.jit.kernels import kernel
from sigstream_pipelines.echo import EchoCanceller
from sigstream_pipelines.echo.fft.frames import window
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.suppressor import weights
from sigstream_pipelines.echo.suppressor.bands import BANDS, Bands
from sigstream_pipelines.echo.suppressor.cues import CUES
from sigstream_pipelines.echo.suppressor.details import DETAILS
from sigstream_pipelines.echo.suppressor.network import HEADROOM, Network
from sigstream_pipelines.echo.suppressor.pitch import Pitch
from sigstream_pipelines.echo.suppressor.sound import Advance, Sound
from support.echo import RATE, decibels, hiss

step = kernel(lambda network, cues, details: network.step(cues, details))
average = kernel(lambda bands, values, means: bands.average(values, means))
take = kernel(lambda sound, spectrum: sound.take(spectrum))
advance_by = kernel(lambda advance, sound: advance.update(sound))
follow = kernel(lambda pitch, ripple, far: pitch.update(ripple, far))


def lstm(weights, name, news, memory):
    output, cell = memory
    w = {
        key: weights[f"{name}.{key}_l0"] for key in ("weight_ih", "weight_hh", "bias_ih", "bias_hh")
    }
    gates = news @ w["weight_ih"].T + output @ w["weight_hh"].T + w["bias_ih"] + w["bias_hh"]
    taken, kept, candidate, shown = np.split(gates, 4, -1)
    cell = expit(kept) * cell + expit(taken) * np.tanh(candidate)
    return expit(shown) * np.tanh(cell), cell


@pytest.mark.parametrize("rate", [4_000, 16_000, 48_000])
def test_the_network_follows_its_equations(rate):
    bands, rng = Bands(Framing(rate)), np.random.default_rng(0)
    compiled, w = Network(bands), weights.stored_weights()
    memory, overall = np.zeros((2, BANDS, weights.UNITS)), np.zeros((2, weights.OVERALL))

    def layer(name, inputs):
        return inputs @ w[f"{name}.weight"].T + w.get(f"{name}.bias", 0)

    for _ in range(5):
        cues = 0.5 * rng.standard_normal((CUES, BANDS), np.float32)
        details = rng.standard_normal((DETAILS, bands.voiced), np.float32)
        seen = np.maximum(0, layer("see", cues.T) + w["place"])
        told = seen[:, : weights.TOLD]
        overall = lstm(w, "overall", np.r_[told.ravel(), seen.mean(0)], overall)
        advice = layer("advise", overall[0]).reshape(BANDS, -1) + layer("broadcast", overall[0])
        edged = np.pad(told, ((1, 1), (0, 0)))
        memory = lstm(w, "band", np.hstack((seen, edged[:-2], edged[2:], advice)), memory)
        judged = np.maximum(0, layer("judge", memory[0]))
        between = bands.triangles.T @ judged
        fine = np.maximum(0, layer("brief", between[: bands.voiced]) + layer("inspect", details.T))
        verdicts = layer("decide", np.r_[judged, between])
        verdicts[BANDS:][: bands.voiced] += layer("refine", fine)
        step(compiled, cues, details)
        gains = np.c_[compiled.band_gains, compiled.bin_gains[:, : bands.bins]].T
        np.testing.assert_allclose(gains, np.minimum(1, HEADROOM * expit(verdicts)), atol=1e-3)


@pytest.mark.parametrize("rate", [4_000, 16_000, 48_000])
def test_a_bands_average_is_the_mean_under_its_triangle(rate):
    bands, means = Bands(Framing(rate)), np.empty(BANDS)
    values = bands.per_bin()
    values[: bands.bins] = np.random.default_rng(0).random(bands.bins)
    average(bands, values, means)
    sizes = bands.triangles.sum(axis=1)
    expected = (bands.triangles @ values[: bands.bins])[sizes > 0.1] / sizes[sizes > 0.1]
    expected = np.pad(expected, (0, BANDS - len(expected)), "edge")
    np.testing.assert_allclose(means, expected, rtol=8 * np.finfo(np.float32).eps)


def sounds(samples, bands):
    """Each frame in turn."""
    sound = Sound(bands)
    for start in range(0, len(samples) - 512, 256):
        take(sound, np.fft.rfft(samples[start : start + 512] * window(256)))
        yield sound


def vowel(pitch, seed=0):
    """Its harmonics are all as strong."""
    turns = np.outer(np.arange(1, 4000 // pitch), pitch * np.arange(2000) / RATE)
    phases = np.random.default_rng(seed).random((len(turns), 1))
    return np.sin(2 * np.pi * (turns + phases)).sum(axis=0) / np.sqrt(len(turns))


def test_a_ripple_sets_each_bin_against_its_neighbours():
    bands = Bands(Framing(RATE))
    (sound,) = sounds(hiss(600, 0.1), bands)
    power = sound.power[: bands.bins].astype(float)
    around = ndimage.uniform_filter1d(power, 7, mode="mirror")
    ripple = (power - around) / (power + around)
    np.testing.assert_allclose(sound.ripple[: bands.bins], ripple, atol=1e-6)


def test_the_advance_tells_a_tones_frequency_within_its_bin():
    bands = Bands(Framing(RATE))
    advance, turn = Advance(bands), 2 * np.pi * 1007 / RATE
    for sound in sounds(np.sin(turn * np.arange(2000)), bands):
        advance_by(advance, sound)
    assert complex(*advance.angle[:, 32]) == pytest.approx(np.exp(256j * turn), abs=0.01)
    assert advance.steadiness[32] > 0.99


@pytest.mark.parametrize(
    ("near", "far", "pitch_hz"), [(110, 190, 110), (205, 130, 205), (330, 150, 165)]
)
def test_the_pitch_is_the_near_voices_although_the_far_ends_is_as_loud(near, far, pitch_hz):
    framing = Framing(RATE)
    bands, played = Bands(framing), vowel(far, seed=1)
    pitch, heard = Pitch(framing, bands), vowel(near) + played + hiss(2000, 0.05)
    for error, source in zip(sounds(heard, bands), sounds(played, bands), strict=True):
        follow(pitch, error.ripple, source.ripple[: bands.voiced])
    comb = np.cos(2 * np.pi * np.arange(32) * RATE / 512 / pitch_hz)
    assert np.corrcoef(pitch.comb[:32], comb)[0, 1] > 0.95


def test_a_state_saved_with_another_network_keeps_its_path_and_gets_a_new_suppressor():
    far = hiss(24_000, 0.1)
    mic = 0.5 * np.roll(far, 1200) - 0.2 * np.roll(far, 1290) + hiss(len(far), 1e-4, seed=1)
    canceller = EchoCanceller(4_000, tail_ms=64, max_delay_ms=400, comfort_noise=False)
    canceller.restore(unpack_state((Path(__file__).parent / "doubles.state").read_bytes()))
    cleaned = np.r_[canceller.process(far[16_050:], mic[16_050:]), canceller.flush()]
    subtracted = decibels(mic[-len(cleaned) :], cleaned, 0, 0.5, 4_000)
    assert subtracted > 40
    assert decibels(mic[-len(cleaned) :], cleaned, 1.2, 1.8, 4_000) > subtracted + 10
