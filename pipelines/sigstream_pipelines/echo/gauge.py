"""Running levels of the microphone and of the output."""

from math import log10

from sigstream_hardware.jit.classes import Compiled, Spectra, Spectrum, Vector
from sigstream_pipelines.echo.fft.frames import MIC, loudness, power
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.part import Part

_SILENCE = 1e-10


class Gauge(Part, Compiled):
    """`erle_db` is a mean of decibels: one of powers would show double talk for many seconds."""

    saved = ("_mic", "_out", "erle_db")

    erle_db: float
    _mic: float
    _out: float
    _loudness: Vector
    _quickly: float
    _slowly: float

    def __init__(self, framing: Framing) -> None:
        self._loudness = loudness(framing)
        self._quickly, self._slowly = framing.seconds / 0.1, framing.seconds / 0.4
        self._mic = self._out = _SILENCE
        self.erle_db = 0.0

    @property
    def levels_db(self) -> tuple[float, float]:
        return 10 * log10(self._mic), 10 * log10(self._out)

    def update(self, spectra: Spectra, cleaned: Spectrum, far_plays: bool) -> None:
        mic = out = _SILENCE
        for k in range(len(cleaned)):
            mic += self._loudness[k] * power(spectra[MIC, k])
            out += self._loudness[k] * power(cleaned[k])
        self._mic += self._quickly * (mic - self._mic)
        self._out += self._quickly * (out - self._out)
        if far_plays:
            self.erle_db += self._slowly * (10 * log10(mic / out) - self.erle_db)
