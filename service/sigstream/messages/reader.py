"""Finds a pipeline's samples in its documents."""

import math
from typing import Any

import numpy as np

from sigstream.config.keys import ServiceLimits
from sigstream.config.reading import ReadingSettings
from sigstream.messages.documents import Records, Splitter
from sigstream.messages.fields import audio as sounds
from sigstream.messages.fields.columns import Columns, check_screens, make_screens, note_unit
from sigstream.messages.fields.envelope import NO_ENVELOPE, Envelope, EnvelopeReader, whole_number
from sigstream.messages.fields.timestamps import Timestamps
from sigstream.messages.mistakes import SEARCHED, Watch
from sigstream.messages.paths import ABSENT, find
from sigstream.messages.payloads import line_protocol, sparkplug
from sigstream.messages.payloads.embedded import (
    LONGEST_WORD,
    WAV_IN_BASE64,
    channels_of,
    from_base64,
)
from sigstream.messages.payloads.pcm import Sound
from sigstream.messages.payloads.point import Point
from sigstream.messages.reading import Memory, Reading
from sigstream.messages.refusal import BadMessage, lacks
from sigstream.messages.values import DTYPES, LARGEST, number
from sigstream_pipelines import ConfigError
from sigstream_pipelines.block import FULL_SCALE

_SELF_TIMED = ("senml", "line-protocol", "sparkplug")
_SEVERAL = (list, bytes, Sound)  # The values that hold several samples.
_NUMBERS, _LEAST = (float, int), -LARGEST  # Made once, since every reading needs them.


class Reader:
    """Reads the messages of one pipeline. With `audio`, they are taken for sound.

    With `far_channels = 2`, the first field gives two columns. A `joined` reader takes one field
    from a topic of its own, where it may also be called `value`. With `rescale`, audio whose
    floats run to ±32,768 is brought within ±1. Raises `ConfigError`.
    """

    def __init__(
        self,
        settings: ReadingSettings,
        fields: tuple[str, ...],
        audio: bool,
        limits: ServiceLimits | None = None,
        far_channels: int = 1,
        joined: bool = False,
        rescale: bool = True,
    ) -> None:
        if audio and settings.dtype not in (None, *sounds.DTYPES):
            raise ConfigError("dtype", f"for audio, choose from {', '.join(sounds.DTYPES)}")
        if not joined:
            check_screens(settings, fields)
        names = (*fields, "value") if joined else fields
        channels = len(fields) + far_channels - 1
        splitter = Splitter(settings, names, limits or ServiceLimits(), channels)
        self.split, self.select, self.key = splitter.split, splitter.select, splitter.key
        self.numbers_passed_over = splitter.numbers_passed_over
        self.timed = settings.time is not None or settings.payload in _SELF_TIMED
        self._settings, self._fields, self._joined = settings, fields, joined
        self._time = Timestamps(settings, settings.time) if settings.time else None
        self._stereo = far_channels == 2
        screens = make_screens(settings, fields)
        self._columns = Columns(fields, screens)
        self._mixer = sounds.Mixer(fields, screens, self._stereo, rescale) if audio else None
        self._envelope = EnvelopeReader(settings, fields, sounds.DTYPES if audio else DTYPES)
        self._watch = None if audio or joined else Watch(settings, fields)
        self._screened = bool(screens)
        self._plain = not screens and settings.dtype in (None, "int16" if audio else None)
        self._short_cut = self._plain_audio if audio else self._plain_reading

    def readings(self, document: Any, memory: Memory, arrival: float = 0.0) -> list[Reading]:
        """What a document says. One that raises `BadMessage` teaches nothing, bar a birth."""
        kind = type(document)
        if kind is dict:
            return [self._short_cut(document, memory) or self._reading(document, memory)]
        if kind is Sound and self._mixer and self._takes_as_it_is(document):
            values = self._mixer.plain([document.data])
            if values is not None:
                return [Reading(values, [], document.rate, "int16", None)]
        if kind is Point:
            return self._from_points([document], memory, arrival)
        if kind is sparkplug.Report:
            points = sparkplug.resolve(document, memory, self._fields)
            return self._from_points(points, memory, arrival)
        if kind is Records:
            return [self._from_records(document, memory)]
        if isinstance(document, BadMessage):
            raise document
        return self.readings(self._named(document), memory)

    def finish(self, memory: Memory) -> None:
        """A file has ended: add the warnings that were waiting for more evidence."""
        if self._watch:
            self._watch.finish(memory)

    def _plain_reading(self, document: dict[Any, Any], memory: Memory) -> Reading | None:
        """A short cut for the usual message, which has a number in every field."""
        if not self._plain or "rate" in document or "dtype" in document:
            return None
        row = []
        for field in self._fields:
            value = document[field] if field in document else find(document, field)
            if type(value) not in _NUMBERS or not _LEAST <= value <= LARGEST:
                return None
            row.append(float(value))
        seq = document.get("seq") if self._envelope.has_seq else None
        if seq is not None and not (type(seq) is int and 0 <= seq < 2**63):
            return None
        times = []
        if self._time:
            stamp = document.get(self._time.key)
            if stamp is None or type(stamp) is list:
                return None
            moment, memory.habits = self._time.one(stamp, memory.habits)
            times.append(moment)
        if memory.devices or memory.searched < SEARCHED:
            self._look_for_mistakes(document, row, memory)
        return Reading(row, times, None, "float64", seq)

    def _takes_as_it_is(self, sound: Sound) -> bool:
        lone = len(self._fields) == sound.channels == 1
        return lone and sound.dtype == "int16" and not (self._time or self._screened)

    def _plain_audio(self, document: dict[Any, Any], memory: Memory) -> Reading | None:
        """A short cut for the usual audio, which has int16 under each field's own key."""
        if self._time or not (self._plain and self._mixer) or "channels" in document:
            return None
        found = list(map(document.get, self._fields))
        values = self._mixer.plain(
            list(map(from_base64, found)) if type(found[0]) is str else found
        )
        if values is None:
            return None
        envelope = self._envelope.read(document)
        if envelope.dtype not in (None, "int16"):
            return None
        return Reading(values, [], envelope.rate, "int16", envelope.seq)

    def _reading(self, document: dict[Any, Any], memory: Memory) -> Reading:
        found = self._find_fields(document)
        absent = [field for field, raw in zip(self._fields, found, strict=True) if raw is ABSENT]
        if absent and (self._mixer or len(absent) == len(found)):
            senml = self._settings.payload != "senml" and document.keys() & {"n", "bn"}
            advice = '; for SenML, set payload = "senml"' if senml else ""
            raise lacks(", ".join(absent), document, advice)
        values = [None if raw is ABSENT else raw for raw in found] if absent else found
        envelope = NO_ENVELOPE if type(document) is Point else self._envelope.read(document)
        units, wide = dict(memory.units or ()), memory.wide
        if self._mixer:
            dtype = envelope.dtype or self._settings.dtype
            channels = self._envelope.channels(document)
            mixed = self._mixer.mix(list(map(from_base64, values)), dtype, channels, wide)
            rate, wide = mixed.rate or envelope.rate, mixed.wide
            reading = Reading(mixed.values, [], rate, mixed.dtype, envelope.seq, mixed.coding)
        else:
            reading = self._measurements(values, envelope, units)
        if type(document) is Point:
            for field in document.units.keys() & self._fields:
                note_unit(units, field, document.units[field])
        if self._time:
            reading.times, memory.habits = self._time.of(document, reading, memory.habits)
        memory.units, memory.wide = units or None, wide
        self._look_for_mistakes(document, found, memory)
        return reading

    def _find_fields(self, document: dict[Any, Any]) -> list[Any]:
        found = [find(document, field) for field in self._fields]
        return [find(document, "value")] if self._joined and found[0] is ABSENT else found

    def _measurements(self, found: list[Any], envelope: Envelope, units: dict[str, str]) -> Reading:
        dtype = envelope.dtype or self._settings.dtype
        found = [
            from_base64(raw)
            if type(raw) is str and (dtype or raw.startswith(WAV_IN_BASE64))
            else raw
            for raw in found
        ]
        kinds = set(map(type, found))
        dtype = dtype or ("int16" if bytes in kinds else "float64")
        scale = dtype if dtype in FULL_SCALE else "float64"
        if kinds.isdisjoint(_SEVERAL):
            return Reading(self._columns.row(found, units), [], envelope.rate, scale, envelope.seq)
        values, rate = self._columns.table(found, dtype, units)
        return Reading(values, [], rate or envelope.rate, scale, envelope.seq)

    def _from_points(self, points: list[Point], memory: Memory, arrival: float) -> list[Reading]:
        """A point of other measurements is passed over: these formats send each as it comes."""
        readings = []
        for point in points:
            found = self._find_fields(point)
            if all(raw is ABSENT for raw in found):
                if self._watch and memory.searched < SEARCHED:
                    self._watch.search(point, found, memory)
                continue
            readings.append(reading := self._reading(point, memory))
            if not self._time:
                reading.from_arrival = point.time is None
                reading.times = [arrival + point.offset if point.time is None else point.time]
        return readings

    def _from_records(self, records: Records, memory: Memory) -> Reading:
        seq = whole_number(records.seq, "seq", least=0)
        trial = Memory.restore(memory.save())
        parts = [self._reading(item, trial) for item in records.items]
        values = np.concatenate([part.values for part in parts])
        times = [moment for part in parts for moment in part.times]
        if self._time and len(times) != len(values):
            raise BadMessage("time", "records under one `seq` need a timestamp for each sample")
        for name in Memory.__struct_fields__:
            setattr(memory, name, getattr(trial, name))
        return Reading(values, times, parts[0].rate, parts[0].dtype, seq, parts[0].coding)

    def _named(self, value: Any) -> dict[str, Any]:
        """A bare value, a list or a sound, under the names of the fields."""
        fields = self._fields
        if type(value) is list and any(find(value, field) is not ABSENT for field in fields):
            paths = [*fields, *filter(None, [self._settings.time])]
            return {path: found for path in paths if (found := find(value, path)) is not ABSENT}
        if type(value) is str and "=" in value and line_protocol.is_line(value):
            raise BadMessage(
                "field", 'this looks like line protocol; set payload = "line-protocol"'
            )
        if type(value) is Sound and len(fields) > 1:
            return dict(zip(fields, channels_of(value, len(fields), self._stereo), strict=True))
        if len(fields) > 1 and (
            type(value) in _SEVERAL or not math.isnan(number(value, "payload"))
        ):
            raise BadMessage("field", f"send an object with the keys {', '.join(fields)}")
        if type(value) is str and len(value) <= LONGEST_WORD and value.isalpha():
            number(value, fields[0])  # A word such as `starting` is a status, though it is base64.
        return dict.fromkeys(fields, value)

    def _look_for_mistakes(
        self, document: dict[Any, Any], found: list[Any], memory: Memory
    ) -> None:
        if self._watch is None:
            return
        if memory.devices:
            self._watch.tell_devices_apart(document, memory)
        if memory.searched < SEARCHED:
            self._watch.search(document, found, memory)
