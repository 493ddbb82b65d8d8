"""The simulated scene, with one trouble of real devices at a time."""

from pathlib import Path

import numpy as np
import soundfile
import soxr
from scipy import signal

from benchmarks.echo.measures import erle, high_passed, level, sdr, seconds
from benchmarks.echo.peers import RATE, Canceller
from benchmarks.echo.scenes import LENGTH, NEAR_JOINS, given_scene, read
from sigstream_pipelines.block import Floats

TIME = np.arange(LENGTH) / RATE


def troubles(data: Path, cancel: Canceller) -> dict[str, str]:
    scene, hiss = given_scene(data), np.random.default_rng(0).standard_normal(LENGTH)
    far, echo, voice = scene.far, scene.mic - scene.near, scene.near[seconds(NEAR_JOINS)]
    row = {}

    turned = np.where(TIME < NEAR_JOINS - 0.5, echo, 0.1 * echo) + 0.1 * scene.near
    command = seconds(NEAR_JOINS, NEAR_JOINS + 2)
    row["turned down 20 dB: a command's level"] = level(
        0.1 * scene.near[command], cancel(far, turned)[command]
    )
    late = scene.delayed(1400).mic
    row["1.4 s late: ERLE"] = erle(late, cancel(far, late), seconds(8, NEAR_JOINS))
    muted = np.where((TIME > 6) & (TIME < 16), 3e-5 * hiss, echo)
    row["muted for 10 s: ERLE in the next 3 s"] = erle(muted, cancel(far, muted), seconds(16, 19))

    bursts = far * (TIME % 8 < 4)
    noisy = _through(bursts, read(data / "rooms" / "office.wav")) + 0.001 * hiss
    seconds_db = 10 * np.log10(np.mean(high_passed(cancel(bursts, noisy)).reshape(24, -1) ** 2, 1))
    row["steady background: its deepest dip"] = seconds_db[[7, 15, 23]].mean() - seconds_db.min()

    alone = voice + 0.003 * voice.std() * hiss[: len(voice)]
    cleaned = cancel(far[: len(voice)], alone)
    row["headset: the first second's level"] = level(alone[:RATE], cleaned[:RATE])
    row["headset: SDR"] = sdr(alone, cleaned)
    return {name: f"{value:.1f}" for name, value in row.items()}


def stereo_scenes(data: Path) -> dict[str, tuple[Floats, Floats]]:
    """Far with two columns, and mic, for two talkers and for each piece of music."""
    scene = given_scene(data)
    fars = {"two talkers": np.c_[scene.far, np.resize(scene.near[seconds(NEAR_JOINS)], LENGTH)]}
    for path in sorted((data / "training" / "music").glob("*.opus")):
        music, rate = soundfile.read(path, start=240_000, frames=25 * 48_000)
        fars[path.stem] = soxr.resample(music, rate, RATE)[:LENGTH]
    rooms = [read(data / "rooms" / f"{name}.wav") for name in ("meeting", "booth")]
    hiss = np.random.default_rng(0).normal(0, 4e-4, LENGTH)
    return {name: (far, sum(map(_through, far.T, rooms)) + hiss) for name, far in fars.items()}


def _through(far: Floats, room: Floats) -> Floats:
    echo = signal.fftconvolve(far, room)[:LENGTH]
    return 0.03 * echo / echo.std()
