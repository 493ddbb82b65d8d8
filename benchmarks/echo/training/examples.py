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
from sigstream_pipelines.echo.suppressor.bands import BANDS, Bands
from sigstream_pipelines.echo.suppressor.cues import CUES, Cues

CUE_STEPS = 40  # Cues are kept as bytes, in this many steps to a unit.
NARROW_EVERY = 14  # One call in so many is at 8 kHz.


def analysed(far: Floats, mic: Floats, framing: Framing) -> tuple[Floats, np.ndarray]:
    """The cues and the linear canceller's spectrum, for each block."""
    linear, cues = Linear(framing, DEFAULT_ALGORITHM), Cues(framing, Bands(framing))
    blocks = np.array((far, mic), float).reshape(2, -1, framing.block).swapaxes(0, 1).copy()
    told = np.empty((len(blocks), BANDS, CUES), np.float32)
    spectra, out = np.empty((len(blocks), framing.bins), np.complex64), np.empty(framing.block)
    linear.enter()
    for index, block in enumerate(blocks):
        linear.prepare()
        _step(linear, cues, block, out)
        told[index], spectra[index] = cues.values, linear.blend.cleaned
    return told, spectra


@kernel
def _step(linear: Linear, cues: Cues, block: Floats, out: Floats) -> None:
    cleaned = linear.analyse(block)
    cues.update(linear)
    linear.finish(cleaned, out)


def example(call: Call, rate: int) -> dict[str, np.ndarray]:
    """The cues, and band powers: of what the linear canceller left, and of each part of that."""
    framing = Framing(rate)
    if rate != RATE:
        call = Call(*(soxr.resample(sound, RATE, rate) for sound in call))
    cues, left = analysed(call.far, call.echo + call.near + call.noise, framing)
    voice, noise = _spectra(call.near, framing), _spectra(call.noise, framing)
    bands = (Bands(framing).triangles * loudness(framing)).T.astype(np.float32)
    parts = {"left": left, "voice": voice, "noise": noise, "residual": left - voice - noise}
    return {name: abs(spectra) ** 2 @ bands for name, spectra in parts.items()} | {
        "shared": (left * voice.conj()).real @ bands,
        "echo": np.mean(call.echo**2),
        "cues": np.rint(cues * CUE_STEPS).astype(np.int8),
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
        made = example(Simulator(recordings, seed).call(), RATE if seed % NARROW_EVERY else 8000)
        np.savez(unfinished := options.folder / f"unfinished-{seed}.npz", **made)
        unfinished.rename(options.folder / f"call-{seed:05}.npz")


if __name__ == "__main__":
    main()
