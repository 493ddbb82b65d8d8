"""Turns the network's two gains into what is done to a frame.

    gain = echo gain³ · max(noise gain, level)

The network's echo gain is the best on average, and cubing it trades a little voice for echo,
which listeners mind more. Until an echo has been found, the voice gets the benefit of the doubt
instead. `level` is how much of the background is wanted, and comfort noise makes up
what the gain takes from that.
"""

from math import sqrt

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Singles, Spectrum, Vector
from sigstream_hardware.jit.vectors import WIDTH, larger, load, singles, store
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.linear.subtractor import Linear
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.echo.suppressor.background import Background
from sigstream_pipelines.echo.suppressor.bands import BANDS, Bands
from sigstream_pipelines.echo.suppressor.cues import Cues
from sigstream_pipelines.echo.suppressor.network import ECHO, NOISE, Network

# The background's amplitude during a call with echo: 1.3 dB down is not heard as a dip, and leaves
# a faint voice that much clearer. Then with `denoise`, and under echo with no comfort noise.
_IN_A_CALL, _DENOISED, _UNDER_ECHO = 0.86, 0.125, 0.02
# And the same in the lowest bands, up to 200 Hz, where fans and traffic outweigh a faint voice.
_RUMBLE = (0.05, 0.05, 0.1, 0.7)
_MASKED, _MASKING_S = 0.2, 0.16  # A voice hides this much more loss of background, for this long.
_CALL_S, _PAUSE_S = 10.0, 1.5  # Silences of the far end that end a call, and a sentence.
_RINGING_S = 2.0  # No room rings for longer after the far end has stopped.
_SUSPECT_S = 3.0  # An echo is found within this much of the far end's playing, if there is one.
_NEAR = 2.0  # An amplitude within this factor of the background's is near it.
_ABOVE = 20.0  # Sound this many times the background's power is something else, and is kept.
_FALL_S, _RISE_S = 0.03, 0.5


class Suppressor(Part, Compiled):
    saved = ("_cues", "_network", "_background", "_levels", "_voice", "_silent", "_played", "_idle")

    _comfort_noise: bool
    _denoise: bool
    _cues: Cues
    _network: Network
    _background: Background
    _bands: Bands
    _levels: Vector
    _near: Vector  # How near each band is to the background, and its least gain for noise.
    _least: Vector
    _gains: Singles
    _voice: float  # The voice's share of the sound that isn't echo, held for a moment.
    _silent: float  # Seconds since the far end last played, and for which it has played in all.
    _played: float
    _idle: float  # Seconds for which it is still only to listen.
    _seconds: float

    def __init__(self, framing: Framing, comfort_noise: bool, denoise: bool) -> None:
        self._comfort_noise, self._denoise = comfort_noise, denoise
        self._bands = bands = Bands(framing)
        self._cues, self._network = Cues(framing, bands), Network(bands)
        self._background = Background(framing, bands)
        self._levels, self._near, self._least = np.ones((3, BANDS))
        self._gains = bands.per_bin()
        self._seconds, self._silent = framing.seconds, _CALL_S

    def apply(self, linear: Linear, cleaned: Spectrum) -> None:
        """Change `cleaned`, the frame that `linear` has just analysed."""
        cues, network, gains = self._cues, self._network, self._gains
        cues.update(linear)
        network.step(cues.values, cues.details.values)
        if self._idle > 0:
            self._idle -= self._seconds
            return
        self._follow_levels(linear.long.far_plays, linear.line.found)
        self._follow_voice(linear.line.found and self._silent < _PAUSE_S)
        self._set_gains(cues.audible and self._silent < _RINGING_S, linear.line.found)
        for k in range(len(cleaned)):
            cleaned[k] = complex(gains[k] * cleaned[k].real, gains[k] * cleaned[k].imag)
        if self._comfort_noise and linear.frame_is_whole:
            self._background.learn(cues, network.band_gains[ECHO], network.band_gains[NOISE])
            self._fill(cleaned)

    def _set_gains(self, audible: bool, found: bool) -> None:
        bands, given, error = self._bands, self._network.bin_gains, self._cues.listener.error.level
        for band in range(BANDS):
            background = self._background.level[band] / error[band]
            self._near[band] = min(1.0, _NEAR * sqrt(background))
            self._least[band] = (1 - _MASKED * self._voice) * self._levels[band]
            if self._comfort_noise and not self._denoise:
                self._least[band] = max(self._least[band], 1 - _ABOVE * background)
        for k in range(0, bands.bins, WIDTH):
            gain = load(given, (ECHO, k)) if audible else singles(1)
            # Near the background's level, comfort noise would only replace what was taken.
            near = bands.at(self._near, k)
            gain = gain * (near + (1 - near) * gain * gain if found else 2 - gain)
            least = bands.at(self._least, k)
            store(self._gains, (k,), gain * larger(load(given, (NOISE, k)), least))

    def _fill(self, cleaned: Spectrum) -> None:
        """Add as much comfort noise as the gains took from the wanted background."""
        shares = self._gains
        for k in range(0, len(cleaned), WIDTH):
            wanted = (1 - _MASKED * self._voice) * self._bands.at(self._levels, k)
            gain = load(shares, (k,))
            store(shares, (k,), (1 - self._voice) * larger(wanted * wanted - gain * gain, 0))
        self._background.add(cleaned, shares)

    def _follow_voice(self, under_echo: bool) -> None:
        cues, gains, voice, sound = self._cues, self._network.band_gains, 0.0, 0.0
        for band in range(len(_RUMBLE) - 1, BANDS):
            kept = cues.listener.error.level[band] * gains[ECHO, band] ** 2
            voice += kept * gains[NOISE, band] ** 2
            sound += kept + cues.floor.level[band]
        held = self._voice * (1 - self._seconds / _MASKING_S) * (self._voice > 1e-3)
        self._voice = max(under_echo * voice / sound, held)

    def _follow_levels(self, far_plays: bool, found: bool) -> None:
        self._silent = 0.0 if far_plays else self._silent + self._seconds
        self._played += far_plays * self._seconds
        in_a_call = found and self._silent < _CALL_S
        under_echo = (found or self._played < _SUSPECT_S) and self._silent < _PAUSE_S
        level = _DENOISED if self._denoise else _IN_A_CALL if in_a_call else 1.0
        if under_echo and not self._comfort_noise:
            level = _UNDER_ECHO
        for band in range(BANDS):
            wanted = min(level, _RUMBLE[band]) if in_a_call and band < len(_RUMBLE) else level
            step = wanted - self._levels[band]
            rate = self._seconds / (_RISE_S if step > 0 else _FALL_S)
            self._levels[band] = wanted if abs(step) < 1e-3 else self._levels[band] + rate * step
