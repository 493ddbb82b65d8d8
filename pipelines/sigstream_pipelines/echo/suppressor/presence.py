"""Whether there is an echo at all, and how lately the far end can have made one."""

from sigstream_hardware.jit.classes import Compiled, Vector
from sigstream_pipelines.echo.fft.frames import FAR, loudness, power
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.linear.subtractor import Linear
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.echo.suppressor.cues import Cues

_CALL_S, _PAUSE_S = 10.0, 1.5  # Silences of the far end that end a call, and a sentence.
_RINGING_S = 2.0  # No room rings for longer after the far end has stopped.
_SUSPECT_S = 3.0  # An echo is heard within this much of the far end's playing, if there is one.
# The likeness of the two sides' harmonics that shows an echo: with a delay found, and without.
# The delay alone doesn't, since two voices on a headset can fool its search.
_ALIKE, _PLAINLY_ALIKE = 0.016, 0.028
# Seconds of the far end's speech. A delay that is found so soon is believed until then.
_FIRST_WORDS_S = 1.0
_DOUBT_FROM_S, _DOUBT_FOR_S = 0.5, 1.0
# A far end that has never stood out from its own floor, nor passed this mean square, only hisses.
# The network goes by ratios, and takes a second to see that.
_A_CLICK_S, _HISS = 0.05, 10**-4.5


class Presence(Part, Compiled):
    saved = ("_heard", "_has_sounded", "_silent", "_played")

    likely: bool
    headset: float  # From 0 to 1, as the far end speaks on and no echo comes.
    _heard: bool  # Whether there has ever been a sure sign of one.
    _has_sounded: bool  # Whether the far end has ever been more than hiss.
    _silent: float  # Seconds since the far end last played, and for which it has played in all.
    _played: float
    _seconds: float
    _loudness: Vector

    def __init__(self, framing: Framing) -> None:
        self._seconds, self._silent = framing.seconds, _CALL_S
        self._loudness = loudness(framing)

    @property
    def in_a_call(self) -> bool:
        return self._heard and self._silent < _CALL_S

    @property
    def under_echo(self) -> bool:
        return self._heard and self._silent < _PAUSE_S

    @property
    def perhaps_under_echo(self) -> bool:
        return (self._heard or self._played < _SUSPECT_S) and self._silent < _PAUSE_S

    @property
    def may_ring(self) -> bool:
        return self._has_sounded and self._silent < _RINGING_S

    def update(self, linear: Linear, cues: Cues) -> None:
        long, found = linear.long, linear.line.found
        self._silent = 0.0 if long.far_plays else self._silent + self._seconds
        self._played += long.far_plays * self._seconds
        alike = cues.listener.match.lasting > (_ALIKE if found else _PLAINLY_ALIKE)
        self._heard |= alike or long.cancelling or long.has_path
        self.likely = self._heard or (found and cues.spoken < _FIRST_WORDS_S)
        if not self._has_sounded:
            self._has_sounded = self._heard or cues.spoken > _A_CLICK_S or self._is_loud(linear)
        doubt = min(max((cues.spoken - _DOUBT_FROM_S) / _DOUBT_FOR_S, 0.0), 1.0)
        self.headset = 1.0 if not self._has_sounded else 0.0 if self.likely else doubt

    def _is_loud(self, linear: Linear) -> bool:
        far, mean_square = linear.frames.windowed[FAR], 0.0
        for k in range(len(far)):
            mean_square += self._loudness[k] * power(far[k])
        return mean_square > _HISS
