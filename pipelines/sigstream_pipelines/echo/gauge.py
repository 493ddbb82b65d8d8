"""Running levels of the signals, and the troubles that a user should be told of."""

from math import ceil, log10

from sigstream_hardware.jit.classes import Compiled, Spectra, Spectrum, Vector
from sigstream_pipelines.echo.fft.frames import FAR, MIC, loudness, power
from sigstream_pipelines.echo.framing import MIC_DELAY, Framing
from sigstream_pipelines.echo.linear.delay import SEARCH_EVERY, SURE_IF_REPEATED
from sigstream_pipelines.echo.linear.subtractor import Linear
from sigstream_pipelines.echo.part import Part

_SILENCE = 1e-10
_LEVEL_S, _ERLE_S = 0.1, 0.4  # A syllable, and a word.

_LOUD_FAR, _LOUD_MIC = 10**-4.5, 10**-5.0  # Of full scale: quiet speech, and its faint echo.
# Seconds of both being loud with no sign of an echo. Near speech can hide one for a while.
_NEVER_FOUND_S, _LOST_S = 4.0, 20.0
_EARLY_SEARCHES = 8  # About a second.
_SPARE_MS = 20  # Added to the advised look-ahead, for an echo's onset and for drift.


class Gauge(Part, Compiled):
    """`erle_db` is a mean of decibels: one of powers would show double talk for many seconds."""

    saved = ("_far", "_mic", "_out", "erle_db")

    erle_db: float
    _far: float
    _mic: float
    _out: float
    _loudness: Vector
    _quickly: float
    _slowly: float

    def __init__(self, framing: Framing) -> None:
        self._loudness = loudness(framing)
        self._quickly, self._slowly = framing.seconds / _LEVEL_S, framing.seconds / _ERLE_S
        self._far = self._mic = self._out = _SILENCE
        self.erle_db = 0.0

    @property
    def levels_db(self) -> tuple[float, float]:
        return 10 * log10(self._mic), 10 * log10(self._out)

    @property
    def both_loud(self) -> bool:
        return self._far > _LOUD_FAR and self._mic > _LOUD_MIC

    def update(self, spectra: Spectra, cleaned: Spectrum, far_plays: bool) -> None:
        far = mic = out = _SILENCE
        for k in range(len(cleaned)):
            far += self._loudness[k] * power(spectra[FAR, k])
            mic += self._loudness[k] * power(spectra[MIC, k])
            out += self._loudness[k] * power(cleaned[k])
        self._far += self._quickly * (far - self._far)
        self._mic += self._quickly * (mic - self._mic)
        self._out += self._quickly * (out - self._out)
        if far_plays:
            self.erle_db += self._slowly * (10 * log10(mic / out) - self.erle_db)


class Watch(Part):
    """Notices an echo that can't be cancelled. `warnings` only ever grows."""

    saved = ("_unexplained", "_no_echo", "_early_ms", "doubtful")

    def __init__(self, framing: Framing) -> None:
        self._framing = framing
        self._unexplained = self._early_ms = 0.0
        self._no_echo = self.doubtful = False

    @property
    def warnings(self) -> list[str]:
        warnings = []
        if self._no_echo:
            warnings.append(
                "no echo was found, although far and mic are both loud. That is right for a"
                " headset. Otherwise check that far is what the loudspeaker plays, or raise"
                f" max_delay_ms if its echo may be over {self._framing.max_delay_ms:g} ms late"
            )
        if self._early_ms:
            warnings.append(
                f"far arrives {self._early_ms:.0f} ms after its echo, which can't be cancelled"
                f" then; set lookahead_ms to {10 * ceil((self._early_ms + _SPARE_MS) / 10)}"
            )
        return warnings

    def update(self, linear: Linear, gauge: Gauge) -> None:
        """Call after each search for the delay."""
        framing, search, found = self._framing, linear.search, linear.line.found
        if linear.long.cancelling or (found and search.clarity > SURE_IF_REPEATED):
            self._unexplained = 0.0
        elif gauge.both_loud:
            self._unexplained += SEARCH_EVERY * framing.seconds
        # With a path, it is our own talker's voice that comes back from the other end.
        early = search.early_for >= _EARLY_SEARCHES and not linear.long.has_path
        missing = self._unexplained > (_LOST_S if found else _NEVER_FOUND_S)
        if early and not self._early_ms:
            samples = search.earliness + MIC_DELAY + framing.lookahead
            self._early_ms = 1000 * samples / framing.rate
        self._no_echo |= missing and not self._early_ms
        self.doubtful = early or missing
