"""Runs simulated calls through the linear canceller, and keeps what the network must learn.

python -m benchmarks.echo.training.examples FOLDER FIRST COUNT
"""

import argparse
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from benchmarks.echo.peers import RATE
from benchmarks.echo.training.calls import Call, Simulator
from benchmarks.echo.training.voices import talkers
from sigstream_hardware.jit.kernels import kernel
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.fft.frames import window
from sigstream_pipelines.echo.framing import MIC_DELAY, Framing
from sigstream_pipelines.echo.fsu.core import DEFAULT_ALGORITHM
from sigstream_pipelines.echo.linear.history import OFFSET_HZ
from sigstream_pipelines.echo.linear.subtractor import Linear
from sigstream_pipelines.echo.suppressor.cues import BANDS, Cues, band_positions

FRAMING = Framing(RATE, 256)


def analysed(far: Floats, mic: Floats) -> tuple[Floats, np.ndarray]:
    """The cues and the linear canceller's spectrum, for each block."""
    linear, cues = Linear(FRAMING, DEFAULT_ALGORITHM), Cues(FRAMING)
    told, spectra, out = [], [], np.empty(FRAMING.block)
    for pair in np.reshape((far, mic), (2, -1, FRAMING.block)).swapaxes(0, 1):
        linear.prepare()
        _step(linear, cues, *pair, out)
        told.append(cues.values.copy())
        spectra.append(linear.blend.cleaned.copy())
    return np.array(told), np.array(spectra)


@kernel
def _step(linear: Linear, cues: Cues, far: Floats, mic: Floats, out: Floats) -> None:
    cleaned = linear.analyse(far, mic)
    cues.update(linear)
    linear.finish(cleaned, out)


def example(call: Call) -> dict[str, np.ndarray]:
    """The cues, and the band powers of what is left, of the voice, of the noise and of the echo."""
    cues, left = analysed(call.far, call.echo + call.near + call.noise)
    below, towards = band_positions(FRAMING)
    bands = np.maximum(0, 1 - abs((below + towards)[:, np.newaxis] - np.arange(BANDS)))
    flat = abs(signal.freqz([1], [1, -FRAMING.emphasis], FRAMING.bins, include_nyquist=True)[1])
    spectra = (left, *map(_spectra, (call.near, call.noise, call.echo)))
    powers = np.stack([abs(spectrum * flat) ** 2 @ bands for spectrum in spectra], axis=-1)
    return {"cues": cues.astype(np.float16), "powers": powers.astype(np.float32)}


def _spectra(sound: Floats) -> np.ndarray:
    """As the canceller sees a part of the microphone's signal."""
    pole = 1 - 2 * np.pi * OFFSET_HZ / RATE
    lifted = signal.lfilter(np.convolve([1, -1], [1, -FRAMING.emphasis]), [1, -pole], sound)
    late = np.pad(lifted, (FRAMING.block + MIC_DELAY, 0))
    frames = sliding_window_view(late, 2 * FRAMING.block)[:: FRAMING.block]
    return np.fft.rfft(frames * window(FRAMING.block))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("first", type=int)
    parser.add_argument("count", type=int)
    options = parser.parse_args()
    options.folder.mkdir(exist_ok=True)
    speech = options.folder / "talkers.npz"
    if not speech.exists():
        np.savez(speech, *talkers())
    people = list(np.load(speech).values())
    for seed in range(options.first, options.first + options.count):
        np.savez(options.folder / f"call-{seed:05}.npz", **example(Simulator(people, seed).call()))


if __name__ == "__main__":
    main()
