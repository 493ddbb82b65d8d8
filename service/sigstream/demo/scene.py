"""A simulated call: one voice from a loudspeaker in a room, and another now and then."""

from collections.abc import Iterator
from dataclasses import dataclass
from importlib.resources import files
from itertools import count, pairwise

import numpy as np
import soundfile

from sigstream.files.record import Record
from sigstream.files.sound import MESSAGES_A_SECOND, audio_record
from sigstream_pipelines.block import Floats

RATE = 16_000
FRAME = RATE // MESSAGES_A_SECOND

_LOOP_S = 16
_DEVICE_DELAY_S = 0.03
_REVERBERATION_S = 0.2  # The time that sound takes to fall by 60 dB.
_ECHO_GAIN = 0.7
_NEAR_GAIN = 0.8
_NOISE_DB = -70.0
# When the near end speaks in each loop, and from when to when in its clip.
_TURNS = ((5.0, 0.0, 3.5), (11.0, 3.5, 7.0))
_SPEECH_DB = -41.0
_LONGEST_PAUSE_FRAMES = 30


@dataclass(frozen=True)
class Scene:
    """One loop of the call. `speaking` is the truth about the near end, for each 10 ms."""

    far: Floats
    mic: Floats
    speaking: list[bool]

    def records(self) -> Iterator[Record]:
        """The intercom's messages, without end."""
        for seq in count():
            start = seq * FRAME % len(self.far)
            frame = slice(start, start + FRAME)
            yield audio_record(seq, RATE, {"far": self.far[frame], "mic": self.mic[frame]})


def simulate() -> Scene:
    random = np.random.default_rng(0)
    length = _LOOP_S * RATE
    far, near, talker = np.zeros(length), np.zeros(length), _clip("near")
    reading = _clip("far")
    far[: len(reading)] = reading
    for at, start, stop in _TURNS:
        words = talker[round(start * RATE) : round(stop * RATE)]
        near[round(at * RATE) :][: len(words)] = _NEAR_GAIN * words
    # The loop ends in silence, so a circular convolution is also right for the first time round.
    echo = np.fft.irfft(np.fft.rfft(far) * np.fft.rfft(_room(random), length))
    noise = random.normal(0, 10 ** (_NOISE_DB / 20), length)
    return Scene(far, echo + near + noise, _speaking(near))


def _clip(name: str) -> Floats:
    with (files("sigstream.demo") / f"{name}.flac").open("rb") as file:
        samples: Floats = soundfile.read(file)[0]
    samples -= samples.mean()
    return samples


def _room(random: np.random.Generator) -> Floats:
    """From loudspeaker to microphone: a delay, the direct sound, then as much again in decay."""
    t = np.arange(round(_REVERBERATION_S * RATE)) / RATE
    response = random.standard_normal(len(t)) * 10 ** (-3 * t / _REVERBERATION_S)
    response[0] = np.linalg.norm(response)
    response *= _ECHO_GAIN / np.linalg.norm(response)
    return np.concatenate((np.zeros(round(_DEVICE_DELAY_S * RATE)), response))


def _speaking(near: Floats) -> list[bool]:
    """The frames in which the talker alone is audible, and the short pauses between them."""
    power = (near.reshape(-1, FRAME) ** 2).mean(axis=1)
    audible = np.flatnonzero(power > 10 ** (_SPEECH_DB / 10))
    speaking = np.zeros(len(power), bool)
    for this, following in pairwise(audible):
        if following - this <= _LONGEST_PAUSE_FRAMES:
            speaking[this : following + 1] = True
    return [bool(frame) for frame in speaking]
