"""CPU seconds for a second of 16 kHz audio, beside the peers, and the memory of a stream.

python -m benchmarks.echo.speed DATA [canceller] [filter] [memory]
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from math import log2
from pathlib import Path

import numba
import numpy as np

from benchmarks.echo import peers
from benchmarks.echo.peers import RATE
from benchmarks.echo.scenes import call
from sigstream.streams.state_codec import pack_state
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo import EchoCanceller, FsuFilter, Ftf

BLOCK = 256
ALGORITHMS = ("fsu-rls", "fsu-ftf")


def costs(
    runs: dict[str, Callable], far: Floats, mic: Floats, repeats: int = 9
) -> dict[str, float]:
    """The best of some turns, taken in rotation, after one to warm up."""
    best = dict.fromkeys(runs, np.inf)
    for run in runs.values():
        run(far[:RATE], mic[:RATE])
    for _ in range(repeats):
        for name, run in runs.items():
            start = time.process_time()
            run(far, mic)
            best[name] = min(best[name], (time.process_time() - start) * RATE / len(mic))
    return best


def canceller(far: Floats, mic: Floats) -> None:
    runs = {
        "aec3": peers.aec3_unwrapped,
        "speex-suppressor": peers.CANCELLERS["speex-suppressor"],
        "sigstream": _whole,
        "sigstream, in 10 ms pieces": peers.ours,
        "sigstream-linear": partial(_whole, suppress=False),
        "sigstream, fsu-ftf": partial(_whole, algorithm="fsu-ftf"),
        "sigstream, max_delay_ms = 250": partial(_whole, max_delay_ms=250),
        "sigstream, far_channels = 2": partial(_whole, far_channels=2),
    }
    found = costs(runs, far, mic, repeats=5)
    print("| canceller | CPU s/s | over AEC3 |\n|---|---|---|")
    for name, cost in found.items():
        print(f"| {name} | {cost:.4f} | {cost / found['aec3']:.2f} |")


def bare_filter(far: Floats, mic: Floats) -> None:
    """Each FSU run includes its share of rebuilds: the clip is repeated to span one."""
    print(
        "| taps | SpeexDSP | FSU RLS | FSU FTF | FTF | multiplications: FSU RLS | FSU FTF | FTF |"
    )
    print("|---" * 8 + "|")
    _check_compiled_ftf(far[:2000], mic[:2000])
    for taps in (1024, 2048, 4096, 8192, 16384):
        runs = {name: partial(_fsu, taps=taps - 1, algorithm=name) for name in ALGORITHMS}
        runs = {"speex": partial(peers.speex, taps=taps), **runs}
        length = 41 * max(taps, 4096)
        found = costs(runs, np.resize(far, length), np.resize(mic, length), repeats=2)
        plain = partial(_compiled_ftf, taps=taps - 1)
        found |= costs({"ftf": plain}, far[:RATE], mic[:RATE], repeats=1)
        cells = [f"{cost:.4f}" for cost in found.values()]
        cells += [f"{count / (taps - 1):.2f}N" for count in _multiplications(taps - 1)]
        print(f"| {taps:,} | {' | '.join(cells)} | 7N |")


def memory(far: Floats, mic: Floats) -> None:
    peers.ours(far[:RATE], mic[:RATE])
    tracemalloc.start()
    stream = EchoCanceller(RATE)
    for at in range(0, len(mic), peers.FRAME):
        stream.process(far[at : at + peers.FRAME], mic[at : at + peers.FRAME])
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    saved = len(pack_state(stream.save()))
    print(f"Held: {held / 1e6:.2f} MB, {peak / 1e6:.2f} at most; saved: {saved / 1e6:.2f}.")


def _multiplications(n: int) -> tuple[float, float]:
    """A sample's count by the paper: Table I for FSU RLS, and section 5 for FSU FTF."""
    transform, partitions = log2(2 * BLOCK), (n + 1) / BLOCK
    return (
        (20 + 8 * partitions) * transform + 34 * n / BLOCK + 5.5 * BLOCK,
        (17 + 8 * partitions) * transform + 32 * n / BLOCK + 10 * BLOCK,
    )


def _whole(far: Floats, mic: Floats, **settings) -> None:
    """In one call, as AEC3 takes it."""
    EchoCanceller(RATE, **settings).process(far, mic)


def _fsu(far: Floats, mic: Floats, taps: int, algorithm: str) -> None:
    FsuFilter(taps, block=BLOCK, algorithm=algorithm).process(far, mic)


@numba.njit(fastmath=True)
def _compiled_ftf(far: Floats, mic: Floats, taps: int) -> Floats:
    """`Ftf` in vector code, so that the comparison is of algorithms. It has no rebuild."""
    forgetting, prior = 1 - 1 / (10 * taps), 0.01
    a, b, w = np.zeros(taps + 1), np.zeros(taps + 1), np.zeros(taps + 1)
    gains, backwards = np.zeros(len(far) + taps + 1), np.zeros(len(far) + taps)
    for n in range(len(far)):
        backwards[len(far) - 1 - n] = far[n]
    a[0] = b[taps] = gamma = 1.0
    alpha, beta = prior * forgetting**taps, prior
    for n in range(len(far)):
        x, c = backwards[len(far) - 1 - n :], gains[len(far) - n :]
        e, r, error = 0.0, 0.0, mic[n]
        for k in range(taps + 1):
            e, r, error = e + a[k] * x[k], r + b[k] * x[k], error - w[k] * x[k]
        c0, c1, to_a = -e / (forgetting * alpha), r / (forgetting * beta), e * gamma
        gamma = 1 / (1 / gamma - c0 * e - c1 * r)
        alpha, beta = forgetting * alpha + e * to_a, forgetting * beta + r * r * gamma
        for k in range(taps + 1):
            gain = c[k] + c0 * a[k] + c1 * b[k]
            a[k] += to_a * c[k]
            b[k] += r * gamma * gain
            w[k] -= error * gamma * gain
            c[k] = gain
    return w[:taps]


def _check_compiled_ftf(far: Floats, mic: Floats) -> None:
    reference = Ftf(255, 1 - 1 / 2550, 0.01)
    reference.process(far, mic)
    np.testing.assert_allclose(_compiled_ftf(far, mic, 255), reference.weights, atol=1e-8)


def main() -> None:
    parts = {"canceller": canceller, "filter": bare_filter, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    options = parser.parse_args()
    for part in options.parts or parts:
        parts[part](*call(options.data, "double-talk-a"))


if __name__ == "__main__":
    main()
