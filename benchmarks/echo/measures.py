"""How well an echo was cancelled, and what it cost the near voice."""

import numpy as np
from scipy import linalg, signal

from benchmarks.echo.peers import RATE
from sigstream_pipelines.block import Floats

FORGIVEN_TAPS = 512
_HIGH_PASS = signal.butter(4, 150, "highpass", fs=RATE, output="sos")


def seconds(start: float, stop: float | None = None) -> slice:
    return slice(round(start * RATE), None if stop is None else round(stop * RATE))


def high_passed(samples: Floats) -> Floats:
    """Without what is below 150 Hz."""
    return signal.sosfilt(_HIGH_PASS, samples)


def erle(mic: Floats, cleaned: Floats, span: slice = slice(None)) -> float:
    """Microphone over output energy in decibels, both high-passed."""
    return _ratio(high_passed(mic)[span], high_passed(cleaned)[span])


def sdr(voice: Floats, cleaned: Floats) -> float:
    """The part of the output that a fixed short filter of the voice explains, over the rest."""
    kept = explained(voice, cleaned, FORGIVEN_TAPS)
    return _ratio(kept, cleaned - kept)


def level(voice: Floats, cleaned: Floats) -> float:
    """That part over the voice."""
    return _ratio(explained(voice, cleaned, FORGIVEN_TAPS), voice)


def explained(source: Floats, heard: Floats, taps: int, ridge: float = 0.0) -> Floats:
    """The filtered source that is closest to what was heard."""
    lags = slice(len(source) - 1, len(source) - 1 + taps)
    own, cross = (signal.correlate(other, source, method="fft")[lags] for other in (source, heard))
    own[0] *= 1 + ridge
    return signal.fftconvolve(source, linalg.solve_toeplitz(own, cross))[: len(heard)]


def mos(far: Floats, mic: Floats, cleaned: Floats) -> tuple[float, float]:
    """AECMOS's predictions of listeners' scores in double talk: for echo, and for the voice."""
    from speechmos import aecmos

    clips = {"lpb": far, "mic": mic, "enh": np.clip(cleaned, -1, 1)}
    scores = aecmos.run(clips, RATE, talk_type="dt")
    return scores["echo_mos"], scores["deg_mos"]


def _ratio(first: Floats, second: Floats) -> float:
    return float(10 * np.log10((first @ first) / (second @ second + 1e-30)))
