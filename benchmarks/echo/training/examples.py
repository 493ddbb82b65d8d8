"""Runs simulated calls through the linear canceller, and keeps what the network must learn.

python -m benchmarks.echo.training.examples DATA FOLDER FIRST COUNT
"""

import argparse
from pathlib import Path

import numpy as np
import soxr
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, signal

from benchmarks.echo.peers import RATE
from benchmarks.echo.training import sounds
from benchmarks.echo.training.calls import Call, Simulator
from sigstream_hardware.jit.kernels import kernel
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.fft.frames import loudness, window
from sigstream_pipelines.echo.framing import MIC_DELAY, Framing
from sigstream_pipelines.echo.fsu.core import DEFAULT_ALGORITHM
from sigstream_pipelines.echo.linear.history import OFFSET_HZ
from sigstream_pipelines.echo.linear.subtractor import Linear
from sigstream_pipelines.echo.suppressor.bands import Bands
from sigstream_pipelines.echo.suppressor.cues import Cues

CUE_STEPS = 40  # Cues are kept as bytes, in this many steps to a unit.
RATES = (8000, 24_000, *[RATE] * 14)  # Calls take turns. The second has wider bins, as 48 kHz does.
FRAMES = 768
SAMPLED = 40  # Of a call's voiced bins. All are treated alike, so a few can teach for the rest.


def analysed(far: Floats, mic: Floats, framing: Framing) -> tuple[np.ndarray, ...]:
    """The cues, the details and the linear canceller's spectrum, for each block."""
    linear, cues = Linear(framing, DEFAULT_ALGORITHM), Cues(framing, Bands(framing))
    blocks = np.array((far, mic), float).reshape(2, -1, framing.block).swapaxes(0, 1).copy()
    out, seen = np.empty(framing.block), []
    linear.enter()
    for block in blocks:
        linear.prepare()
        _step(linear, cues, block, out)
        seen.append(
            (cues.values.T.copy(), cues.details.values.T.copy(), linear.blend.cleaned.copy())
        )
    return tuple(map(np.array, zip(*seen, strict=True)))


@kernel
def _step(linear: Linear, cues: Cues, block: Floats, out: Floats) -> None:
    cleaned = linear.analyse(block)
    cues.update(linear)
    linear.finish(cleaned, out)


def example(call: Call, rate: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The cues, and the powers of what the linear canceller left and of each part of that.

    Powers are those of the bands, and then of the sampled bins, each as if it filled its band.
    """
    framing = Framing(rate)
    if rate != RATE:
        call = Call(*(soxr.resample(sound, RATE, rate)[: FRAMES * framing.block] for sound in call))
    cues, details, left = analysed(call.far, call.echo + call.near + call.noise, framing)
    voice, noise = _spectra(call.near, framing), _spectra(call.noise, framing)
    triangles = Bands(framing).triangles
    widths = triangles.sum(axis=1) @ triangles
    odds = widths[: details.shape[1]] ** -0.7
    bins = np.sort(rng.choice(len(odds), SAMPLED, replace=False, p=odds / odds.sum()))
    sums = (np.vstack((triangles, np.diag(widths)[bins])) * loudness(framing)).T.astype(np.float32)
    parts = {"left": left, "voice": voice, "noise": noise, "residual": left - voice - noise}
    powers = {name: abs(spectra) ** 2 for name, spectra in parts.items()}
    powers["shared"] = (left * voice.conj()).real
    return {name: power.astype(np.float32) @ sums for name, power in powers.items()} | {
        "echo": np.mean(call.echo**2),
        "cues": np.rint(cues * CUE_STEPS).astype(np.int8),
        "details": np.rint(details[:, bins] * CUE_STEPS).astype(np.int8),
        "triangles": triangles[:, bins].T.astype(np.float32),
    }


def _spectra(sound: Floats, framing: Framing) -> np.ndarray:
    """As the canceller sees a part of the microphone's signal."""
    pole, block = 1 - 2 * np.pi * OFFSET_HZ / framing.rate, framing.block
    lifted = signal.lfilter(np.convolve([1, -1], [1, -framing.emphasis]), [1, -pole], sound + 1e-12)
    frames = sliding_window_view(np.pad(lifted, (block + MIC_DELAY, 0)), 2 * block)[::block]
    return fft.rfft((frames * window(block)).astype(np.float32))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("first", type=int)
    parser.add_argument("count", type=int)
    options = parser.parse_args()
    options.folder.mkdir(exist_ok=True)
    recordings = sounds.load(options.data / "training", options.folder)
    for seed in range(options.first, options.first + options.count):
        call = Simulator(recordings, seed).call()
        made = example(call, RATES[seed % len(RATES)], np.random.default_rng(seed))
        np.savez(unfinished := options.folder / f"unfinished-{seed}.npz", **made)
        unfinished.rename(options.folder / f"call-{seed:05}.npz")


if __name__ == "__main__":
    main()
