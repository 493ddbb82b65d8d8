"""The values of a message's fields as audio: channels mixed down, and all on one scale."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sigstream.messages.fields.columns import Screen, common_length
from sigstream.messages.payloads import pcm
from sigstream.messages.payloads.embedded import sound_in
from sigstream.messages.payloads.wav import MOST_CHANNELS
from sigstream.messages.refusal import BadMessage
from sigstream.messages.values import checked, number, numbers
from sigstream_pipelines.block import FULL_SCALE, Floats

# The types that are read as a key of `FULL_SCALE`.
CODINGS = {"ulaw": "int16", "alaw": "int16", "uint8": "int8"}
DTYPES = (*FULL_SCALE, *CODINGS)

_INT16 = np.dtype("<i2")
_INT16_SCALE = FULL_SCALE["int16"]
# Floats that should end at 1 may overshoot, but not by 18 dB. Nor do those that should end at
# 32,768 overshoot by 12 dB: that is a damaged buffer, which says nothing of the scale.
_WIDE_PEAKS = (8.0, 4 * _INT16_SCALE)
_FEWEST_WIDE_SAMPLES = 3  # One or two are a click.
_FEWEST_WHOLE_SAMPLES = 16  # So many whole numbers are int16 turned to floats, however quiet.


class Track(NamedTuple):
    """One field's samples. `dtype` is None where they would suit any, as zeros do."""

    samples: NDArray[Any]
    dtype: str | None
    coding: str | None = None
    rate: float | None = None


class Audio(NamedTuple):
    values: Floats
    dtype: str
    coding: str | None
    rate: float | None
    wide: tuple[str, ...]


class Mixer:
    """With `stereo`, the first field gives a left and a right column."""

    def __init__(
        self, fields: tuple[str, ...], screens: dict[str, Screen], stereo: bool, rescale: bool
    ) -> None:
        self._rescale = rescale
        self._fields, self._screens, self._stereo = fields, screens, stereo

    def plain(self, found: list[Any]) -> Floats | None:
        """A short cut for the usual audio: bytes of int16 in every field, all of one length."""
        size = len(found[0]) if type(found[0]) is bytes else 1
        if size % 2 or not size or self._stereo:
            return None
        for raw in found:
            if type(raw) is not bytes or len(raw) != size or raw[8:12] == b"WAVE":
                return None
        samples = np.ndarray((size // 2, len(found)), _INT16, b"".join(found), 0, (2, size))
        return samples.astype(np.float64, order="C")

    def mix(
        self, found: list[Any], dtype: str | None, channels: list[int], wide: tuple[str, ...]
    ) -> Audio:
        """`wide` names the fields whose floats are known to run to ±32,768."""
        tracks = {}
        for field, raw, count in zip(self._fields, found, channels, strict=True):
            if type(raw) in (bytes, pcm.Sound):
                track, count = self._from_binary(raw, field, dtype or "int16", count)
            elif type(raw) is list:
                track = self._from_numbers(raw, field, dtype)
            elif not math.isnan(number(raw, field)):
                track, count = self._from_numbers([raw], field, dtype), 1
            else:
                continue
            if track.dtype is None or track.dtype.startswith("float"):
                if self._rescale and field not in wide and _runs_wide(track.samples):
                    wide = (*wide, field)
                named = dtype is not None or type(raw) in (bytes, pcm.Sound)
                track = _placed(track, field in wide, named)
            tracks[field] = self._mixed_down(track, field, count)
        if dtype is None:
            floats = any(type(raw) is list and float in map(type, raw) for raw in found)
            dtype = "float32" if floats or float in map(type, found) else "int16"
        return self._together(tracks, CODINGS.get(dtype, dtype), wide)

    def _from_binary(self, raw: Any, field: str, dtype: str, count: int) -> tuple[Track, int]:
        data, dtype, count, rate = sound_in(raw, dtype, count)
        samples = pcm.unpack(data, field, dtype)
        if samples.dtype.kind == "f":
            samples = checked(samples, field)
        return self._decoded(samples, field, dtype, rate), count

    def _from_numbers(self, items: list[Any], field: str, dtype: str | None) -> Track:
        samples = numbers(items, field, "float64")
        if dtype in pcm.LAWS:
            if not np.isin(samples, np.arange(256)).all():
                raise BadMessage("field", f"{field}: samples of {dtype} run from 0 to 255")
            samples = pcm.unpack(samples.astype(np.uint8).tobytes(), field, dtype)
        if dtype:
            return self._decoded(samples, field, dtype, None)
        if float in map(type, items) or (samples % 1 > 0).any():
            return self._decoded(samples, field, "float32", None)
        # JavaScript writes the floats 0 and ±1 as integers.
        return self._decoded(samples, field, "int16" if (abs(samples) > 1).any() else None, None)

    def _decoded(
        self, samples: NDArray[Any], field: str, dtype: str | None, rate: float | None
    ) -> Track:
        if screen := self._screens.get(field):
            samples = screen.apply(samples.astype(np.float64))
        if dtype not in CODINGS:
            return Track(samples, dtype, None, rate)
        return Track(samples - 128.0 if dtype == "uint8" else samples, CODINGS[dtype], dtype, rate)

    def _mixed_down(self, track: Track, field: str, count: int) -> Track:
        if count == 1:
            return track
        if count > MOST_CHANNELS or len(track.samples) % count:
            raise BadMessage(
                "field", f"{field}: {len(track.samples)} samples don't make {count} channels"
            )
        frames = track.samples.reshape(-1, count)
        if not self._stereo or field != self._fields[0]:
            return track._replace(samples=frames.mean(axis=1))
        if count > 2:
            raise BadMessage("field", f"{field} has {count} channels, but far_channels is 2")
        return track._replace(samples=frames)

    def _together(self, tracks: dict[str, Track], dtype: str, wide: tuple[str, ...]) -> Audio:
        """The last field, which is the microphone, sets the scale. Failing all, `dtype` does."""
        columns = {field: track.samples for field, track in tracks.items()}
        length = common_length(columns) if columns else 1
        lead = next((track for track in reversed(tracks.values()) if track.dtype), None)
        dtype = (lead and lead.dtype) or dtype
        rates = {track.rate for track in tracks.values() if track.rate}
        if len(rates) > 1:
            raise BadMessage("field", f"the WAV files of {' and '.join(tracks)} differ in rate")
        values = np.full((length, len(self._fields) + self._stereo), math.nan)
        for index, field in enumerate(self._fields):
            if (track := tracks.get(field)) is None:
                continue
            samples = track.samples
            if track.dtype and track.dtype != dtype:
                samples = samples * (FULL_SCALE[dtype] / FULL_SCALE[track.dtype])
            if self._stereo and index == 0:
                values[:, :2] = samples if samples.ndim == 2 else samples[:, np.newaxis]
            else:
                values[:, index + self._stereo] = samples
        return Audio(values, dtype, lead.coding if lead else None, min(rates, default=None), wide)


def _runs_wide(samples: Floats) -> bool:
    sizes = np.abs(samples)
    if not 1 < np.fmax.reduce(sizes, initial=0.0) <= _WIDE_PEAKS[1]:
        return False
    if len(sizes) >= _FEWEST_WHOLE_SAMPLES and not np.count_nonzero(sizes % 1):
        return True
    return bool(np.count_nonzero(sizes >= _WIDE_PEAKS[0]) >= min(_FEWEST_WIDE_SAMPLES, len(sizes)))


def _placed(track: Track, wide: bool, named: bool) -> Track:
    """Floats on their scale. Those whose type is `named` keep it, and the others become int16."""
    if named:
        return track._replace(samples=track.samples / _INT16_SCALE) if wide else track
    peak = np.fmax.reduce(np.abs(track.samples), initial=0.0)
    if wide or peak >= _WIDE_PEAKS[0]:
        return track._replace(dtype="int16")
    return track if 0 < peak <= 1 else track._replace(dtype=None)
