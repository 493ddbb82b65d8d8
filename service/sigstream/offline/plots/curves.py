"""Gathers events into curves, in bounded memory."""

from collections import defaultdict

import numpy as np

from sigstream.offline.tap import TAP
from sigstream_pipelines import Block, Event
from sigstream_pipelines.block import Floats
from sigstream_pipelines.level import Level

MOST_POINTS = 100_000

_LEVEL_FRAME_MS = 20.0
_MOST_PARTS = 1_000


class Curve:
    """Rows that start with a time. Past `MOST_POINTS`, evenly spaced ones are kept."""

    def __init__(self) -> None:
        self._parts: list[Floats] = []
        self._stride = 1
        self._seen = 0

    def add(self, *columns: Floats | float) -> None:
        rows = np.column_stack(columns)
        self._parts.append(rows[-self._seen % self._stride :: self._stride])
        self._seen += len(rows)
        if len(self._parts) > _MOST_PARTS:
            self._parts = [np.concatenate(self._parts)]
        while self._seen > MOST_POINTS * self._stride:
            self._parts = [np.concatenate(self._parts)[::2].copy()]
            self._stride *= 2

    @property
    def columns(self) -> Floats:
        return np.concatenate(self._parts).T


class Curves:
    """Each curve has t and a value, but those of `states` have t, x and std.

    `states` are by name and then by kind of event, and `decisions` are by name. `alarms` are by
    field, and hold 1 where it leaves normal, 0 where it returns, and NaN at a surprise.
    """

    def __init__(self, audio: bool) -> None:
        self.inputs: dict[str, Curve] = defaultdict(Curve)
        self.levels: dict[str, Curve] = defaultdict(Curve)
        self.erle: dict[str, Curve] = defaultdict(Curve)
        self.states: dict[str, dict[str, Curve]] = defaultdict(lambda: defaultdict(Curve))
        self.decisions: dict[str, Curve] = defaultdict(Curve)
        self.evidence: dict[str, Curve] = defaultdict(Curve)
        self.alarms: dict[str, Curve] = defaultdict(Curve)
        self.has_rate = False
        self._abnormal: str | None = None
        self._audio = audio
        self._meters: dict[str, Level] = defaultdict(lambda: Level(_LEVEL_FRAME_MS, 1))
        self._audio_t = 0.0

    def add(self, event: Event) -> None:
        fields = event.fields
        if event.kind == TAP:
            self._add_input(fields["names"], fields["block"])
        elif event.kind == "audio":
            self._add_audio(event)
        elif event.kind in ("estimate", "smoothed"):
            x = np.asarray(fields["x"], float)
            std = np.broadcast_to(np.asarray(fields["std"], float), x.shape)
            for column, name in enumerate(fields["names"]):
                self.states[name][event.kind].add(fields["t"], x[:, column], std[:, column])
        elif event.kind == "decision":
            self.decisions[fields["decision"]].add(fields["t"], fields["llr"])
            if "field" in fields:
                self._add_alarm(fields["t"], fields["decision"], fields["field"])
        elif event.kind == "trace":
            self.evidence["so far"].add(fields["t"], fields["llr"])

    def _add_alarm(self, t: float, decision: str, field: str) -> None:
        if decision == "normal":  # It ends the spell, whichever field it names.
            self.alarms[self._abnormal or field].add(t, 0.0)
        else:
            self.alarms[field].add(t, 1.0 if decision == "abnormal" else np.nan)
        self._abnormal = field if decision == "abnormal" else None

    def _add_input(self, names: tuple[str, ...], block: Block) -> None:
        self.has_rate = block.rate is not None
        if not self._meters:
            self._audio_t = block.t[0]
        for name, values in zip(names, block.values.T, strict=True):
            if self._audio and block.rate:
                self._add_level(name, Block.of(values, block.t, block.rate, block.dtype))
            else:
                self.inputs[name].add(block.t, values)

    def _add_audio(self, event: Event) -> None:
        samples, rate = event.fields["samples"], event.fields["rate"]
        t = self._audio_t + np.arange(len(samples)) / rate
        self._audio_t += len(samples) / rate
        self._add_level("cleaned", Block.of(samples, t, rate, event.fields["dtype"]))
        self.erle["ERLE"].add(t[-1], event.fields["erle_db"])

    def _add_level(self, name: str, block: Block) -> None:
        for frames in self._meters[name].process(block).signals.values():
            self.levels[name].add(frames.t, frames.values[:, 0])
