"""Audio files as the messages that a device would send."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from sigstream.errors import UserError
from sigstream.files.audio import Track, open_audio
from sigstream.files.record import Record
from sigstream.messages.payloads.pcm import Sound
from sigstream_pipelines.block import FULL_SCALE, Floats

MESSAGES_A_SECOND = 100
ECHO_FIELDS = ("far", "mic")


def read_sound(
    path: Path, fields: Sequence[str], far: Path | None, far_channels: int = 1
) -> Iterator[Record]:
    """Messages of 10 ms, with a channel in each field, or all channels mixed if there is one field.

    With `far`, the two files are mixed to one channel each, at the rate and length of `path`.
    With `far_channels = 2`, the first field keeps a left and a right channel, if there are such.
    """
    with ExitStack() as stack:
        sound = stack.enter_context(open_audio(path))
        rate = sound.samplerate
        fields = fields or (ECHO_FIELDS if far or sound.channels == 2 else ("value",))
        stereo = far_channels == 2 and not far and sound.channels == len(fields) + 1
        _check_channels(path, sound.channels - stereo, fields, far)
        tracks = [Track(path, sound, rate, mix=far is not None or len(fields) == 1)]
        if far:
            played = stack.enter_context(open_audio(far))
            stereo = far_channels == played.channels == 2
            tracks.insert(0, Track(far, played, rate, mix=not stereo))
        dtype = "int16" if all(track.is_short for track in tracks) else "float32"
        seq = 0
        while len(mic := tracks[-1].take(rate // MESSAGES_A_SECOND)):
            frame = np.hstack([*(track.take_padded(len(mic)) for track in tracks[:-1]), mic])
            columns = [frame[:, :2], *frame.T[2:]] if stereo else frame.T
            yield audio_record(seq, rate, dict(zip(fields, columns, strict=True)), dtype)
            seq += 1


def audio_record(seq: int, rate: int, channels: dict[str, Floats], dtype: str = "int16") -> Record:
    """One message, from samples between −1 and 1. `dtype` is int16 or float32."""
    document: dict[str, Any] = {"seq": seq, "rate": rate}
    if dtype != "int16":
        document["dtype"] = dtype
    scale = FULL_SCALE[dtype]
    for field, samples in channels.items():
        if samples.ndim == 2:
            document.setdefault("channels", {})[field] = samples.shape[1]
        if dtype == "int16":
            samples = np.clip(np.rint(samples * scale), -scale, scale - 1)
        with np.errstate(over="ignore", invalid="ignore"):  # Whoever reads it refuses infinity.
            document[field] = samples.astype(np.dtype(dtype).newbyteorder("<")).tobytes()
    return Record(document, seconds=len(samples) / rate)


def self_described(record: Record) -> Record:
    """The same audio, for a pipeline that would take its `rate` and `dtype` for something else."""
    assert isinstance(record.content, dict)
    message = record.content
    dtype, channels = message.get("dtype", "int16"), message.get("channels", {})
    sounds = {
        field: Sound(data, dtype, channels.get(field, 1), float(message["rate"]))
        for field, data in message.items()
        if type(data) is bytes
    }
    return Record(sounds, seconds=record.seconds)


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
