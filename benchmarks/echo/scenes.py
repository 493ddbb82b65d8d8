"""The recordings, and more scenes made from measured rooms."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import soundfile
import soxr
from scipy import signal

from benchmarks.echo.measures import seconds
from benchmarks.echo.peers import RATE
from sigstream_pipelines.block import Floats

LENGTH = 24 * RATE
NEAR_JOINS = 16
# The recordings on which the design and the weights were chosen. The others are reported apart.
CHOSEN_ON = {
    *(f"devices/far-only-{number}" for number in (1, 3, 5)),
    *(f"calls/{name}" for name in ("double-talk-a", "double-talk-b-moving", "long-double-talk")),
    *(f"calls/{name}" for name in ("far-only-moving", "near-only")),
}
ROOMS = ("booth", "office", "meeting", "kitchen-phone")


@dataclass(frozen=True)
class Scene:
    """The far end alone, then double talk. `near` is the voice in `mic`."""

    far: Floats
    mic: Floats
    near: Floats

    def drifting(self, ppm: float) -> "Scene":
        """With a microphone whose clock runs fast by `ppm`."""
        mic, near = (soxr.resample(s, RATE, RATE * (1 + ppm / 1e6), "VHQ") for s in self._heard)
        return replace(self, mic=_fitted(mic), near=_fitted(near))

    def delayed(self, ms: float, after: float = 0) -> "Scene":
        """With the echo later by `ms`, from `after` seconds on."""
        echo, start = self.mic - self.near, round(after * RATE)
        late = np.pad(echo, (round(ms * RATE / 1000), 0))
        return replace(self, mic=np.r_[echo[:start], late[start:LENGTH]] + self.near)

    @property
    def _heard(self) -> tuple[Floats, Floats]:
        return self.mic, self.near


def read(path: Path) -> Floats:
    return soundfile.read(path)[0]


def call(data: Path, name: str, folder: str = "calls") -> tuple[Floats, Floats]:
    far, mic = (read(data / folder / f"{name}.{side}.flac") for side in ("far", "mic"))
    return far[: len(mic)], mic[: len(far)]


def solos(data: Path) -> Iterator[tuple[str, Floats, Floats]]:
    """Every recorded stretch in which the far end plays alone: its name, far and mic."""
    for folder in ("calls", "devices"):
        for pattern, span in (("far-only*", slice(None)), ("long*", seconds(0, 12))):
            for path in sorted((data / folder).glob(f"{pattern}.far.flac")):
                name = path.name.removesuffix(".far.flac")
                far, mic = call(data, name, folder)
                yield f"{folder}/{name}", far[span], mic[span]


def interruptions(data: Path, under_db: float) -> Iterator[tuple[str, Scene]]:
    """Each device's echo, with a voice this far under it in the second half."""
    talk = given_scene(data).near[seconds(NEAR_JOINS)]
    for name, far, mic in solos(data):
        if name.startswith("devices/far-only"):
            half = len(mic) // 2
            voice = np.resize(talk, len(mic) - half)
            voice *= np.sqrt(np.mean(mic[half:] ** 2) / np.mean(voice**2) / 10 ** (under_db / 10))
            near = np.pad(voice, (half, 0))
            yield name, Scene(far, mic + near, near)


def given_scene(data: Path) -> Scene:
    return Scene(*(read(data / "scene" / f"{name}.flac") for name in ("far", "mic", "near")))


def more_scenes(data: Path) -> Iterator[tuple[str, Scene]]:
    """Other talkers, rooms and levels, and the troubles of real devices."""
    talkers = [call(data, name)[0] for name in ("far-only-moving", "far-only-clipped")]
    talkers += [np.tile(call(data, name)[0], 3) for name in ("double-talk-a", "double-talk-b")]
    voice = given_scene(data).near[seconds(NEAR_JOINS)]
    rooms = [read(data / "rooms" / f"{name}.wav") for name in ROOMS]
    for index, name in enumerate(ROOMS):
        far = _fitted(talkers[index])
        yield name, _mixed(far, _echo(far, rooms[index]), voice, 5 * index - 10)
    far, other = _fitted(talkers[2]), _fitted(talkers[0])
    office, booth = _echo(far, rooms[1]), _echo(other, rooms[0])
    yield "office, noise 20 dB down", _mixed(far, office, voice, noise_db=-20)
    yield "office, 200 ppm, 480 ms", _mixed(far, office, voice).delayed(480).drifting(200)
    yield "booth, -200 ppm, 40 ms", _mixed(other, booth, voice).delayed(40).drifting(-200)
    yield "booth, 120 ms jump at 5 s", _mixed(other, booth, voice).delayed(120, after=5)
    moved = np.where(np.arange(LENGTH) < 5 * RATE, office, _echo(far, rooms[2]))
    yield "office, another room at 5 s", _mixed(far, moved, voice)
    driven = np.tanh(other / (4 * other.std()))
    yield "booth, overdriven loudspeaker", _mixed(other, _echo(driven, rooms[0]), voice)
    talk = _mixed(far, office, voice)
    early = np.pad(talk.near[seconds(NEAR_JOINS, 22)], (0, LENGTH - 6 * RATE))
    yield "office, double talk until 6 s", replace(talk, mic=talk.mic + early)


def _echo(far: Floats, room: Floats) -> Floats:
    echo = signal.fftconvolve(far, room)[:LENGTH]
    return 0.03 * echo / echo.std()


def _mixed(
    far: Floats, echo: Floats, voice: Floats, near_db: float = 0, noise_db: float = -40
) -> Scene:
    near = np.r_[np.zeros(NEAR_JOINS * RATE), voice / voice.std()] * 10 ** (near_db / 20)
    noise = np.random.default_rng(0).standard_normal(LENGTH) * 10 ** (noise_db / 20)
    return Scene(far, echo + (near + noise) * echo.std(), near * echo.std())


def _fitted(samples: Floats) -> Floats:
    return np.pad(samples[:LENGTH], (0, max(0, LENGTH - len(samples))))
