"""What a message says, and what a stream remembers in order to read its next."""

from typing import Any, Self

import msgspec
import numpy as np

from sigstream.messages.times import NO_HABITS, Habits
from sigstream_pipelines.block import Floats


class Reading(msgspec.Struct):
    """What one message says.

    samples: a row a sample, or as a plain list the row of a lone sample. NaN is missing.
    times: one for each sample, the first sample's alone, or none.
    dtype: a key of `FULL_SCALE`.
    coding: "ulaw", "alaw" or "uint8", if audio came as that before it was made `dtype`.
    from_arrival: the times are not the device's own.
    """

    samples: list[float] | Floats
    times: list[float]
    rate: float | None
    dtype: str
    seq: int | None
    coding: str | None = None
    from_arrival: bool = False

    @property
    def values(self) -> Floats:
        """The samples as an array."""
        samples = self.samples
        return np.array([samples]) if isinstance(samples, list) else samples


class Memory(msgspec.Struct, omit_defaults=True):
    """What reading has learnt about one stream. Most streams leave most of it empty.

    aliases, types: what a Sparkplug birth declared: each alias's name, and each name's type.
    birth_missed: unknown aliases have been reported since the last birth.
    units: each field's unit.
    wide: the audio fields whose floats run to ±32,768.
    searched, instant: how many documents were searched for mistakes, and the last point's time.
    awaited: the fields that have not come yet, each with the nearest key that has.
    devices: the keys that may name a device, each with the values that it has had.
    turns: likewise, for other keys that hold text.
    lists: for each field that may be a list of channels, the lists so far.
    warnings: those that the stream has yet to publish.
    """

    aliases: dict[str, str] | None = None
    types: dict[str, int] | None = None
    birth_missed: bool = False
    units: dict[str, str] | None = None
    habits: Habits = NO_HABITS
    wide: tuple[str, ...] = ()
    searched: float = 0.0
    instant: float | None = None
    awaited: dict[str, str] | None = None
    devices: dict[str, list[str]] | None = None
    turns: dict[str, list[str]] | None = None
    lists: dict[str, list[list[float]]] | None = None
    warnings: list[str] = msgspec.field(default_factory=list)

    def save(self) -> dict[str, Any]:
        saved: dict[str, Any] = msgspec.to_builtins(self)
        return saved

    @classmethod
    def restore(cls, saved: dict[str, Any] | None, changed: bool = False) -> Self:
        """After the pipeline has `changed`, only what births declared still holds."""
        if changed and saved:
            saved = {key: saved.get(key) for key in ("aliases", "types")}
        return msgspec.convert(saved or {}, cls)
