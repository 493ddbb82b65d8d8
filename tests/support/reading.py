"""Messages into readings, with no stream behind them."""

import json
import math

import pytest

from sigstream.config.keys import ServiceLimits
from sigstream.config.reading import ReadingSettings
from sigstream.files.recording import read_recording
from sigstream.messages.reader import Reader
from sigstream.messages.reading import Memory
from sigstream.messages.refusal import BadMessage
from sigstream.streams.state_codec import pack_state, unpack_state


class Feed:
    """One stream's reader. Its memory is saved and restored after every document."""

    def __init__(self, *fields, audio=False, limits=None, far_channels=1, joined=False, **keys):
        self.fields, self.settings = fields or ("value",), ReadingSettings(**keys)
        limits = ServiceLimits(**limits or {})
        self.reader = Reader(self.settings, self.fields, audio, limits, far_channels, joined)
        self.far_channels, self.memory, self.notices = far_channels, Memory(), []

    @property
    def warnings(self):
        return self.memory.warnings

    def documents(self, payload, topic=""):
        """Objects go as JSON."""
        raw = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
        return self.reader.split(raw, topic)[0]

    def take(self, documents, arrival=0.0):
        readings = []
        for document in documents:
            try:
                readings += self.reader.readings(document, self.memory, arrival)
            finally:
                self.memory = Memory.restore(unpack_state(pack_state(self.memory.save())))
        return readings

    def readings(self, *payloads, topic="", arrival=0.0):
        return [r for p in payloads for r in self.take(self.documents(p, topic), arrival)]

    def rows(self, *payloads, **options):
        """Each sample, with None for what is missing."""
        return rows_of(self.readings(*payloads, **options))

    def timed(self, *payloads, **options):
        return timed_rows(self.readings(*payloads, **options))

    def refusal(self, payload, **options):
        with pytest.raises(BadMessage) as caught:
            self.readings(payload, **options)
        return f"{caught.value.code}: {caught.value}"

    def file_documents(self, path, far=None):
        keys = {"settings": self.settings, "far_channels": self.far_channels}
        time, warn = self.settings.time, self.notices.append
        for record in read_recording(path, self.fields, time, far, warn=warn, **keys):
            if isinstance(record.content, BadMessage):
                raise record.content
            if isinstance(record.content, bytes):
                yield from self.documents(record.content)
            else:
                yield from self.reader.select(record.content)

    def file(self, path, far=None):
        readings = self.take(self.file_documents(path, far))
        self.reader.finish(self.memory)
        return readings


def rows_of(readings):
    rows = (row for reading in readings for row in reading.values.tolist())
    return [[None if math.isnan(value) else value for value in row] for row in rows]


def timed_rows(readings):
    times = [moment for reading in readings for moment in reading.times]
    return [(moment, *row) for moment, row in zip(times, rows_of(readings), strict=True)]
