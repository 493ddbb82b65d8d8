"""Hours of speech, silence, tones and level jumps through the linear canceller or the bare filter.

python -m benchmarks.echo.stability DATA ALGORITHM [--hours 2] [--bare]

Every five minutes start with the same two minutes of speech, and ERLE is taken over the second.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy import signal

from benchmarks.echo.measures import erle, seconds
from benchmarks.echo.peers import RATE
from benchmarks.echo.scenes import given_scene, read
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo import EchoCanceller, FsuFilter

ROUND = 300  # Seconds.


def trial(speech: Floats, rng: np.random.Generator) -> Floats:
    """Twenty seconds of something hard."""
    time = np.arange(20 * RATE) / RATE
    talk = np.resize(np.roll(speech, rng.integers(len(speech))), len(time))
    tones = np.sin(2 * np.pi * np.outer(rng.uniform(50, 7000, 2), time))
    choices = (
        0 * talk,
        rng.normal(0, 1e-4, len(time)),
        0.9 * tones[0],
        0.2 * tones.sum(0),
        signal.sosfilt(signal.butter(10, (300, 3400), "band", fs=RATE, output="sos"), talk),
        talk * np.repeat(10 ** rng.uniform(-3, 0.7, 10), 2 * RATE),
        talk + 0.3,
    )
    return np.clip(choices[rng.integers(len(choices))], -1, 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("algorithm", choices=("fsu-rls", "fsu-ftf"))
    parser.add_argument("--hours", type=float, default=2)
    parser.add_argument("--bare", action="store_true", help="run FsuFilter alone")
    options = parser.parse_args()
    speech, room = given_scene(options.data).far, read(options.data / "rooms" / "meeting.wav")
    room *= 0.5 / np.linalg.norm(room)
    noise = 0.01 * signal.fftconvolve(speech, room).std()
    if options.bare:
        subject = FsuFilter(4095, algorithm=options.algorithm)
    else:
        subject = EchoCanceller(RATE, suppress=False, algorithm=options.algorithm)
    rng, ringing, erles = np.random.default_rng(0), np.zeros(len(room) - 1), []
    rounds = round(options.hours * 3600 / ROUND)
    for index in range(rounds + 1):
        trials = [trial(speech, rng) for _ in range(9 * (index < rounds))]
        far = np.concatenate((np.resize(speech, 120 * RATE), *trials))
        echo = signal.oaconvolve(far, room)
        echo[: len(ringing)] += ringing
        mic, ringing = echo[: len(far)] + rng.normal(0, noise, len(far)), echo[len(far) :]
        cleaned = subject.process(far, mic)
        cleaned = cleaned.block if options.bare else cleaned
        if not np.isfinite(cleaned).all():
            raise SystemExit(f"not finite after {index * ROUND} s")
        erles.append(erle(mic, cleaned, seconds(60, 119)))
        print(
            f"{index * ROUND // 60} min: {erles[-1]:.2f} dB, {subject.rebuilds} rebuilds",
            flush=True,
        )
    print(f"first {erles[0]:.2f} dB, last {erles[-1]:.2f}, worst {min(erles):.2f}")


if __name__ == "__main__":
    main()
