"""Binary within a field: bare samples or a WAV file, as bytes or as base64."""

import binascii
import re
from typing import Any

import numpy as np

from sigstream.messages.payloads import wav
from sigstream.messages.payloads.pcm import WIDTHS, Sound
from sigstream.messages.refusal import BadMessage
from sigstream.messages.values import quantity

WAV_IN_BASE64 = ("UklGR", "data:audio/")

_DATA_URL = re.compile(r"data:[^,]{0,100};base64,")
_STANDARD_ALPHABET = str.maketrans("-_", "+/", " \r\n")
# Shorter text may be a number or a word such as `offline`, and must be exact base64 to count.
LONGEST_WORD = 32


def sound_in(raw: bytes | Sound, dtype: str, channels: int) -> Sound:
    """`dtype` and `channels` are for bytes that don't describe themselves."""
    if isinstance(raw, Sound):
        return raw
    return wav.decode(raw) if wav.is_wav(raw) else Sound(raw, dtype, channels)


def channels_of(sound: Sound, fields: int, stereo: bool) -> list[Sound]:
    """A sound's channels, one for each field. With `stereo`, the first may take two."""
    width, extra = WIDTHS[sound.dtype], sound.channels - fields
    if not 0 <= extra <= stereo:
        raise BadMessage("field", f"the sound has {sound.channels} channels for {fields} fields")
    if len(sound.data) % (width * sound.channels):
        raise BadMessage(
            "field",
            f"{len(sound.data)} bytes don't make {sound.channels} channels of {sound.dtype}",
        )
    frames = np.frombuffer(sound.data, np.uint8).reshape(-1, sound.channels, width)
    parts = np.split(frames, range(1 + extra, sound.channels), axis=1)
    return [Sound(part.tobytes(), sound.dtype, part.shape[1], sound.rate) for part in parts]


def from_base64(raw: Any) -> Any:
    """The bytes that a text stands for. Anything else is returned as it is."""
    if type(raw) is not str or (len(raw) <= LONGEST_WORD and _is_sample(raw)):
        return raw
    try:
        return binascii.a2b_base64(raw, strict_mode=True)
    except ValueError:
        if len(raw) <= LONGEST_WORD:
            return raw
    prefix = _DATA_URL.match(raw)
    text = raw[prefix.end() if prefix else 0 :].translate(_STANDARD_ALPHABET).rstrip("=")
    try:
        return binascii.a2b_base64(text + "=" * (-len(text) % 4), strict_mode=True)
    except ValueError:
        return raw


def _is_sample(text: str) -> bool:
    """`1234` and `null` are base64 too. So is `1ABC`, which is better not taken to have a unit."""
    try:
        return quantity(text, "")[1] is None
    except BadMessage:
        return False
