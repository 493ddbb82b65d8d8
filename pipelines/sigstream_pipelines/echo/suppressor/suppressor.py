"""Turns the network's two gains, e for echo and n for noise, into what is done to a frame.

    gain = e²(1 + e)/2 · max(n², level)

The network's gains are the best on average, and the powers trade a little voice for echo, which
listeners mind more. Until an echo is likely, the voice gets the benefit of the doubt instead.
`level` is how much of the background is wanted, and comfort noise makes up what the gain takes
from that. Where little of it is wanted, n is not squared, or a faint voice would go with it.
"""

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Singles, Spectrum, Vector
from sigstream_hardware.jit.vectors import WIDTH, larger, load, singles, store
from sigstream_pipelines.echo.fft.frames import MIC
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.linear.subtractor import Linear
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.echo.suppressor.background import Background
from sigstream_pipelines.echo.suppressor.bands import BANDS, Bands
from sigstream_pipelines.echo.suppressor.cues import Cues
from sigstream_pipelines.echo.suppressor.network import ECHO, NOISE, Network
from sigstream_pipelines.echo.suppressor.presence import Presence

# The background's amplitude during a call with echo: 1.3 dB down is not heard as a dip, and leaves
# a faint voice that much clearer. Then with `denoise`, and under echo with no comfort noise.
_IN_A_CALL, _DENOISED, _UNDER_ECHO = 0.86, 0.125, 0.02
# And the same in the lowest bands, up to 200 Hz, where fans and traffic outweigh a faint voice.
_RUMBLE = (0.05, 0.05, 0.1, 0.7)
_MASKED, _MASKING_S = 0.5, 0.16  # A voice hides this much more loss of background, for this long.
_ABOVE = 20.0  # Sound this many times the background's power is something else, and is kept.
_FALL_S, _RISE_S = 0.03, 0.5


class Suppressor(Part, Compiled):
    saved = ("_cues", "_network", "_background", "_presence", "_levels", "_voice", "_idle")

    _comfort_noise: bool
    _denoise: bool
    _cues: Cues
    _network: Network
    _background: Background
    _presence: Presence
    _bands: Bands
    _levels: Vector
    _least: Vector  # Each band's least gain for noise.
    _gains: Singles
    _voice: float  # The voice's share of the sound that isn't echo, held for a moment.
    _idle: float  # Seconds for which it is still only to listen.
    _seconds: float

    def __init__(self, framing: Framing, comfort_noise: bool, denoise: bool) -> None:
        self._comfort_noise, self._denoise = comfort_noise, denoise
        self._bands = bands = Bands(framing)
        self._cues, self._network = Cues(framing, bands), Network(bands)
        self._background, self._presence = Background(framing, bands), Presence(framing)
        self._levels, self._least = np.ones((2, BANDS))
        self._gains = bands.per_bin()
        self._seconds = framing.seconds

    def apply(self, linear: Linear, cleaned: Spectrum) -> None:
        """Change `cleaned`, the frame that `linear` has just analysed."""
        cues, network, gains = self._cues, self._network, self._gains
        cues.update(linear)
        network.step(cues.values, cues.details.values)
        if self._idle > 0:
            self._idle -= self._seconds
            return
        self._presence.update(linear, cues)
        self._follow_levels()
        self._follow_voice()
        self._set_gains()
        headset, mic = self._presence.headset, linear.frames.windowed[MIC]
        if headset > 0:  # With no echo to learn, the filters fit the voice.
            for k in range(len(cleaned)):
                cleaned[k] += headset * (mic[k] - cleaned[k])
        for k in range(len(cleaned)):
            cleaned[k] = complex(gains[k] * cleaned[k].real, gains[k] * cleaned[k].imag)
        if self._comfort_noise and linear.frame_is_whole:
            self._background.learn(cues, network.band_gains[ECHO], network.band_gains[NOISE])
            self._fill(cleaned)

    def _set_gains(self) -> None:
        bands, given, error = self._bands, self._network.bin_gains, self._cues.listener.error.level
        keeping = self._comfort_noise and not self._denoise
        for band in range(BANDS):
            self._least[band] = (1 - _MASKED * self._voice) * self._levels[band]
            if keeping:
                background = self._background.level[band] / error[band]
                self._least[band] = max(self._least[band], 1 - _ABOVE * background)
        audible, likely = self._cues.audible and self._presence.may_ring, self._presence.likely
        for k in range(0, bands.bins, WIDTH):
            echo, noise = load(given, (ECHO, k)) if audible else singles(1), load(given, (NOISE, k))
            echo = echo * (echo * (0.5 + 0.5 * echo) if likely else 2 - echo)
            noise = noise * noise if keeping else noise
            store(self._gains, (k,), echo * larger(noise, bands.at(self._least, k)))

    def _fill(self, cleaned: Spectrum) -> None:
        """Add as much comfort noise as the gains took from the wanted background."""
        shares = self._gains
        for k in range(0, len(cleaned), WIDTH):
            wanted = (1 - _MASKED * self._voice) * self._bands.at(self._levels, k)
            gain = load(shares, (k,))
            store(shares, (k,), (1 - self._voice) * larger(wanted * wanted - gain * gain, 0))
        self._background.add(cleaned, shares)

    def _follow_voice(self) -> None:
        cues, gains, voice, sound = self._cues, self._network.band_gains, 0.0, 0.0
        for band in range(len(_RUMBLE) - 1, BANDS):
            kept = cues.listener.error.level[band] * gains[ECHO, band] ** 2
            voice += kept * gains[NOISE, band] ** 2
            sound += kept + cues.floor.level[band]
        held = self._voice * (1 - self._seconds / _MASKING_S) * (self._voice > 1e-3)
        self._voice = max(self._presence.under_echo * voice / sound, held)

    def _follow_levels(self) -> None:
        in_a_call = self._presence.in_a_call
        level = _DENOISED if self._denoise else _IN_A_CALL if in_a_call else 1.0
        if self._presence.perhaps_under_echo and not self._comfort_noise:
            level = _UNDER_ECHO
        for band in range(BANDS):
            wanted = min(level, _RUMBLE[band]) if in_a_call and band < len(_RUMBLE) else level
            step = wanted - self._levels[band]
            rate = self._seconds / (_RISE_S if step > 0 else _FALL_S)
            self._levels[band] = wanted if abs(step) < 1e-3 else self._levels[band] + rate * step
