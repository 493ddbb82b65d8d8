"""Audio files, read and written a piece at a time."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr
from numpy.typing import NDArray

from sigstream.errors import UserError
from sigstream.files.text import open_binary
from sigstream_pipelines.block import Floats

_SIXTEEN_BITS_OR_FEWER = {"PCM_16", "PCM_S8", "PCM_U8", "ULAW", "ALAW"}
_BITS = {"PCM_S8": 8, "PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
_FLOATING = {"FLOAT", "DOUBLE"}
_RATES = range(100, 1_000_001)
_READ_AT_ONCE = 16_384


@contextmanager
def open_audio(path: Path) -> Iterator[soundfile.SoundFile]:
    """Open a recording for reading, or raise `UserError` with the cause."""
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


class Track:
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
        """The next `count` samples, with silence after the end."""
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


@contextmanager
def create_audio(path: Path, like: soundfile.SoundFile) -> Iterator[Callable[[Floats], None]]:
    """Gives a function that adds samples to a mono file with the rate and sample format of `like`.

    The suffix chooses the container. The file appears only once it is whole.
    """
    container, subtype = _formats(path, like)
    if path.exists() and not path.is_file():
        raise UserError(f"{path} is not an ordinary file; name a file to write")
    target = path.resolve()
    partial = target.with_name(f".sigstream-{os.getpid()}.part")
    try:
        with (
            partial.open("wb") as file,
            soundfile.SoundFile(
                file.fileno(), "w", like.samplerate, 1, subtype, format=container, closefd=False
            ) as sound,
        ):
            yield lambda samples: sound.write(_quantised(samples, subtype))
        partial.replace(target)
    except soundfile.LibsndfileError as error:
        raise UserError(f"can't write {path}: {error.error_string}") from None
    except OSError as error:
        raise UserError(f"can't write {path}: {error.strerror}") from None
    finally:
        if partial.exists():
            partial.unlink()


def _formats(path: Path, like: soundfile.SoundFile) -> tuple[str, str]:
    suffix = path.suffix[1:].upper()
    container = {"AIF": "AIFF", "OPUS": "OGG", "": like.format}.get(suffix, suffix)
    if container not in soundfile.available_formats():
        raise UserError(f"{path.suffix} is not a known kind of audio file; use .wav or .flac")
    subtype = like.subtype
    if like.format in ("OGG", "MP3") and container != like.format:
        subtype = "PCM_16"  # A lossy stream has no sample format to keep.
    # A container's 8-bit samples are either signed or unsigned.
    for option in (subtype, {"PCM_U8": "PCM_S8", "PCM_S8": "PCM_U8"}.get(subtype, subtype)):
        if soundfile.check_format(container, option):
            return container, option
    raise UserError(
        f"{container} can't hold the microphone's samples ({like.subtype_info}); use .wav"
    )


def _quantised(samples: Floats, subtype: str) -> NDArray[Any]:
    """Rounded and clipped here, so that a sample that was read and left alone is written back."""
    if subtype in _FLOATING:
        return samples
    scale = 2.0 ** (_BITS.get(subtype, 16) - 1)
    steps = np.clip(np.rint(samples * scale), -scale, scale - 1)
    if subtype not in _BITS:
        return np.asarray(steps, np.int16)
    return np.asarray(steps * (2.0**31 / scale), np.int32)
