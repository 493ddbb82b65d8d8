"""The values of a message's fields as columns of numbers, for signals other than audio."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from sigstream.config.reading import ReadingSettings
from sigstream.messages.payloads import pcm
from sigstream.messages.payloads.embedded import sound_in
from sigstream.messages.refusal import BadMessage
from sigstream.messages.values import TooLarge, checked, quantity
from sigstream_pipelines import ConfigError
from sigstream_pipelines.block import Floats
from sigstream_pipelines.errors import suggest

Rule = TypeVar("Rule")
Units = dict[str, str]


class Screen:
    """`valid` and `invalid` for one field: which of its values are no reading."""

    def __init__(self, settings: ReadingSettings, field: str) -> None:
        self.low, self.high = _for_field(settings.valid, field) or (-math.inf, math.inf)
        invalid = _for_field(settings.invalid, field) or []
        self.words = {value.strip().casefold() for value in invalid if isinstance(value, str)}
        self.numbers = {float(value) for value in invalid if not isinstance(value, str)}
        # A device that sends 32-bit floats can't send -99.9, only its neighbour.
        with np.errstate(over="ignore"):
            self.numbers |= {float(np.float32(value)) for value in self.numbers}

    def apply(self, samples: Floats) -> Floats:
        refused = (samples < self.low) | (samples > self.high) | np.isin(samples, [*self.numbers])
        return np.where(refused, math.nan, samples)


def make_screens(settings: ReadingSettings, fields: Sequence[str]) -> dict[str, Screen]:
    if settings.valid is None and settings.invalid is None:
        return {}
    return {field: Screen(settings, field) for field in fields}


def check_screens(settings: ReadingSettings, fields: Sequence[str]) -> None:
    """Raises `ConfigError` if `valid` or `invalid` names something other than a field."""
    for key, rules in (("valid", settings.valid), ("invalid", settings.invalid)):
        for name in rules if isinstance(rules, dict) else ():
            if name not in fields:
                raise ConfigError(f"{key}.{name}", f"is not a field; {suggest(name, fields)}")


def _for_field(rules: list[Rule] | dict[str, list[Rule]] | None, field: str) -> list[Rule] | None:
    return rules.get(field) if isinstance(rules, dict) else rules


class Columns:
    """Each method notes in `units` those that it meets, and refuses one that differs."""

    def __init__(self, fields: tuple[str, ...], screens: dict[str, Screen]) -> None:
        self._fields, self._screens = fields, screens

    def row(self, found: list[Any], units: Units) -> list[float]:
        """One sample. An infinite value is missing if another field has a usable one."""
        row, overflow = [], None
        for field, raw in zip(self._fields, found, strict=True):
            try:
                row.append(self._sample(raw, field, units))
            except TooLarge as fault:
                row.append(math.nan)
                overflow = fault
        if overflow and all(map(math.isnan, row)):
            raise overflow
        return row

    def table(self, found: list[Any], dtype: str, units: Units) -> tuple[Floats, float | None]:
        """Several samples, and their rate if a WAV file states it."""
        columns, rate = {}, None
        for field, raw in zip(self._fields, found, strict=True):
            if type(raw) is list:
                columns[field] = np.array([self._sample(item, field, units) for item in raw])
            elif type(raw) in (bytes, pcm.Sound):
                sound = sound_in(raw, dtype, channels=1)
                samples = checked(pcm.unpack(sound.data, field, sound.dtype), field)
                samples = samples.reshape(-1, sound.channels).mean(axis=1)
                screen = self._screens.get(field)
                columns[field], rate = (
                    screen.apply(samples) if screen else samples,
                    sound.rate or rate,
                )
            elif not math.isnan(sample := self._sample(raw, field, units)):
                columns[field] = np.array([sample])
        values = np.empty((common_length(columns), len(found)))
        for index, field in enumerate(self._fields):
            values[:, index] = columns.get(field, math.nan)
        return values, rate

    def _sample(self, raw: Any, field: str, units: Units) -> float:
        screen = self._screens.get(field)
        if screen and type(raw) is str and raw.strip().casefold() in screen.words:
            return math.nan
        try:
            value, unit = quantity(raw, field)
        except TooLarge:
            if screen and math.isfinite(screen.high - screen.low):
                return math.nan
            raise
        if unit:
            note_unit(units, field, unit)
        if screen and (not screen.low <= value <= screen.high or value in screen.numbers):
            return math.nan
        return value


def note_unit(units: Units, field: str, unit: str) -> None:
    if (before := units.setdefault(field, unit)) != unit:
        raise BadMessage(
            "field",
            f"{field}: the unit changed from {before} to {unit}; set the device back, or change"
            " the pipeline to start its streams afresh",
        )


def common_length(columns: dict[str, Any]) -> int:
    lengths = {len(column) for column in columns.values()}
    if len(lengths) > 1:
        counts = ", ".join(f"{field} has {len(column)}" for field, column in columns.items())
        raise BadMessage("field", f"the fields need the same number of samples, but {counts}")
    return lengths.pop()
