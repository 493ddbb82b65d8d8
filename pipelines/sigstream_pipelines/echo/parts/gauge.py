"""Running levels of the microphone and of the output."""

from math import log10

from sigstream_hardware.jit import kernel
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.echo.parts.frames import MIC, Spectrum, loudness, power

_SILENCE = 1e-10


class Gauge(Part):
    """`erle_db` is a mean of decibels: one of powers would show double talk for many seconds."""

    saved = ("_mic", "_out", "erle_db")

    def __init__(self, framing: Framing) -> None:
        self._loudness = loudness(framing)
        self._quickly, self._slowly = framing.seconds / 0.1, framing.seconds / 0.4
        self._mic = self._out = _SILENCE
        self.erle_db = 0.0

    @property
    def levels_db(self) -> tuple[float, float]:
        return 10 * log10(self._mic), 10 * log10(self._out)

    def update(self, spectra: Spectrum, cleaned: Spectrum, far_plays: bool) -> None:
        mic, out = _mean_squares(spectra, cleaned, self._loudness)
        self._mic += self._quickly * (mic - self._mic)
        self._out += self._quickly * (out - self._out)
        if far_plays:
            self.erle_db += self._slowly * (10 * log10(mic / out) - self.erle_db)


@kernel(nogil=False)
def _mean_squares(spectra: Spectrum, cleaned: Spectrum, weights: Floats) -> tuple[float, float]:
    mic = out = _SILENCE
    for k in range(len(cleaned)):
        mic += weights[k] * power(spectra[MIC, k])
        out += weights[k] * power(cleaned[k])
    return mic, out
