"""The keys by which a message describes itself: `seq`, `rate`, `dtype` and `channels`."""

from typing import Any

from msgspec import Struct

from sigstream.config.reading import ReadingSettings
from sigstream.messages.refusal import BadMessage, quote
from sigstream.messages.values import quantity

KEYS = ("seq", "rate", "dtype", "channels")

_RATES = (1e-9, 1e12)


class Envelope(Struct, frozen=True):
    seq: int | None = None
    rate: float | None = None
    dtype: str | None = None


NO_ENVELOPE = Envelope()


def envelope_keys(settings: ReadingSettings, fields: tuple[str, ...]) -> frozenset[str]:
    """Those that are ours. A key that the pipeline reads for another purpose is the device's."""
    if not settings.envelope:
        return frozenset()
    paths = (*fields, *settings.stream_keys, settings.records or "")
    return frozenset(KEYS) - {path.partition(".")[0].partition("[")[0] for path in paths}


class EnvelopeReader:
    def __init__(
        self, settings: ReadingSettings, fields: tuple[str, ...], dtypes: tuple[str, ...]
    ) -> None:
        self._keys = envelope_keys(settings, fields)
        self._fields, self._dtypes = fields, dtypes
        self.has_seq = "seq" in self._keys

    def read(self, document: dict[Any, Any]) -> Envelope:
        keys = self._keys
        seq = document.get("seq") if self.has_seq else None
        rate = document.get("rate") if "rate" in keys else None
        dtype = document.get("dtype") if "dtype" in keys else None
        if dtype is not None and dtype not in self._dtypes:
            raise _not_ours("dtype", dtype, f"one of {', '.join(self._dtypes)}")
        if rate is not None and not _RATES[0] <= (rate := _bare_number(rate)) <= _RATES[1]:
            raise _not_ours("rate", document["rate"], "a number of samples a second")
        if not (type(seq) is int and 0 <= seq < 2**63):
            seq = whole_number(seq, "seq", least=0)
        return Envelope(seq, rate, dtype)

    def channels(self, document: dict[Any, Any]) -> list[int]:
        """How many are interleaved in each field. A message gives one count, or one for each."""
        declared = document.get("channels") if "channels" in self._keys else None
        counts = [
            declared.get(field) if type(declared) is dict else declared for field in self._fields
        ]
        return [whole_number(count, "channels", least=1) or 1 for count in counts]


def whole_number(raw: Any, key: str, least: int) -> int | None:
    if raw is None:
        return None
    value = raw if type(raw) is int else _bare_number(raw)
    if not least <= value < 2**63 or value != int(value):
        raise _not_ours(key, raw, f"a whole number from {least} up")
    return int(value)


def _bare_number(raw: Any) -> float:
    """-1 for anything else, such as `true` or `2 mm/h`."""
    if type(raw) is int and abs(raw) < 2**63:
        return float(raw)
    try:
        value, unit = quantity(raw, "")
    except BadMessage:
        return -1.0
    return -1.0 if unit or type(raw) is bool else value


def _not_ours(key: str, raw: Any, expected: str) -> BadMessage:
    return BadMessage(
        "field",
        f"{key}: {quote(raw)} is not {expected}; if it means something else, set envelope = false",
    )
