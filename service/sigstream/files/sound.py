"""Audio files as the messages that a device would send."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr

from sigstream.errors import UserError
from sigstream.files.record import Record
from sigstream.files.text import open_binary
from sigstream_pipelines.block import FULL_SCALE, Floats

MESSAGES_A_SECOND = 100
ECHO_FIELDS = ("far", "mic")

_SIXTEEN_BITS_OR_FEWER = {"PCM_16", "PCM_S8", "PCM_U8", "ULAW", "ALAW"}
_RATES = range(MESSAGES_A_SECOND, 1_000_001)
_READ_AT_ONCE = 16_384


def read_sound(path: Path, fields: Sequence[str], far: Path | None) -> Iterator[Record]:
    """Messages of 10 ms, with a channel in each field, or all channels mixed if there is one field.

    With `far`, the two files are mixed to one channel each, at the rate and length of `path`.
    """
    with ExitStack() as stack:
        sound = stack.enter_context(_opened(path))
        rate = sound.samplerate
        fields = fields or (ECHO_FIELDS if far or sound.channels == 2 else ("value",))
        _check_channels(path, sound.channels, fields, far)
        tracks = [_Track(path, sound, rate, mix=far is not None or len(fields) == 1)]
        if far:
            tracks.insert(0, _Track(far, stack.enter_context(_opened(far)), rate, mix=True))
        dtype = "int16" if all(track.is_short for track in tracks) else "float32"
        seq = 0
        while len(mic := tracks[-1].take(rate // MESSAGES_A_SECOND)):
            frame = np.hstack([*(track.take_padded(len(mic)) for track in tracks[:-1]), mic])
            yield audio_record(seq, rate, dict(zip(fields, frame.T, strict=True)), dtype)
            seq += 1


def audio_record(seq: int, rate: int, channels: dict[str, Floats], dtype: str = "int16") -> Record:
    """One message, from samples between −1 and 1. `dtype` is int16 or float32."""
    document: dict[str, Any] = {"seq": seq, "rate": rate}
    if dtype != "int16":
        document["dtype"] = dtype
    scale = FULL_SCALE[dtype]
    for field, samples in channels.items():
        if dtype == "int16":
            samples = np.clip(np.rint(samples * scale), -scale, scale - 1)
        with np.errstate(over="ignore", invalid="ignore"):  # Whoever reads it refuses infinity.
            document[field] = samples.astype(np.dtype(dtype).newbyteorder("<")).tobytes()
    return Record(document, seconds=len(samples) / rate)


def _check_channels(path: Path, channels: int, fields: Sequence[str], far: Path | None) -> None:
    names = ", ".join(fields)
    if far and len(fields) != 2:
        raise UserError(f"--far is for two fields, far and mic, but those to fill are: {names}")
    if not far and len(fields) not in (1, channels):
        fix = "name the loudspeaker's recording with --far, or " if len(fields) == 2 else ""
        raise UserError(
            f"{path} has {channels} channel{'s' * (channels > 1)} for the fields {names};"
            f" {fix}use a file with a channel for each"
        )


@contextmanager
def _opened(path: Path) -> Iterator[soundfile.SoundFile]:
    with open_binary(path) as file:
        try:
            sound = soundfile.SoundFile(file.fileno(), closefd=False)
        except soundfile.LibsndfileError as error:
            raise UserError(
                f"can't read {path} as audio ({error.error_string.rstrip('.')}); use WAV or FLAC"
            ) from None
        with sound:
            if sound.samplerate not in _RATES:
                raise UserError(f"{path} claims {sound.samplerate} samples a second; is it intact?")
            yield sound


class _Track:
    """A file's samples at a given rate, read as they are asked for."""

    def __init__(self, path: Path, sound: soundfile.SoundFile, rate: int, mix: bool) -> None:
        self._path, self._sound, self._mix = path, sound, mix
        channels = 1 if mix else sound.channels
        self._resampler = None
        if sound.samplerate != rate:
            self._resampler = soxr.ResampleStream(sound.samplerate, rate, channels, "float64")
        self._ready: Floats = np.empty((0, channels))
        self._ended = False
        self.is_short = sound.subtype in _SIXTEEN_BITS_OR_FEWER

    def take(self, count: int) -> Floats:
        """The next `count` samples, a column a channel; fewer at the end."""
        while len(self._ready) < count and not self._ended:
            self._ready = np.concatenate((self._ready, self._read()))
        taken, self._ready = self._ready[:count], self._ready[count:]
        return taken

    def take_padded(self, count: int) -> Floats:
        taken = self.take(count)
        return taken if len(taken) == count else np.pad(taken, ((0, count - len(taken)), (0, 0)))

    def _read(self) -> Floats:
        count = max(1, min(_READ_AT_ONCE, self._sound.samplerate) // self._sound.channels)
        try:
            samples: Floats = self._sound.read(count, always_2d=True)
        except soundfile.LibsndfileError as error:
            raise UserError(f"{self._path} is damaged or cut off: {error.error_string}") from None
        self._ended = len(samples) < count
        if self._mix:
            with np.errstate(over="ignore", invalid="ignore"):
                samples = samples.mean(axis=1, keepdims=True)
        if self._resampler:
            samples = self._resampler.resample_chunk(samples, last=self._ended)
        return samples
