"""Joins a microphone's frames with the sounds that a loudspeaker is given to play.

The microphone sets the pace. A sound starts with the first frame that arrives after it, or when the
sounds before it have ended, and between sounds there is silence. Only the order of arrival matters,
so a backlog gives the same bits as a live stream. The clock comes in only when the microphone has
paused: a sound then plays on unheard.
"""

import math
from itertools import groupby
from operator import itemgetter

import numpy as np
from msgspec.structs import replace

from sigstream.messages.refusal import BadMessage
from sigstream.streams.route import Route
from sigstream.streams.steps import Parcel
from sigstream.streams.timestamps import samples_to_fill
from sigstream_pipelines import State
from sigstream_pipelines.block import FULL_SCALE, Floats

_PAUSE_S = 2.0  # No frame for so long is a pause of the microphone, and not just of the network.
_MOST_AHEAD_S = 120.0  # Longer than any spoken answer, and 15 MB at 16 kHz.
_RATES = (4_000, 192_000)
_RINGING = 256  # Samples at the lower rate, on either side of a sound, that resampling may reach.
# A resampled sound starts this much later, so that a piece of it that comes just in time still has
# room for most of the ringing before it.
_LEAD_S = 0.001


class Playlist:
    """What one loudspeaker has yet to play, between −1 and 1.

    Sounds wait as they came until a frame of the microphone tells the rate. They are then resampled
    and added to a track, with their ringing, so that the pieces of one sound leave no seam.
    """

    def __init__(self, channels: int, state: State) -> None:
        self.channels = channels
        self.rate: float | None = state.get("rate")  # Of the latest sound.
        self._sounds: list[tuple[float | None, Floats]] = list(state.get("sounds", ()))
        self._waiting_s: float = state.get("waiting_s", 0.0)  # Their length.
        self._track: Floats = state.get("track", np.empty((0, channels)))
        self._track_rate: float = state.get("track_rate", 0.0)
        self._end: int = state.get("end", 0)  # Where in the track the next sound would start.
        # The run of pieces being resampled: its rate, where it starts in the track, and its length.
        self._run: tuple[float, int, int] = tuple(state.get("run", (0.0, 0, 0)))

    def __bool__(self) -> bool:
        return bool(self._sounds) or self._end > 0

    def add(self, samples: Floats, rate: float | None) -> None:
        """Without a rate, a sound has that of the one before, or else the microphone's."""
        rate = rate or self.rate
        if rate and not _RATES[0] <= rate <= _RATES[1]:
            raise BadMessage("field", f"rate: {rate:g} Hz is not between 4 and 192 kHz")
        waiting_s = self._waiting_s + len(samples) / (rate or self._track_rate or _RATES[1])
        ahead = waiting_s + max(self._end, 0) / (self._track_rate or 1)
        if ahead > _MOST_AHEAD_S:
            raise BadMessage(
                "limit",
                f"sound may come {_MOST_AHEAD_S:g} s ahead of the microphone, and this would make"
                f" {ahead:.0f} s; is the microphone's topic right?",
            )
        self.rate, self._waiting_s = rate, waiting_s
        if len(samples):
            self._sounds.append((rate, np.nan_to_num(samples)))

    def play(self, count: int, rate: float) -> Floats:
        """The next `count` samples at this rate."""
        if rate != self._track_rate:
            self._drop(len(self._track))
            self._track_rate, self._run = rate, (0.0, 0, 0)
        if self._sounds:
            for each, pieces in groupby(self._sounds, itemgetter(0)):
                self._mix_in(np.concatenate([sound for _, sound in pieces]), each or rate)
            self._sounds, self._waiting_s = [], 0.0
        played = self._track[:count]
        self._drop(count)
        if len(played) < count:
            played = np.concatenate((played, np.zeros((count - len(played), played.shape[1]))))
        return played

    def skip(self, seconds: float) -> None:
        """Let that much play unheard."""
        if self._track_rate:
            self.play(0, self._track_rate)
            self._drop(round(seconds * self._track_rate))
        self._waiting_s = max(self._waiting_s - seconds, 0.0)
        while self._sounds and seconds > 0:
            rate, sound = self._sounds.pop(0)
            if len(rest := sound[round(seconds * (rate or _RATES[1])) :]):
                self._sounds.insert(0, (rate, rest))
            seconds -= len(sound) / (rate or _RATES[1])

    def save(self) -> State:
        return {
            "rate": self.rate,
            "sounds": self._sounds,
            "waiting_s": self._waiting_s,
            "track": self._track,
            "track_rate": self._track_rate,
            "end": self._end,
            "run": self._run,
        }

    def _drop(self, count: int) -> None:
        rate, start, length = self._run
        self._track, self._end = self._track[count:], max(self._end - count, -1)
        self._run = (rate, start - count, length) if self._end >= 0 else (0.0, 0, 0)
        if not len(self._track) and self._track.base is not None:
            self._track = self._track.copy()  # An empty view would keep the whole sound in memory.

    def _mix_in(self, sound: Floats, rate: float) -> None:
        start = max(self._end, 0)
        if round(rate) == round(self._track_rate):
            self._end, self._run = start + len(sound), (0.0, 0, 0)
        else:
            start, sound = self._resample(sound, rate, start)
        track = np.zeros((max(start + len(sound), len(self._track)), sound.shape[1]))
        track[: len(self._track)] = self._track
        track[max(start, 0) : start + len(sound)] += sound[max(-start, 0) :]
        self._track = track

    def _resample(self, sound: Floats, rate: float, free: int) -> tuple[int, Floats]:
        """The sound with its ringing at the track's rate, and where in the track that starts."""
        import soxr  # Few pipelines need it.

        if self._run[0] != rate:
            self._run = (rate, max(free, round(_LEAD_S * self._track_rate)), 0)
        _, start, before = self._run
        common = math.gcd(round(rate), round(self._track_rate))
        down, up = round(rate) // common, round(self._track_rate) // common
        ringing = math.ceil(_RINGING * max(1, down / up))
        periods = (before - ringing) // down  # The two rates' samples meet once a period.
        padded = np.pad(sound, ((before - periods * down, ringing), (0, 0)))
        self._run = (rate, start, before + len(sound))
        self._end = start + (before + len(sound)) * up // down
        return start + periods * up, soxr.resample(padded, round(rate), round(self._track_rate))


class AudioJoin:
    """The field `mic`, or else the last that is not `far`, sets the pace for all the others."""

    def __init__(self, route: Route, state: State) -> None:
        fields = route.pipeline.fields
        self._mic = max(
            range(len(fields)), key=lambda n: (fields[n] == "mic", fields[n] != "far", n)
        )
        self._usual_rate = route.settings.rate
        saved = state.get("playlists", [{}] * len(fields))
        self._playlists = [
            Playlist(route.pipeline.far_channels if field == 0 else 1, saved[field])
            for field in range(len(fields))
        ]
        self._rate: float | None = state.get("rate", self._usual_rate)
        self._watch: int = state.get("watch", 0)  # Counts the waits for a frame.
        self._heard: bool = state.get("heard", False)  # Whether one has come in this wait.
        self._paused: bool = state.get("paused", False)
        self._played_until: float = state.get("played_until", 0.0)  # By the arrivals' clock.

    def take(self, field: int, parcel: Parcel, arrival: float) -> list[Parcel]:
        """Raises `BadMessage` for a sound that can't be played."""
        reading, idle = parcel.reading, not any(self._playlists)
        if self._paused:
            for playlist in self._playlists:
                playlist.skip(max(arrival - self._played_until, 0.0))
        if idle or self._paused or field == self._mic:
            self._played_until = arrival
        if field != self._mic:
            samples = reading.values / FULL_SCALE[reading.dtype]
            playlist = self._playlists[field]
            playlist.add(samples, reading.rate or playlist.rate or self._usual_rate)
            if idle:
                self._watch, self._heard = self._watch + 1, False
            return []
        self._heard, self._paused = True, False
        count, rate = len(reading.values), reading.rate or self._rate
        usable = rate is not None and _RATES[0] <= rate <= _RATES[1]
        columns = [reading.values] * len(self._playlists)
        for index, playlist in enumerate(self._playlists):
            if index == self._mic:
                continue
            if rate and usable:
                self._rate, lost = rate, samples_to_fill(parcel.lost * count, rate)
                played = playlist.play(lost + count, rate)[lost:]
                columns[index] = played * FULL_SCALE[reading.dtype]
            else:  # The stages will say what is wrong with the rate.
                columns[index] = np.zeros((count, playlist.channels))
        parcel.reading = replace(reading, samples=np.concatenate(columns, axis=1))
        return [parcel]

    def waits(self) -> dict[bytes, float]:
        """While something plays, whether the microphone is still there is checked now and then."""
        playing = any(self._playlists) and not self._paused
        return {b"join %d" % self._watch: _PAUSE_S} if playing else {}

    def time_out(self, token: bytes) -> list[Parcel]:
        if token in self.waits():
            self._watch, self._paused, self._heard = self._watch + 1, not self._heard, False
        return []

    def save(self) -> State:
        return {
            "playlists": [playlist.save() for playlist in self._playlists],
            "rate": self._rate,
            "watch": self._watch,
            "heard": self._heard,
            "paused": self._paused,
            "played_until": self._played_until,
        }
