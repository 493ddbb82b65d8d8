"""What a filter chosen with hindsight could remove from each recording, and what stands in its way.

python -m benchmarks.echo.hindsight DATA

Each column is ERLE over the second half of the far end's solo. "fixed" is the best filter of 4,096
taps, at the best steady drift. The next four each add one freedom to it. A least-squares fit also
takes a share of the noise, equal to its share of the samples, and that is put back.
"""

import argparse
from pathlib import Path

import numpy as np
import soxr

from benchmarks.echo.measures import explained, high_passed
from benchmarks.echo.peers import RATE, ours
from benchmarks.echo.scenes import solos
from sigstream_pipelines.block import Floats

TAPS, LEAD, RIDGE = 4096, 128, 1e-6


def aligned(far: Floats, mic: Floats) -> Floats:
    """The far end at the drift that gives the sharpest correlation, just ahead of its echo."""

    def match(ppm: float) -> tuple[float, int, Floats]:
        played = np.resize(soxr.resample(far, RATE, RATE * (1 + ppm / 1e6)), len(far))
        cross = np.fft.rfft(mic, 2**19) * np.fft.rfft(played, 2**19).conj()
        heights = abs(np.fft.irfft(cross / (abs(cross) + 1e-12), 2**20)[: RATE // 2])
        return heights.max(), int(heights.argmax()) // 2, played

    coarse = max(range(-150, 151, 25), key=lambda ppm: match(ppm)[0])
    _, lag, played = max((match(coarse + ppm) for ppm in range(-12, 13, 2)), key=lambda m: m[0])
    return np.roll(played, lag - LEAD)


def left_by_pieces(left: Floats, sources: list[Floats], length: int) -> Floats:
    """What remains when each piece of `length` samples gets its own mix of the sources."""
    count = len(left) // length * length
    rows = np.stack(sources, axis=1)[:count].reshape(-1, length, len(sources))
    pieces = left[:count].reshape(-1, length, 1)
    rest = (pieces - rows @ (np.linalg.pinv(rows, 1e-5) @ pieces)).ravel()
    return np.r_[rest / np.sqrt(1 - len(sources) / length), left[count:]]


def row(far: Floats, mic: Floats) -> dict[str, float]:
    played, heard = aligned(far, mic), high_passed(mic)
    echo = explained(high_passed(played), heard, TAPS, RIDGE)
    left = (heard - echo) / np.sqrt(1 - TAPS / len(heard))
    bent = left.copy()
    for curve in (abs(played), played * abs(played), played**3):
        bent -= explained(high_passed(curve), bent, 512, RIDGE)
    half = slice(len(mic) // 2, None)
    frames = np.mean(heard[: len(heard) // 1024 * 1024].reshape(-1, 1024) ** 2, axis=1)
    rests = {
        "sigstream-linear": high_passed(ours(far, mic, suppress=False)),
        "fixed": left,
        "distortion": bent / np.sqrt(1 - 3 * 512 / len(heard)),
        "gain, each 32 ms": left_by_pieces(left, [echo], 512),
        "delay, each 128 ms": left_by_pieces(left, [np.gradient(echo)], 2048),
        "path, each 0.5 s": left_by_pieces(left, [np.roll(echo, n) for n in range(-16, 48)], 8000),
        "background": np.full(len(mic), np.sqrt(np.quantile(frames, 0.05))),
    }
    power = np.mean(heard[half] ** 2)
    return {name: 10 * np.log10(power / np.mean(r[half] ** 2 + 1e-12)) for name, r in rests.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    for index, (name, far, mic) in enumerate(solos(parser.parse_args().data)):
        found = row(far, mic)
        if not index:
            print(f"| clip | {' | '.join(found)} |\n|---{'|---' * len(found)}|")
        print(f"| {name} | {' | '.join(f'{value:.1f}' for value in found.values())} |", flush=True)


if __name__ == "__main__":
    main()
